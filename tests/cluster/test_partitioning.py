"""No user is split between shards: partitioners, wrong keys, and partition counts."""

import json

import pyarrow as pa
import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import NewPartitions

from streamseg.cluster.partitioning import (
    Partitioning,
    partition_of,
    partitions_of,
    read_partitioner,
    settle_partitioner,
)
from streamseg.cluster.saved import open_saved
from streamseg.errors import InputError
from streamseg.storage.folder import Folder
from tests.support.broker import wait_for
from tests.support.cluster import assert_like_one_worker, planted
from tests.support.service import read, send

USERS = ["é" * (n % 3) + "名" * (n % 2) + "x" * (n % 9) + str(n) for n in range(300)]
IN_LIBRDKAFKA = {"java": "murmur2_random", "librdkafka": "consistent_random"}


def produce(broker, topic, messages, partitioner):
    producer = Producer(broker.config(partitioner=IN_LIBRDKAFKA[partitioner]))
    for key, event in messages:
        producer.produce(topic, json.dumps(event), key)
    assert producer.flush(120) == 0


def users_in(shard, partitioner, shards=4):
    return [user for user in USERS if partition_of(user, partitioner, shards) == shard]


@pytest.mark.parametrize("partitioner", IN_LIBRDKAFKA)
def test_partitions_are_those_that_a_producer_chooses(real_broker, partitioner):
    topic = real_broker.topic(7)
    produce(real_broker, topic, [(user, {}) for user in USERS], partitioner)
    chosen = {message.key().decode(): message.partition() for message in read(real_broker, topic)}
    expected = [chosen[user] for user in USERS]
    assert partitions_of(pa.array(USERS), partitioner, 7).tolist() == expected
    assert [partition_of(user, partitioner, 7) for user in USERS] == expected


@pytest.mark.parametrize("partitioner", IN_LIBRDKAFKA)
def test_the_first_telling_batch_settles_the_partitioner_for_all(tmp_path, partitioner):
    state = Folder(tmp_path)
    partitioning = Partitioning(state, 4, None)
    either = sorted(set(users_in(2, "java")) & set(users_in(2, "librdkafka")))
    assert not partitioning.misplaced(pa.array(either), 2).any()
    assert read_partitioner(state) is None

    assert not partitioning.misplaced(pa.array(users_in(2, partitioner)), 2).any()
    assert read_partitioner(state) == partitioner
    (other,) = IN_LIBRDKAFKA.keys() - {partitioner}
    strays = users_in(1, other)
    wrong = Partitioning(state, 4, None).misplaced(pa.array(strays), 1)
    assert wrong.tolist() == [user not in users_in(1, partitioner) for user in strays]


def test_workers_that_settle_on_two_partitioners_at_once_find_out(tmp_path):
    settle_partitioner(Folder(tmp_path), "java")
    (tmp_path / "partitioner-librdkafka").touch()
    with pytest.raises(InputError, match="two partitioners"):
        Partitioning(Folder(tmp_path), 4, "java").learn("librdkafka")


def test_librdkafkas_partitioner_is_found_and_strays_become_dead_letters(cluster):
    events = planted(200)
    produce(cluster.broker, cluster.topic, [(e["user"], e) for e in events], "librdkafka")
    elsewhere = (partition_of(events[0]["user"], "librdkafka", 4) + 1) % 4
    send(cluster.broker, cluster.topic, [(None, json.dumps(events[0]))], partition=elsewhere)
    (log,) = cluster.finish()
    assert "not keyed by their user" in log
    assert_like_one_worker(cluster.state, events)
    (letters,) = cluster.state.glob("dead-letters/*.jsonl")
    assert json.loads(letters.read_text())["cause"] == "wrong_partition"
    assert "contradicts the state" in cluster.start("--partitioner", "java").exits(2)


def test_an_unkeyed_topic_stops_the_worker_with_the_way_out(cluster):
    send(cluster.broker, cluster.topic, [(None, json.dumps(event)) for event in planted(100)])
    log = cluster.start("--until-end").exits(2)
    assert "not keyed by their user" in log
    assert "run without --cluster" in log


def test_topics_with_different_partition_counts_are_refused(cluster):
    log = cluster.start("--topic", cluster.broker.topic(3)).exits(2)
    assert "same number of partitions" in log
    assert not cluster.state.exists()


def test_added_partitions_stop_the_cluster_and_the_way_out_keeps_everything(cluster, cli):
    events, broker, topic = planted(200), cluster.broker, cluster.topic
    send(broker, topic, events[:2000])
    worker = cluster.start()
    cluster.settle(worker, 2000)
    admin = broker.admin()
    admin.create_partitions([NewPartitions(topic, 6)])[topic].result()
    wait_for(lambda: broker.partitions(topic) == 6)
    send(broker, topic, events[2000:3000])
    assert "streamseg reshard" in worker.exits(2)
    assert not (cluster.state / "dead-letters").exists()

    cli("reshard", "--state", "state", "--to", "one")
    kafka = ["--kafka", broker.address, "--topic", topic, "--group", topic]
    cli("run", *kafka, "--state", "one", "--until-end")
    cli("reshard", "--state", "one", "--to", "new", "--partitions", 6, "--partitioner", "java")
    version = open_saved(str(cluster.folder / "new")).version
    send(broker, topic, events[3000:])
    cluster.state = cluster.folder / "new"
    cluster.finish(workers=2)
    assert_like_one_worker(cluster.state, events)
    assert open_saved(str(cluster.state)).version > version


def test_a_misplaced_users_id_cannot_steer_a_terminal(tmp_path, caplog):
    partitioning, users = Partitioning(Folder(tmp_path), 2, "java"), pa.array(["u\x1b[2J"])
    other = 1 - partitioning.home("u\x1b[2J")
    assert partitioning.reject(users, partitioning.misplaced(users, other), other, 0)
    assert 'user "u\\x1b[2J"' in caplog.text
