"""A message's bytes become a JSON document: plain, behind a registry's prefix, or from Avro."""

from collections.abc import Callable
from dataclasses import dataclass, field

import orjson
from confluent_kafka import Message

PREFIX = 5
"""Schema Registry's framing: a zero byte, then the schema's id in four."""


class UndecodableError(Exception):
    """One message cannot be read, now or later."""

    def __init__(self, cause: str, reason: str) -> None:
        super().__init__(reason)
        self.cause = cause


Unframe = Callable[[int, bytes], bytes]
"""From a schema's id and the bytes after the prefix, to JSON."""


@dataclass
class Decoded:
    """What became of a list of messages, each named by its index."""

    documents: list[bytes]
    """One for each message that is neither of the following, in order."""
    tombstones: list[int] = field(default_factory=list)
    failures: dict[int, UndecodableError] = field(default_factory=dict)


def without_registry(schema: int, body: bytes) -> bytes:
    if body.lstrip()[:1] not in (b"{", b"[", b'"'):
        raise UndecodableError(
            "no_registry", f"not JSON; if it is Avro of schema {schema}, give --schema-registry"
        )
    return body


class Codec:
    def __init__(self, unframe: Unframe = without_registry) -> None:
        self._unframe = unframe

    def decode(self, messages: list[Message]) -> Decoded:
        values: list[bytes] = list(map(Message.value, messages))  # type: ignore[arg-type]
        # If any value starts with a zero byte, the smallest does.
        if all(values) and min(values, default=b"{")[0]:
            return Decoded(values)
        decoded = Decoded([])
        for index, value in enumerate(values):
            if value is None:
                decoded.tombstones.append(index)
                continue
            try:
                decoded.documents.append(self._document(value))
            except UndecodableError as error:
                decoded.failures[index] = error
        return decoded

    def keys(self, messages: list[Message]) -> list[str | None]:
        """Each key as text: UTF-8, or a string or integer behind the prefix. Otherwise None."""
        return [self._text(key) if key else None for key in map(Message.key, messages)]

    def _text(self, key: bytes) -> str | None:
        try:
            if key[0]:
                return key.decode()
            value = orjson.loads(self._document(key))
        except (UndecodableError, ValueError):
            return None
        return str(value) if type(value) in (str, int) else None

    def _document(self, value: bytes) -> bytes:
        if len(value) < PREFIX or value[0]:
            return value
        return self._unframe(int.from_bytes(value[1:PREFIX]), value[PREFIX:])
