"""Where a schema's id is found, how the schema is fetched, and whose fault a failure is."""

import pytest

from streamseg_connectors.codecs import registry as module
from streamseg_connectors.codecs.framing import Deserializer
from streamseg_connectors.kafka.connection import UnavailableError
from tests.support.registry import avro, framed, guid_header, message, record

EVENT = record("Event", user="long")
BODY = avro(EVENT, {"user": 7})
READ = {"user": 7, "record_name": "Event"}


@pytest.mark.parametrize("header", [guid_header(1), framed(1, b"")])
@pytest.mark.parametrize("user", [7, 0, -62], ids=["any", "a zero byte", "a brace"])
def test_the_id_may_be_in_a_header(registry, decode, header, user):
    schema = record("Event", user="long", item="string")
    registry.add(schema)
    body = avro(schema, {"user": user, "item": "teacup"})
    assert decode(body, value_schema_id=header) == READ | {"user": user, "item": "teacup"}


def test_without_a_registry_only_json_is_read():
    values = [b'{"a": 1}', BODY]
    messages = [message(value, value_schema_id=guid_header(1)) for value in values]
    decoded = Deserializer().decode([*messages, message(framed(1, values[0])), message(None)])
    assert decoded.documents == [values[0]] * 2
    assert (decoded.failures[1].cause, decoded.tombstones) == ("no_registry", [3])


@pytest.mark.parametrize("header", [b"", b"7", b"\1short", b"\2" + bytes(16)])
def test_a_header_that_is_no_id_costs_no_json(decode, header):
    assert decode(BODY, value_schema_id=header) == "unknown_schema"
    assert decode(b'{"user": 7}', value_schema_id=header) == {"user": 7}


def test_a_key_may_have_a_schema(registry, deserializer):
    text, wrapped = registry.add("string"), registry.add(EVENT)
    pair = registry.add(record("Pair", a="long", b="long"))
    messages = [
        message(None, key=avro("string", "ann"), key_schema_id=guid_header(text)),
        message(None, key=framed(wrapped, BODY)),
        message(None, key=b"bob", value_schema_id=guid_header(text)),
        message(None, key=framed(pair, BODY * 2)),
        message(None, key=b"\0\1"),
    ]
    assert deserializer.keys(messages) == ["ann", "7", "bob", None, None]


@pytest.mark.parametrize("number", [2**31, 2**32 - 1, 2**31 - 1, 0])
def test_an_id_that_cannot_exist_is_no_outage(decode, number):
    assert decode(framed(number, BODY)) == "unknown_schema"


def test_a_guid_is_unknown_to_a_registry_that_has_none(registry, decode):
    registry.has_guids = False
    assert decode(BODY, value_schema_id=guid_header(1)) == "unknown_schema"


@pytest.mark.parametrize("status", [200, 401, 403, 404, 429, 503])
@pytest.mark.parametrize("header", [guid_header(1), framed(1, b"")], ids=["guid", "id"])
def test_a_wrong_address_or_an_outage_condemns_no_message(registry, decode, status, header):
    registry.add(EVENT)
    registry.outage = status, {"error_code": status, "message": "no"}
    with pytest.raises(UnavailableError, match="Schema Registry"):
        decode(BODY, value_schema_id=header)
    registry.outage = None
    assert decode(BODY, value_schema_id=header) == READ


def test_an_id_and_its_references_are_sought_in_the_topics_context(registry, decode):
    registry.add(EVENT)
    registry.add(record("User", wrong="long"), subject="user")
    registry.add(record("User", id="long"), subject=":.eu:user", deleted=True)
    reference = {"name": "User", "subject": "user", "version": 1}
    registry.add(
        record("Sale", by="User"), id=1, subject=":.eu:sales-value", references=[reference]
    )
    assert decode(framed(1, BODY), topic="sales") == {"by": {"id": 7}, "record_name": "Sale"}
    assert decode(framed(1, BODY), topic="events") == READ


@pytest.mark.parametrize("answer", [(403, {"error_code": 40301}), (404, {"error_code": 40403})])
def test_a_schema_under_another_subject_is_found(registry, decode, answer):
    registry.answer_to_unknown_subject = answer
    assert decode(framed(registry.add(EVENT, subject="shop.Event"), BODY)) == READ


def test_a_schema_that_cannot_be_used_is_explained_and_asked_for_once(
    registry, deserializer, monkeypatch
):
    monkeypatch.setitem(module.CODECS, "PROTOBUF", "not_installed:Codec")
    lost = [{"name": "Gone", "subject": "gone", "version": 1}]
    reasons = {
        registry.add("Gone", references=lost): "has no Gone",
        registry.add("x", schemaType="THRIFT"): "is Thrift, not",
        registry.add("x", schemaType="PROTOBUF"): "pip install '.[protobuf]'",
    }
    for number, reason in reasons.items():
        failures = deserializer.decode([message(framed(number, BODY))] * 2).failures
        assert [failure.cause for failure in failures.values()] == ["unsupported_schema"] * 2
        assert reason in str(failures[1])
    assert len(registry.requests) == 4
