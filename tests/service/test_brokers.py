"""Faults that take several brokers: answers that are partial, and logs that are cut short."""

import time

import pytest

from streamseg.engine.restoring import load_engine
from streamseg.errors import StreamsegError
from streamseg_connectors.kafka import admin
from streamseg_connectors.kafka.admin import Admin, Partition
from streamseg_connectors.kafka.connection import Connection
from tests.support.broker import wait_for
from tests.support.service import last_segments, send
from tests.support.streams import assert_holds, segments, shop


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(admin, "_TIMEOUT", 1.5)


def send_halves(brokers, topic, events):
    half = len(events) // 2
    send(brokers, topic, events[:half], partition=0)
    send(brokers, topic, events[half:], partition=1)


def test_a_leader_that_does_not_answer_gives_no_offset(three_brokers):
    topic = three_brokers.topic([[1], [2]])
    send_halves(three_brokers, topic, shop(20))
    client, first = Admin(Connection(three_brokers.address)), Partition(topic, 0)
    whole = client.describe(topic)
    with three_brokers.nodes[2].link.down():
        found = wait_for(lambda: answer_of(client.describe, topic))
        timed = client.offsets_at(whole, dict.fromkeys(whole.partitions, 0))
    assert (found.end, found.offline) == ({first: 10}, [Partition(topic, 1)])
    assert timed == {first: 0}


def answer_of(question, *arguments):
    try:
        return question(*arguments)
    except admin.ConnectorError:  # it went to the node that is down
        return None


def test_a_job_takes_an_unreachable_broker_for_neither_an_end_nor_a_gap(
    three_brokers, consume, tmp_path
):
    topic, events = three_brokers.topic([[1], [2]]), shop(600)
    send_halves(three_brokers, topic, events[:300])
    consume(three_brokers, topic, repeats="all")
    send_halves(three_brokers, topic, events[300:])

    with three_brokers.nodes[2].link.down(), pytest.raises(StreamsegError, match="Gave up"):
        consume(three_brokers, topic, accept_gap=True, kafka_timeout="6s", checkpoint_every="100ms")
    consume(three_brokers, topic, accept_gap=True)
    assert_holds(tmp_path / "state", events)


def test_a_job_that_starts_just_after_a_leader_is_killed_reads_everything(
    three_brokers, consume, tmp_path
):
    topic, events = three_brokers.topic([[1, 2], [2, 1]]), shop(600)
    out = three_brokers.topic([[2, 1]], config={"cleanup.policy": "compact"})
    send_halves(three_brokers, topic, events)
    three_brokers.nodes[2].stop(kill=True)

    engine = consume(three_brokers, topic, repeats="all", output_topic=out)
    assert_holds(tmp_path / "state", events)
    assert last_segments(three_brokers, out) == segments(engine)


def test_a_leaderless_partition_holds_up_no_other_and_fails_only_readiness(
    three_brokers, launch, consume, tmp_path
):
    topic, events = three_brokers.topic([[1], [3]]), shop(600)
    out = three_brokers.topic([[1], [3]], config={"cleanup.policy": "compact"})
    send_halves(three_brokers, topic, events[:200])
    three_brokers.nodes[3].stop()

    flags = ["--start-from", "end", "--repeats", "all", "--output-topic", out]
    service = launch(three_brokers, topic, *flags, "--kafka-timeout", "2s")
    service.said("Reading")
    send(three_brokers, topic, events[200:400], partition=0)
    service.reach(200)
    service.until(lambda: service.segments()["model"])
    time.sleep(3)
    assert service.get("/healthz").status_code == 200
    assert f"{topic}[1]" in service.get("/readyz").json()["detail"]
    assert service.metric("streamseg_offline_partitions") == 2
    assert service.metric("streamseg_kafka_up") == 0
    service.stop()

    # The partition that was offline starts where it ended then, not at its beginning or new end.
    three_brokers.start()
    send(three_brokers, topic, events[400:], partition=1)
    engine = consume(three_brokers, topic, output_topic=out)
    assert_holds(tmp_path / "state", events[200:])
    assert last_segments(three_brokers, out) == segments(engine)


def test_an_unclean_election_is_a_gap_even_once_the_log_has_grown_again(
    three_brokers, launch, consume, tmp_path
):
    brokers, events = three_brokers, shop(400)
    leader, follower = brokers.nodes[2], brokers.nodes[3]
    topic = brokers.topic([[2, 3]], config={"unclean.leader.election.enable": "true"})
    send(brokers, topic, events[:100])
    wait_for(lambda: brokers.is_replicated(topic))
    follower.stop()
    send(brokers, topic, events[100:200])
    stopped = {"state": str(tmp_path / "stopped"), "repeats": "all", "group": f"{topic}-stopped"}
    consume(brokers, topic, **stopped)
    running = launch(brokers, topic, "--repeats", "all")
    running.reach(200)

    leader.stop(kill=True)
    follower.start()
    wait_for(lambda: brokers.replicas(topic)[0].leader == 3, "the unclean election")
    send(brokers, topic, events[200:])

    gap = f"{topic}[0] was read up to offset 200, but its log was truncated at 100"
    assert gap in running.exits(1)
    with pytest.raises(StreamsegError, match=r"truncated at 100.*--accept-gap"):
        consume(brokers, topic, **stopped)
    consume(brokers, topic, **stopped, accept_gap=True)
    assert_holds(tmp_path / "stopped", events)
    assert load_engine(tmp_path / "state").events <= 200
