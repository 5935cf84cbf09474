"""The output topic, and its agreement with lookups after a crash."""

import json

from confluent_kafka.admin import ConfigResource

from streamseg import Segmenter
from tests.support.service import committed, last_segments, read, send
from tests.support.streams import click, segments, shop


def changes(broker, topic):
    return [json.loads(message.value()) for message in read(broker, topic) if message.value()]


def test_each_change_is_announced_once_with_its_cause(broker, consume):
    topic, events = broker.topic(2), shop(6000)
    out = f"{topic}-out"
    for part in (events[:2000], events[2000:], []):
        send(broker, topic, part)
        engine = consume(broker, topic, output_topic=out, segments=3, snapshot_every="never")

    held, told = {}, changes(broker, out)
    for change in told:
        assert change["previous"] == held.get(change["user"]) != change["segment"]
        held[change["user"]] = change["segment"]
    assert held == segments(engine) == last_segments(broker, out)
    assert {(change["cause"], change["model"]) for change in told} >= {("model", 1), ("user", 1)}
    assert {change["cause"] for change in told} == {"model", "user"}


def test_the_output_topic_is_created_compacted(real_broker, consume):
    topic, admin = real_broker.topic(), real_broker.admin()
    consume(real_broker, topic, output_topic=f"{topic}-out")
    (answer,) = admin.describe_configs([ConfigResource("topic", f"{topic}-out")]).values()
    assert answer.result()["cleanup.policy"].value == "compact"


def test_an_output_topic_that_is_not_compacted_is_pointed_out(real_broker, consume, caplog):
    consume(real_broker, real_broker.topic(), output_topic=real_broker.topic())
    assert "cleanup.policy" in caplog.text


def test_a_forgotten_user_gets_a_tombstone(broker, consume):
    topic, events = broker.topic(), shop(500)
    user = events[0]["user"]
    for messages in (events, [(user, None)]):
        send(broker, topic, messages)
        consume(broker, topic, output_topic=f"{topic}-out", tombstones="forget")

    told = [m.value() for m in read(broker, f"{topic}-out") if m.key() == user.encode()]
    assert told[-1] is None
    assert None not in told[:-1]


def test_messages_sent_after_the_last_checkpoint_are_corrected(broker, consume, launch):
    topic, other, events = broker.topic(), broker.topic(), shop(6000)
    out = f"{topic}-out"
    send(broker, topic, events[:2000])
    saved = segments(consume(broker, topic, output_topic=out, segments=3))

    # The crashed run reads a topic that the next does not, so none of its moves come again.
    flags = ["--output-topic", out, "--checkpoint-every", "1h", "--tombstones", "forget"]
    service = launch(broker, topic, "--topic", other, *flags)
    service.until(lambda: service.metric("streamseg_checkpoint_seconds_count") == 1)
    gone = events[0]["user"]
    send(broker, other, [*events[2000:], click("newcomer", category="books"), (gone, None)])

    def diverged():
        last = last_segments(broker, out)
        moved = [user for user in saved if last.get(user, saved[user]) != saved[user]]
        return moved and "newcomer" in last and gone not in last

    service.until(diverged)
    service.kill()

    service = launch(broker, topic, *flags, "--snapshot-every", "never")
    service.said("Reading")
    service.stop()
    assert last_segments(broker, out) == saved


def test_an_output_topic_that_is_recreated_during_a_run_is_filled_again(
    real_broker, consume, launch
):
    broker, events = real_broker, shop(3000)
    topic, out = broker.topic(), broker.topic(config={"cleanup.policy": "compact"})
    send(broker, topic, events[:1000])
    saved = segments(consume(broker, topic, output_topic=out, snapshot_every="never"))
    service = launch(broker, topic, "--output-topic", out, "--checkpoint-every", "200ms")
    service.said("Reading")
    broker.recreate(out)
    service.until(lambda: last_segments(broker, out) == saved)

    # Users move while there is no topic to tell, and the service is killed once there is one.
    broker.delete(out)
    send(broker, topic, events[1000:])
    service.until(lambda: committed(broker, topic, topic) == 3000)
    service.until(lambda: out in service.get("/readyz").text)
    broker.topic(2, out)
    service.kill()
    engine = consume(broker, topic, output_topic=out)
    assert last_segments(broker, out) == segments(engine)


def test_a_state_that_changed_unannounced_is_published_in_full(broker, consume, tmp_path):
    topic, events = broker.topic(), shop(1000)
    out = f"{topic}-out"
    send(broker, topic, events)
    consume(broker, topic)
    engine = consume(broker, topic, output_topic=out)
    assert last_segments(broker, out) == segments(engine)

    model = Segmenter.load(tmp_path / "state")
    model.forget(events[0]["user"])
    model.save(tmp_path / "state")
    engine = consume(broker, topic, output_topic=out)
    assert events[0]["user"] not in segments(engine)
    assert last_segments(broker, out) == segments(engine)


def test_a_user_on_a_boundary_does_not_flap(broker, launch, consume):
    topic = broker.topic()
    crowd = [
        click(f"u{user}", f"i{item}", "like" if item < (7 if user % 2 else 3) else "dislike")
        for user in range(200)
        for item in range(10)
    ]
    crowd += [click("torn", f"old{n}", "like" if n % 2 else "dislike") for n in range(30)]
    send(broker, topic, crowd)
    consume(broker, topic, segments=2, snapshot_every="never")

    # One at a time, each event takes the user's rate of likes across one half.
    service = launch(broker, topic, "--output-topic", f"{topic}-out")
    labels = ["like", "dislike", "dislike", "like"] * 10
    for number, label in enumerate(labels, 1):
        send(broker, topic, [click("torn", f"i{number}", label)])
        service.reach(len(crowd) + number)
    service.stop()

    moves = [change for change in changes(broker, f"{topic}-out") if change["user"] == "torn"]
    assert 1 <= len(moves) <= 2, "without hysteresis there would be 20"
