"""Protobuf, on confluent-kafka's support for it. Each value comes out as it would from Parquet.

Its ``ProtobufDeserializer`` needs a generated class, so here the classes are made from the
registry's descriptors. Protobuf's own mapping to JSON is not used, since it renames fields and
refuses a whole message for one timestamp that is out of range.
"""

import io
from base64 import b64decode
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from operator import attrgetter
from typing import Any, ClassVar

import confluent_kafka.schema_registry.protobuf  # noqa: F401 (it loads the built-in files)
import orjson
from confluent_kafka.schema_registry.serde import SchemaId
from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import Default, DescriptorPool
from google.protobuf.message_factory import GetMessageClass

from streamseg_connectors.codecs import RECORD_NAME, Schema, decimal_text, moment_after, short_float
from streamseg_connectors.values import text_of

Convert = Callable[[Any], Any]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WELL_KNOWN: dict[str, Convert] = {
    "google.protobuf.Timestamp": lambda t: moment_after(_EPOCH, 1, t.seconds * 10**9 + t.nanos),
    "google.protobuf.Struct": json_format.MessageToDict,
    "google.protobuf.ListValue": json_format.MessageToDict,
    "google.protobuf.Value": json_format.MessageToDict,
    "google.type.Date": lambda day: f"{day.year:04}-{day.month:02}-{day.day:02}",
    "google.type.TimeOfDay": lambda t: f"{t.hours:02}:{t.minutes:02}:{t.seconds:02}",
    "confluent.type.Decimal": lambda number: decimal_text(number.value, number.scale),
}
_SCALARS: dict[int, Convert] = {
    FieldDescriptor.TYPE_FLOAT: short_float,
    # An unset string reads as empty, and must not hide the next field that could play its role.
    FieldDescriptor.TYPE_STRING: lambda text: text_of(text) or None,
    FieldDescriptor.TYPE_BYTES: lambda data: text_of(data) or None,
}


class ProtobufCodec:
    schema_format: ClassVar[str | None] = "serialized"

    def __init__(self, schemas: Sequence[Schema]) -> None:
        pool = DescriptorPool()
        for name, text in schemas:
            self._proto = _built_in(name) or FileDescriptorProto.FromString(b64decode(text))
            self._proto.name = name
            _add(pool, self._proto)
        self._file = pool.FindFileByName(schemas[-1].name)
        self._classes: dict[tuple[int, ...], Any] = {}
        self._fields: dict[str, list[tuple[str, bool, Convert | None]]] = {}

    def decode(self, body: bytes) -> bytes:
        """The body starts with the indexes that lead to the message's type in its file."""
        framing = SchemaId("PROTOBUF")
        rest = framing.from_bytes(io.BytesIO(bytes(5) + body))
        indexes = tuple(framing.message_indexes or ())
        if indexes not in self._classes:
            self._classes[indexes] = self._class_at(indexes)
        message = _chosen(self._classes[indexes].FromString(rest.read()))
        return orjson.dumps({RECORD_NAME: message.DESCRIPTOR.name} | self._record(message))

    def _class_at(self, indexes: tuple[int, ...]) -> Any:
        if min(indexes) < 0:
            raise IndexError("a negative message index")
        proto = self._proto.message_type[indexes[0]]
        descriptor = self._file.message_types_by_name[proto.name]
        for index in indexes[1:]:
            proto = proto.nested_type[index]
            descriptor = descriptor.nested_types_by_name[proto.name]
        return GetMessageClass(descriptor)

    def _record(self, message: Any) -> dict[str, Any]:
        """A field that cannot be unset has its default: a rating of 0 is not sent, but is meant."""
        descriptor, record = message.DESCRIPTOR, {}
        if descriptor.full_name not in self._fields:
            self._fields[descriptor.full_name] = [
                (
                    field.name,
                    field.has_presence and not field.has_default_value,
                    self._reader(field),
                )
                for field in descriptor.fields
            ]
        for name, may_be_unset, convert in self._fields[descriptor.full_name]:
            if not may_be_unset or message.HasField(name):
                value = getattr(message, name)
                record[name] = convert(value) if convert else value
        return record

    def _reader(self, field: Any) -> Convert | None:
        """What turns a field's value into one for JSON, if it is not that already."""
        if field.message_type and field.message_type.GetOptions().map_entry:
            each = self._converter(field.message_type.fields_by_name["value"]) or (
                lambda same: same
            )
            return lambda entries: {str(key): each(entries[key]) for key in entries}
        convert = self._converter(field)
        if not field.is_repeated:
            return convert
        return (lambda values: list(map(convert, values))) if convert else list

    def _converter(self, field: Any) -> Convert | None:
        if field.enum_type:
            names = {value.number: value.name for value in reversed(field.enum_type.values)}
            return lambda number: names.get(number, number)
        if not (kind := field.message_type):
            return _SCALARS.get(field.type)
        if kind.file.name == "google/protobuf/wrappers.proto":
            inner = self._converter(kind.fields_by_name["value"])
            return (lambda wrapper: inner(wrapper.value)) if inner else attrgetter("value")
        return _WELL_KNOWN.get(kind.full_name, self._record)


def _built_in(name: str) -> Any:
    """One of the files that a schema may import without referring to it, or else None."""
    if name.startswith(("google/protobuf/", "google/type/", "confluent/")):
        with suppress(KeyError):
            return FileDescriptorProto.FromString(Default().FindFileByName(name).serialized_pb)
    return None


def _add(pool: Any, file: Any) -> None:
    for imported in filter(None, map(_built_in, file.dependency)):
        _add(pool, imported)
    pool.Add(file)


def _chosen(message: Any) -> Any:
    """The event in a message that is just a ``oneof`` of event types, or else the message."""
    descriptor = message.DESCRIPTOR
    if len(descriptor.oneofs) == 1 and len(descriptor.oneofs[0].fields) == len(descriptor.fields):
        name = message.WhichOneof(descriptor.oneofs[0].name)
        if name and descriptor.fields_by_name[name].message_type:
            return getattr(message, name)
    return message
