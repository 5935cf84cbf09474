"""Avro and JSON Schema messages, through confluent-kafka's registry client."""

import json
from datetime import UTC, datetime

import pytest

from streamseg.errors import StreamsegError
from tests.support.registry import avro, framed, guid_header, record, running_registry
from tests.support.service import send
from tests.support.streams import assert_holds, click, dead_letters, event_counts, shop

LABEL = {"type": "enum", "name": "Label", "symbols": ["dislike", "like"]}
EVENT = record("Event", user="string", item="string", label=LABEL, category="string", time="long")


@pytest.fixture
def registry():
    with running_registry() as running:
        yield running


def as_avro(number, events):
    return [(event["user"], framed(number, avro(EVENT, event))) for event in events]


def test_avro_and_json_messages_may_share_a_topic(broker, consume, registry, tmp_path):
    topic, events = broker.topic(2), shop(900)
    first, second = registry.add(EVENT), registry.add({"type": "object"}, schemaType="JSON")
    prefixed = [(None, framed(second, json.dumps(event).encode())) for event in events[300:600]]
    send(broker, topic, [*as_avro(first, events[:300]), *prefixed, *events[600:]])

    consume(broker, topic, schema_registry=registry.url)
    assert_holds(tmp_path / "state", events)
    assert len(registry.requests) == 2


def test_references_unions_logical_types_and_avro_keys_are_read(broker, consume, registry):
    topic, user = broker.topic(), record("User", id="long")
    moment = {"type": "long", "logicalType": "timestamp-millis"}
    genres = ["null", {"type": "array", "items": "string"}]
    fields = {"item": "bytes", "rating": "double", "genres": genres, "at": moment}
    reference = {"name": "User", "subject": f"s{registry.add(user)}", "version": 1}
    number = registry.add(record("Rated", user="User", **fields), references=[reference])
    key = framed(registry.add("long"), avro("long", 7))

    def rated(who):
        value = {"item": b"\xff", "rating": 4.0, "genres": ["a", "b"], "at": datetime.now(UTC)}
        body = avro(record("Rated", user=user, **fields), {"user": {"id": who}, **value})
        return None, framed(number, body)

    send(broker, topic, [rated(2**62 + 1), rated(7), (key, None)], partition=0)
    engine = consume(
        broker, topic, schema_registry=registry.url, time_col="at", tombstones="forget"
    )
    assert event_counts(engine) == {str(2**62 + 1): 1}
    assert engine.lookup(str(2**62 + 1)).scores.keys() == {"a", "b"}


def test_a_union_of_references_with_its_id_in_a_header_is_read(broker, consume, registry):
    topic, line = broker.topic(), record("Line", product_id="long")
    viewed = record("shop.Viewed", user="string", product_id="long")
    ordered = record("shop.Ordered", user="string", line_items={"type": "array", "items": line})
    references = [
        {"name": schema["name"], "subject": f"s{registry.add(schema)}", "version": 1}
        for schema in (viewed, ordered)
    ]
    number = registry.add(["shop.Viewed", "shop.Ordered"], references=references)
    values = [
        {"user": "ann", "product_id": 1},
        {"user": "bob", "line_items": [{"product_id": 1}, {"product_id": 2}]},
    ]
    messages = [(None, avro([viewed, ordered], value)) for value in values]
    send(broker, topic, messages, headers={"__value_schema_id": guid_header(number)})

    engine = consume(broker, topic, schema_registry=registry.url, label_col="record_name")
    assert event_counts(engine) == {"ann": 1, "bob": 2}
    assert set(engine.labels) == {"viewed", "ordered"}


def test_what_can_never_be_decoded_is_a_dead_letter(broker, consume, registry, tmp_path):
    topic, number = broker.topic(), registry.add(EVENT)
    protobuf = registry.add("syntax = 'proto3';", schemaType="PROTOBUF")
    broken = registry.add({"type": "no such type"})
    values = [
        framed(number, b"\x7f"),
        *(framed(n, b"\0") for n in (99, 99, 2**31, protobuf, broken)),
    ]
    send(broker, topic, [*((None, value) for value in values), click("ann")], partition=0)

    assert consume(broker, topic, schema_registry=registry.url).events == 1
    assert [letter["cause"] for letter in dead_letters(tmp_path / "state")] == [
        "bad_avro",
        *["unknown_schema"] * 3,
        *["unsupported_schema"] * 2,
    ]
    assert sum("/99" in path for path in registry.requests) == 1


def test_a_registry_outage_is_waited_out(broker, launch, registry, tmp_path):
    topic, events = broker.topic(), shop(100)
    send(broker, topic, as_avro(registry.add(EVENT), events))
    registry.outage, registry.login = (503, "down"), b"reader:pass-4711"
    flags = ["--schema-registry", registry.url.replace("//", "//reader:pass-4711@")]

    stopped = launch(broker, topic, *flags)
    stopped.said("Schema Registry .* is unavailable")
    assert "pass-4711" not in stopped.stop()

    service = launch(broker, topic, *flags)
    service.until(lambda: "Schema Registry" in service.get("/readyz").text)
    registry.outage = None
    service.reach(100)
    assert "pass-4711" not in service.stop()
    assert_holds(tmp_path / "state", events)
    assert not dead_letters(tmp_path / "state")


@pytest.mark.parametrize("answer", [(404, {"error_code": 404, "message": "no"}), (401, "denied")])
def test_a_wrong_address_or_login_condemns_no_message(broker, consume, registry, tmp_path, answer):
    topic = broker.topic()
    send(broker, topic, as_avro(registry.add(EVENT), shop(10)))
    registry.outage = answer
    with pytest.raises(StreamsegError, match="Schema Registry"):
        consume(broker, topic, schema_registry=registry.url, kafka_timeout="3s")

    registry.outage, registry.login = None, b"me:secret"
    login = ["basic.auth.user.info=me:secret", "timeout=30"]
    assert consume(broker, topic, schema_registry=registry.url, registry_option=login).events == 10
    assert not dead_letters(tmp_path / "state")
