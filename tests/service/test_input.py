"""What the service reads: topics, partitions, transactions, starting points and gaps."""

import json
import re

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import NewPartitions

from streamseg.errors import InputError, StreamsegError
from tests.support.broker import wait_for
from tests.support.service import committed, read, send
from tests.support.streams import assert_holds, click, event_counts, segments, shop


def test_several_topics_are_counted_once_over_several_runs(broker, consume, tmp_path):
    topics, events = [broker.topic(3), broker.topic(2)], shop(3000)
    for start in (0, 1500):
        send(broker, topics[0], events[start : start + 1000])
        send(broker, topics[1], events[start + 1000 : start + 1500])
        engine = consume(broker, topics, repeats="all", group=topics[0])

    assert_holds(tmp_path / "state", events)
    assert segments(engine).keys() == event_counts(engine).keys()
    assert [committed(broker, topics[0], topic) for topic in topics] == [2000, 1000]


def test_an_empty_topic_ends_with_an_empty_state(broker, consume, tmp_path):
    assert consume(broker, broker.topic(2)).events == 0
    assert list((tmp_path / "state").glob("checkpoint-*"))


def test_the_checkpoint_decides_where_to_read_not_the_group(broker, consume, tmp_path):
    topic = broker.topic()
    send(broker, topic, shop(100))
    consume(broker, topic)

    assert consume(broker, topic, state=str(tmp_path / "other")).events == 100
    assert consume(broker, topic, group="elsewhere", start_from="beginning").events == 100


def test_a_missing_topic_is_named(real_broker, consume):
    with pytest.raises(InputError, match="has no topic no-such-topic"):
        consume(real_broker, "no-such-topic")


def test_a_topic_and_partitions_may_appear_while_running(real_broker, launch, tmp_path):
    topic, events = f"late-{tmp_path.name}-{id(tmp_path)}", shop(600)
    service = launch(real_broker, topic, "--start-from", "end", "--repeats", "all")
    service.said("has no topic")
    assert service.get("/readyz").status_code == 503
    real_broker.topic(1, topic)
    service.said("Reading")
    send(real_broker, topic, events[:200])

    admin = real_broker.admin()
    admin.create_partitions([NewPartitions(topic, 3)])[topic].result()
    wait_for(lambda: real_broker.partitions(topic) == 3)
    send(real_broker, topic, events[200:])

    service.reach(600)
    service.stop()
    assert_holds(tmp_path / "state", events)


def test_only_committed_transactions_count_and_markers_do_not_stall(real_broker, consume):
    topic = real_broker.topic()
    producer = Producer(real_broker.config(transactional_id=topic))
    producer.init_transactions(120)

    def write(user):
        producer.begin_transaction()
        producer.produce(topic, json.dumps(click(user)))
        producer.flush()

    for user in ("kept", "aborted", "also kept", "aborted last"):
        write(user)
        (producer.commit_transaction if "kept" in user else producer.abort_transaction)()
    write("open")
    assert event_counts(consume(real_broker, topic)) == {"kept": 1, "also kept": 1}
    assert committed(real_broker, topic, topic) == 8

    producer.commit_transaction()
    wait_for(lambda: consume(real_broker, topic).events == 3)


def test_offsets_emptied_by_compaction_are_no_gap(real_broker, consume):
    config = {"cleanup.policy": "compact", "segment.ms": 100, "min.cleanable.dirty.ratio": 0}
    topic = real_broker.topic(config=config)
    send(real_broker, topic, [click("first")])
    consume(real_broker, topic)
    send(real_broker, topic, [click("ann", f"i{n}") for n in range(50)])

    def compacted():
        send(real_broker, topic, [click("roller")])
        return sum(message.key() == b"ann" for message in read(real_broker, topic)) == 1

    wait_for(compacted, "compaction")
    assert event_counts(consume(real_broker, topic))["ann"] == 1


@pytest.mark.parametrize(
    ("start", "users"),
    [("beginning", {"old", "new"}), ("2025-06-01T00:00+02:00", {"new"}), ("end", set())],
)
def test_a_replayed_state_goes_live_from_the_chosen_start(
    real_broker, consume, cli, tmp_path, start, users
):
    (tmp_path / "log.csv").write_text("user,item,label\nann,i1,like\nbob,i1,dislike\n")
    cli("replay", "log.csv", "--state", "state")
    topic = real_broker.topic(2, config={"retention.ms": -1})
    send(real_broker, topic, [click("old")], timestamp=1_740_000_000_000)
    send(real_broker, topic, [click("new")], timestamp=1_750_000_000_000)

    assert event_counts(consume(real_broker, topic, start_from=start)).keys() == users | {
        "ann",
        "bob",
    }
    send(real_broker, topic, [click("later")])
    assert event_counts(consume(real_broker, topic, start_from=start))["later"] == 1


def delete_before(broker, topic, offset):
    admin = broker.admin()
    for answer in admin.delete_records([TopicPartition(topic, 0, offset)]).values():
        answer.result()


def test_offsets_lost_to_retention_stop_the_service_until_accepted(real_broker, consume, tmp_path):
    topic, events = real_broker.topic(), shop(300)
    send(real_broker, topic, events[:100])
    consume(real_broker, topic)
    send(real_broker, topic, events[100:])
    delete_before(real_broker, topic, 140)

    gap = rf"{topic}\[0\] was read up to offset 100, but now begins at 140: 40 offsets"
    with pytest.raises(StreamsegError, match=f"{gap}.*--accept-gap"):
        consume(real_broker, topic)
    consume(real_broker, topic, accept_gap=True)
    assert_holds(tmp_path / "state", events[:100] + events[140:])


def test_deleting_what_was_read_is_no_gap(real_broker, consume):
    topic = real_broker.topic()
    send(real_broker, topic, shop(100))
    consume(real_broker, topic)
    delete_before(real_broker, topic, 100)
    assert consume(real_broker, topic).events == 100


@pytest.mark.parametrize(("partitions", "more"), [(2, 20), (2, 400), (1, 400)])
def test_a_recreated_topic_is_noticed_whatever_its_length(
    real_broker, consume, tmp_path, partitions, more
):
    topic, events = real_broker.topic(2), shop(100 + more)
    send(real_broker, topic, events[:100])
    consume(real_broker, topic)
    real_broker.recreate(topic, partitions)
    send(real_broker, topic, events[100:])

    with pytest.raises(StreamsegError, match=r"recreated.*--accept-gap"):
        consume(real_broker, topic)
    consume(real_broker, topic, accept_gap=True)
    assert_holds(tmp_path / "state", events)


def test_a_topic_recreated_while_running_stops_the_service(real_broker, launch):
    topic = real_broker.topic()
    send(real_broker, topic, shop(100))
    service = launch(real_broker, topic)
    service.reach(100)
    real_broker.recreate(topic)
    assert re.search(r"offset 100.*recreated.*--accept-gap", service.exits(1))


def test_a_running_service_that_accepts_gaps_follows_a_recreated_topic(
    real_broker, launch, tmp_path
):
    topic, events = real_broker.topic(2), shop(150)
    send(real_broker, topic, events[:100])
    service = launch(real_broker, topic, "--accept-gap", "--repeats", "all")
    service.reach(100)
    real_broker.recreate(topic)
    send(real_broker, topic, events[100:])
    service.reach(150)
    assert "recreated" in service.stop()
    assert_holds(tmp_path / "state", events)
