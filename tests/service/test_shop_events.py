"""Orders with lists, conditions, visitors who log in, and topics with no labels."""

import json

import pytest

from streamseg.engine.restoring import load_engine
from tests.support.service import committed, last_segments, read, send
from tests.support.streams import click, dead_letters, event_counts, segments, shop

SMALL_BATCHES = """
from streamseg_connectors.kafka import reader
reader.BATCH = 7
"""


def order(user, *items, event="Order Completed"):
    products = [{"product_id": item} for item in items]
    message = {"userId": user, "event": event, "properties": {"products": products}}
    return user, json.dumps(message)


def visit(device, item=None, user=None):
    fields = {"device": device, "user": user, "item": item, "label": "like"}
    return device, json.dumps({name: value for name, value in fields.items() if value})


def test_a_bad_element_costs_no_other_and_skipped_messages_are_no_dead_letters(
    broker, launch, tmp_path
):
    topic = broker.topic()
    page = "ann", json.dumps({"userId": "ann", "event": "Page Viewed"})
    send(broker, topic, [order("ann", "a", None, "b", None), page, page, order("bob", "a")])
    service = launch(broker, topic, "--where", "event=Order Completed")
    service.reach(3)
    service.until(lambda: service.metric("streamseg_rejected_total", cause="no_item") == 2)
    assert service.metric("streamseg_skipped_total") == 2

    assert "Stopped after 3 events, 2 skipped, 2 rejected (no_item 2)" in service.stop()
    assert [letter["offset"] for letter in dead_letters(tmp_path / "state")] == [0]


def test_an_order_counts_wholly_or_not_at_all_across_a_kill(broker, launch, consume, tmp_path):
    topic = broker.topic()
    orders = [order(f"u{n}", *(f"i{n + k}" for k in range(37))) for n in range(3000)]
    send(broker, topic, orders[:1500])
    flags = ["--repeats", "all", "--checkpoint-every", "20ms"]
    service = launch(broker, topic, *flags, patch=SMALL_BATCHES)
    service.until(lambda: committed(broker, topic, topic))
    service.kill()
    assert set(event_counts(load_engine(tmp_path / "state")).values()) == {37}

    send(broker, topic, orders[1500:])
    assert event_counts(consume(broker, topic)) == {user: 37 for user, _ in orders}


def test_a_topic_with_no_labels_is_segmented_by_choices_also_after_a_restart(broker, consume):
    topic = broker.topic()
    assert consume(broker, topic).events == 0
    events = [{"user": event["user"], "item": event["item"]} for event in shop(2000)]
    for part in (events[:1000], events[1000:]):
        send(broker, topic, part)
        engine = consume(broker, topic)
    assert (engine.settings.by, engine.events) == ("choices", 2000)
    assert segments(engine).keys() == event_counts(engine).keys()


def test_a_visitor_who_logs_in_gets_a_tombstone_in_the_output_topic(broker, consume):
    topic = broker.topic()
    flags = {"anonymous_col": "device", "output_topic": f"{topic}-out"}
    send(broker, topic, [*shop(1000), visit("phone", "i1"), visit("phone", "i2")])
    assert "phone" in segments(consume(broker, topic, **flags))
    send(broker, topic, [visit("phone", user="ann")])
    engine = consume(broker, topic, **flags)

    assert event_counts(engine)["ann"] == 2
    assert [m.value() for m in read(broker, f"{topic}-out") if m.key() == b"phone"][-1] is None
    assert last_segments(broker, f"{topic}-out") == segments(engine)


@pytest.mark.parametrize("erased", ["ann", "phone"])
def test_an_erasure_takes_earlier_links_and_spares_later_visits(broker, consume, erased):
    topic = broker.topic()
    before = [click("bob"), visit("phone", "i1"), visit("phone", "i2", user="ann")]
    send(broker, topic, [*before, (erased, None), visit("phone", "i3")])
    engine = consume(broker, topic, anonymous_col="device", tombstones="forget")
    assert event_counts(engine) == {"bob": 1, "phone": 1}
    assert engine.lookup("ann") is None
