"""Finds each message's schema id, before its bytes or in a header, and decodes it accordingly."""

from collections.abc import Callable
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any
from uuid import UUID

import orjson
from confluent_kafka import Message

from streamseg_connectors.codecs import RECORD_NAME, UndecodableError

SchemaId = int | UUID
Decode = Callable[[SchemaId, str, bytes], bytes]
"""From a schema's id, the subject to seek it under and the bytes after the id, to JSON."""

_ID_END, _GUID_END = 5, 17
"""Schema Registry's framing: a zero byte and an id of four, or a one and a GUID of sixteen."""


@dataclass
class Decoded:
    """What became of a list of messages, each named by its index."""

    documents: list[bytes]
    """One for each message that is neither of the following, in order."""
    tombstones: list[int] = field(default_factory=list)
    failures: dict[int, UndecodableError] = field(default_factory=dict)


class Deserializer:
    """Without a registry, it reads plain JSON, and JSON that has a schema id."""

    def __init__(self, registry: Decode | None = None) -> None:
        self._registry = registry

    def decode(self, messages: list[Message]) -> Decoded:
        values: list[bytes] = list(map(Message.value, messages))  # type: ignore[arg-type]
        are_objects = all(values) and set(map(itemgetter(0), values)) == {ord("{")}
        # Avro may start with that byte too, but then a header has its schema's id.
        if are_objects and not (self._registry and any(map(Message.headers, messages))):
            return Decoded(values)
        decoded = Decoded([])
        for index, (message, value) in enumerate(zip(messages, values, strict=True)):
            if value is None:
                decoded.tombstones.append(index)
                continue
            try:
                document = self._unframed(message, "value", value)
                decoded.documents.append(value if document is None else document)
            except UndecodableError as error:
                decoded.failures[index] = error
        return decoded

    def keys(self, messages: list[Message]) -> list[str | None]:
        """Each key as text: UTF-8, or a string or an integer with a schema. Otherwise None."""
        return list(map(self._key, messages))

    def _key(self, message: Message) -> str | None:
        if not (key := message.key()):
            return None
        try:
            if (document := self._unframed(message, "key", key)) is None:
                return key.decode() if key[0] else None
            value = orjson.loads(document)
        except (UndecodableError, ValueError):
            return None
        if isinstance(value, dict):  # Protobuf and Debezium wrap a key in a record of one field.
            fields = [field for name, field in value.items() if name != RECORD_NAME]
            value = fields[0] if len(fields) == 1 else None
        return str(value) if type(value) in (str, int) else None

    def _unframed(self, message: Message, part: str, data: bytes) -> bytes | None:
        """The JSON for a key or value, or None if it has no schema id. A header comes first."""
        schema: SchemaId
        headers = message.headers()
        header = _last(headers, f"__{part}_schema_id") if headers else None
        if header is None:
            if len(data) < _ID_END or data[0]:
                return None
            schema, body = int.from_bytes(data[1:_ID_END]), data[_ID_END:]
        elif len(header) >= _ID_END and header[0] == 0:
            schema, body = int.from_bytes(header[1:_ID_END]), header[_ID_END:] + data
        elif len(header) >= _GUID_END and header[0] == 1:
            schema, body = UUID(bytes=header[1:_GUID_END]), header[_GUID_END:] + data
        elif _is_json(data):
            return None
        else:
            raise UndecodableError("unknown_schema", f"the header __{part}_schema_id holds no id")
        if self._registry:
            return self._registry(schema, f"{message.topic()}-{part}", body)
        if not _is_json(body):
            advice = f"if it is Avro or Protobuf of schema {schema}, give --schema-registry"
            raise UndecodableError("no_registry", f"not JSON; {advice}")
        return body


def _last(headers: Any, name: str) -> bytes | None:
    """The last of this name, as in Java's client: a producer may pass older ones on."""
    found = dict(headers).get(name)
    return found if isinstance(found, bytes) else None


def _is_json(data: bytes) -> bool:
    return data.lstrip()[:1] in (b"{", b"[", b'"')
