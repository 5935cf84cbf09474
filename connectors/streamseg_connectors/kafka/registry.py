"""Avro and JSON messages whose schemas a Schema Registry holds. Needs the ``avro`` extra."""

import io
import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any
from urllib.parse import unquote, urlsplit

import fastavro
import orjson
from cachetools import TTLCache
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.kafka.codec import UndecodableError
from streamseg_connectors.kafka.connection import UnavailableError, redact, secret_values

Decode = Callable[[bytes], bytes]

_NOT_FOUND = (40401, 40402, 40403)
"""No such subject, version or schema. A bare 404 comes from a wrong address or a proxy."""

# It logs each request's address, credentials included.
logging.getLogger("httpx").setLevel(logging.WARNING)


class Registry:
    """An ``Unframe`` that asks for each schema once."""

    def __init__(self, url: str, settings: Mapping[str, str], secrets: Iterable[str] = ()) -> None:
        self._secrets = {*secrets, *secret_values(settings)}
        self._decoders: dict[int, Decode] = {}
        # Not for long: the id may be given to a schema later.
        self._unknown: TTLCache[int, bool] = TTLCache(maxsize=10_000, ttl=5)
        self._shown = urlsplit(url).netloc.rpartition("@")[2]
        if password := urlsplit(url).password:
            self._secrets |= {password, unquote(password)}
        # The caller retries, and can be interrupted between its attempts.
        config = {"timeout": 5, "max.retries": 0, **_typed(settings), "url": url}
        try:
            self._client = SchemaRegistryClient(config)
        except (TypeError, ValueError, OSError) as error:
            reason = redact(str(error), self._secrets)
            raise UnusableInputError(f"bad Schema Registry setting: {reason}") from None

    def __call__(self, schema: int, body: bytes) -> bytes:
        if schema not in self._decoders:
            if schema in self._unknown or not (decoder := self._decoder(schema)):
                self._unknown.setdefault(schema, True)
                raise UndecodableError("unknown_schema", f"the registry has no schema {schema}")
            self._decoders[schema] = decoder
        return self._decoders[schema](body)

    def _decoder(self, number: int) -> Decode | None:
        if (schema := self._ask(self._client.get_schema, number)) is None:
            return None
        if schema.schema_type == "JSON":
            return bytes
        if schema.schema_type not in ("AVRO", None):
            return _refusing(f"schema {number} is {schema.schema_type}, not Avro or JSON")
        try:
            return _avro(self._parse(schema, {}), number)
        except (fastavro.schema.SchemaParseException, LookupError, TypeError, ValueError) as error:
            return _refusing(f"schema {number} is not valid Avro: {error}")

    def _parse(self, schema: Schema, named: dict[str, Any]) -> Any:
        for reference in schema.references or ():
            if reference.name not in named:
                found = self._ask(self._client.get_version, reference.subject, reference.version)
                if found is None:
                    raise ValueError(f"the registry has no {reference.name}, which it refers to")
                self._parse(found.schema, named)
        return fastavro.parse_schema(orjson.loads(schema.schema_str or ""), named)

    def _ask(self, request: Callable[..., Any], *arguments: object) -> Any:
        try:
            return request(*arguments)
        except Exception as error:  # its HTTP client's errors have no base in common with its own
            if isinstance(error, SchemaRegistryError) and error.error_code in _NOT_FOUND:
                return None
            reason = redact(str(error), self._secrets)[:200] or type(error).__name__
            raise UnavailableError(
                f"the Schema Registry at {self._shown} is unavailable: {reason}"
            ) from None


def _avro(schema: Any, number: int) -> Decode:
    def decode(body: bytes) -> bytes:
        try:
            record = fastavro.schemaless_reader(io.BytesIO(body), schema, None)
            return orjson.dumps(record, default=_as_text)
        except Exception as error:  # wrong bytes fail in as many ways as there are types
            reason = f"not Avro of schema {number} ({type(error).__name__}: {error})"
            raise UndecodableError("bad_avro", reason) from None

    return decode


def _refusing(reason: str) -> Decode:
    def decode(_body: bytes) -> bytes:
        raise UndecodableError("unsupported_schema", reason)

    return decode


def _as_text(value: object) -> str:
    """Bytes as Avro's own JSON encoding spells them, and decimals with every digit."""
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _typed(settings: Mapping[str, str]) -> dict[str, str | int]:
    """The client wants its counts and times as numbers."""
    numeric = ("timeout", "retries", ".ms", ".sec", "capacity")
    return {
        name: int(value) if name.endswith(numeric) and value.isdecimal() else value
        for name, value in settings.items()
    }
