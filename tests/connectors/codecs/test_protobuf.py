"""Messages written by confluent-kafka's own Protobuf serializer."""

import base64

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.common.protobuf import _init_pool
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format

from tests.support.registry import framed
from tests.support.service import send
from tests.support.streams import event_counts

# What protoc makes of two .proto files, in Protobuf's text format.
COMMON = """name: "common.proto" package: "shop" syntax: "proto3"
    message_type { name: "Line"
        field { name: "product_id" number: 1 type: TYPE_UINT64 }
        field { name: "rating" number: 2 type: TYPE_FLOAT } }"""
EVENTS = """name: "events.proto" package: "shop" syntax: "proto3"
    dependency: ["common.proto", "google/protobuf/timestamp.proto",
                 "google/protobuf/wrappers.proto", "confluent/type/decimal.proto"]
    enum_type { name: "Action" value { name: "VIEW" number: 0 } value { name: "BUY" number: 1 } }
    message_type { name: "Order"
        field { name: "user_id" number: 1 type: TYPE_STRING }
        field { name: "line_items" number: 2 label: LABEL_REPEATED type_name: "Line" }
        field { name: "at" number: 3 type_name: ".google.protobuf.Timestamp" }
        field { name: "coupon" number: 4 type_name: ".google.protobuf.Int64Value" }
        field { name: "total" number: 5 type_name: ".confluent.type.Decimal" }
        field { name: "tags" number: 6 label: LABEL_REPEATED type_name: "TagsEntry" }
        nested_type { name: "TagsEntry" options { map_entry: true }
            field { name: "key" number: 1 type: TYPE_INT32 }
            field { name: "value" number: 2 type: TYPE_STRING } }
        nested_type { name: "Click"
            field { name: "user_id" number: 1 type: TYPE_STRING }
            field { name: "action" number: 2 type_name: "Action" }
            field { name: "liked" number: 3 type: TYPE_BOOL } } }
    message_type { name: "Any" oneof_decl { name: "event" }
        field { name: "order" number: 1 oneof_index: 0 type_name: "Order" }
        field { name: "click" number: 2 oneof_index: 0 type_name: "Order.Click" } }"""

POOL = descriptor_pool.DescriptorPool()
_init_pool(POOL)
for _text in (COMMON, EVENTS):
    POOL.Add(text_format.Parse(_text, descriptor_pb2.FileDescriptorProto()))
Order, Click, Any = (
    message_factory.GetMessageClass(POOL.FindMessageTypeByName(f"shop.{name}"))
    for name in ("Order", "Order.Click", "Any")
)


@pytest.fixture
def serialize(registry):
    """The bytes and headers of a message, whose schemas the registry then has."""

    def add(name, **more):
        serialized = base64.b64encode(POOL.FindFileByName(name).serialized_pb).decode()
        return registry.add("syntax = ...", schemaType="PROTOBUF", serialized=serialized, **more)

    references = [{"name": "common.proto", "subject": f"s{add('common.proto')}", "version": 1}]
    client = SchemaRegistryClient.new_client({"url": "mock://"})

    def run(value, **settings):
        context = SerializationContext("events", MessageField.VALUE, [])
        data = ProtobufSerializer(type(value), client, settings)(value, context)
        known = client.get_latest_version("events-value")
        add("events.proto", references=references, id=known.schema_id, guid=known.guid)
        return data, {name.removeprefix("__"): value for name, value in context.headers}

    return run


ORDER = Order(
    user_id="ann", line_items=[{"product_id": 2**64 - 1, "rating": 4.1}, {"product_id": 2}]
)
LINES = [{"product_id": 2**64 - 1, "rating": 4.1}, {"product_id": 2, "rating": 0}]
READ = {"record_name": "Order", "user_id": "ann", "line_items": LINES, "tags": {}}


@pytest.mark.parametrize("settings", [{}, {"schema.id.serializer": header_schema_id_serializer}])
@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (ORDER, READ),
        (Any(order=ORDER), READ),
        (Click(), {"record_name": "Click", "user_id": None, "action": "VIEW", "liked": False}),
        (
            Any(click={"user_id": "bob", "action": 9, "liked": True}),
            {"record_name": "Click", "user_id": "bob", "action": 9, "liked": True},
        ),
    ],
    ids=["first type", "oneof", "nested type with defaults", "unknown enum number"],
)
def test_any_type_of_a_file_is_read(serialize, decode, settings, value, expected):
    data, headers = serialize(value, **settings)
    assert decode(data, **headers) == expected


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("at", {"seconds": 60, "nanos": 5000}, "1970-01-01T00:01:00.000005+00:00"),
        ("at", {"seconds": 10**15}, f"{10**24} (out of range)"),
        ("coupon", {"value": 0}, 0),
        ("total", {"value": (450).to_bytes(2), "scale": 2}, "4.5"),
        ("tags", {1: "gift"}, {"1": "gift"}),
    ],
)
def test_well_known_types_are_plain_values(serialize, decode, name, value, expected):
    assert decode(serialize(Order(**{name: value}))[0])[name] == expected


@pytest.mark.parametrize("body", [b"", b"\0\xff", b"\2\x40", b"\2\1", b"\xfe\xff\x7f"])
def test_wrong_bytes_or_indexes_are_bad_protobuf(serialize, decode, body):
    number = int.from_bytes(serialize(ORDER)[0][1:5])
    assert decode(framed(number, body)) == "bad_protobuf"


def test_the_service_counts_each_line_of_an_order(broker, consume, registry, serialize):
    topic = broker.topic()
    send(broker, topic, [(None, serialize(ORDER)[0])])
    engine = consume(broker, topic, schema_registry=registry.url)
    assert (event_counts(engine), set(engine.labels)) == ({"ann": 2}, {"4.1", "0"})
