"""Fetches schemas from a Schema Registry, and keeps a codec for each.

A failure that is the message's fault is an ``UndecodableError``, and the message is passed over.
One that may be the registry's or the address's is an ``UnavailableError``, and is tried again.
"""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from http import HTTPStatus
from pkgutil import resolve_name
from typing import Any, ClassVar
from urllib.parse import quote, unquote, urlsplit
from uuid import UUID

from cachetools import TTLCache
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from streamseg_connectors.codecs import Codec, Schema, UndecodableError
from streamseg_connectors.codecs.framing import SchemaId
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.kafka.connection import UnavailableError, redact, secret_values

CODECS = {
    "AVRO": f"{__package__}.avro:AvroCodec",
    "PROTOBUF": f"{__package__}.protobuf:ProtobufCodec",
    "JSON": f"{__name__}:JsonCodec",
}
"""By the registry's name for a format. Each is imported when needed, since it may need an extra."""

Answer = dict[str, Any]

_NOT_FOUND = (40401, 40402, 40403)
"""No such subject, version or schema. A bare 404 may come from a wrong address or a proxy."""
_REFUSALS = (400, 403, 404, 422)
_MAX_ID = 2**31 - 1
"""Ids are Java's integers."""
_CONTEXT = re.compile(r":\.[^:]*:")
_UNKNOWN_SECONDS = 5
"""How long an id is taken to be unknown. Not for long: it may be given to a schema later."""

# It logs each request's address, credentials included.
for _name in ("httpx", "httpx2"):
    logging.getLogger(_name).setLevel(logging.WARNING)


class JsonCodec:
    """The producer has checked the document against its schema."""

    schema_format: ClassVar[str | None] = None

    def __init__(self, schemas: Sequence[Schema]) -> None:
        """JSON is read without one."""

    def decode(self, body: bytes) -> bytes:
        return body


class Registry:
    """A ``Decode`` that asks for each schema once."""

    def __init__(self, url: str, settings: Mapping[str, str], secrets: Iterable[str] = ()) -> None:
        self._secrets = {*secrets, *secret_values(settings)}
        # Each context numbers its schemas by itself, so an id may mean another in another topic.
        self._codecs: dict[tuple[SchemaId, str], tuple[str, Codec | str]] = {}
        self._unknown: TTLCache[tuple[SchemaId, str], bool] = TTLCache(10_000, _UNKNOWN_SECONDS)
        self._subjects: set[str] = set()
        """Those under which the registry has found a schema."""
        self._shown = urlsplit(url).netloc.rpartition("@")[2]
        if password := urlsplit(url).password:
            self._secrets |= {password, unquote(password)}
        # The caller retries, and can be interrupted between its attempts.
        config = {"timeout": 5, "max.retries": 0, **_typed(settings), "url": url}
        try:
            # The client's own methods drop the schema's context, and cache regardless of format.
            self._client = SchemaRegistryClient(config)._rest_client
        except (TypeError, ValueError, OSError) as error:
            reason = redact(str(error), self._secrets)
            raise UnusableInputError(f"bad Schema Registry setting: {reason}") from None

    def __call__(self, schema: SchemaId, subject: str, body: bytes) -> bytes:
        key = schema, subject
        if not (found := self._codecs.get(key)):
            if key in self._unknown or not (found := self._load(schema, subject)):
                self._unknown.setdefault(key, True)
                raise UndecodableError("unknown_schema", f"the registry has no schema {schema}")
            self._codecs[key] = found
        kind, codec = found
        if isinstance(codec, str):
            raise UndecodableError("unsupported_schema", f"schema {schema} {codec}")
        try:
            return codec.decode(body)
        except Exception as error:  # Wrong bytes fail in as many ways as there are types.
            reason = f"not {kind} of schema {schema} ({type(error).__name__}: {error})"
            raise UndecodableError(f"bad_{kind.lower()}", reason) from None

    def _load(self, schema: SchemaId, subject: str) -> tuple[str, Codec | str] | None:
        """The format's name, with a codec or the reason why there is none."""
        if not (answer := self._find(schema, subject, None)):
            return None
        kind = str(answer.get("schemaType") or "AVRO").capitalize()
        if kind.upper() not in CODECS:
            return kind, f"is {kind}, not Avro, Protobuf or JSON"
        try:
            codec: type[Codec] = resolve_name(CODECS[kind.upper()])
        except ImportError:
            return kind, f"is {kind}: in streamseg's folder, pip install '.[{kind.lower()}]'"
        if codec.schema_format:
            answer = self._find(schema, subject, codec.schema_format) or answer
        try:
            schemas = (
                [] if codec is JsonCodec else self._referred(answer, codec.schema_format, set())
            )
            return kind, codec([*schemas, Schema(str(schema), answer["schema"])])
        except UnavailableError:
            raise
        except Exception as error:  # So do wrong schemas.
            return kind, f"is not valid {kind}: {error}"

    def _find(self, schema: SchemaId, subject: str, form: str | None) -> Answer | None:
        """With the subject, the registry also looks in the contexts other than the default."""
        if isinstance(schema, UUID):
            return self._get_if_possible(f"schemas/guids/{schema}", format=form)
        if schema > _MAX_ID:
            return None
        path = f"schemas/ids/{schema}"
        try:
            answer = self._get(path, subject=subject, format=form)
        except _RefusedError:
            answer = None
        if answer:
            self._subjects.add(subject)
        elif subject not in self._subjects or answer is None:
            # The producer may name its subjects otherwise, and then ours may be forbidden.
            answer = self._get(path, format=form)
        return answer

    def _referred(self, answer: Answer, form: str | None, seen: set[str]) -> list[Schema]:
        """The schemas that one refers to, each after those that it refers to itself."""
        schemas = []
        context = _CONTEXT.match(answer.get("subject") or "")
        for reference in answer.get("references") or ():
            name, subject, version = (reference[key] for key in ("name", "subject", "version"))
            if context and not _CONTEXT.match(subject):
                subject = context[0] + subject
            path = f"subjects/{quote(subject, safe='')}/versions/{version}"
            if f"{name} {path}" not in seen:
                seen.add(f"{name} {path}")
                # Old messages may need a version that has since been deleted.
                if not (found := self._get_if_possible(path, deleted="true", format=form)):
                    raise ValueError(f"the registry has no {name}, which it refers to")
                schemas += [*self._referred(found, form, seen), Schema(name, found["schema"])]
        return schemas

    def _get_if_possible(self, path: str, **query: str | None) -> Answer:
        """A registry that answers other questions, but has no route for this one, has no answer."""
        try:
            return self._get(path, **query)
        except _RefusedError as error:
            if error.status == HTTPStatus.FORBIDDEN:
                raise
        self._get(f"schemas/ids/{_MAX_ID}")  # This fails unless the address is a registry's.
        try:
            return self._get(path, **query)  # It may have come back just now.
        except _RefusedError:
            return {}

    def _get(self, path: str, **query: str | None) -> Answer:
        """The registry's answer, which is empty if it says that there is no such schema."""
        try:
            answer = self._client.get(path, {name: text for name, text in query.items() if text})
            if not isinstance(answer["schema"], str):
                raise TypeError("its answer has no schema")
            return dict(answer)
        except Exception as error:  # Its HTTP client's errors have no base in common with its own.
            status = error.http_status_code if isinstance(error, SchemaRegistryError) else 0
            if status and getattr(error, "error_code", None) in _NOT_FOUND:
                return {}
            reason = redact(str(error), self._secrets)[:200] or type(error).__name__
            message = f"the Schema Registry at {self._shown} is unavailable: {reason}"
            if status in _REFUSALS:
                raise _RefusedError(message, status) from None
            raise UnavailableError(message) from None


class _RefusedError(UnavailableError):
    """The request may be at fault, so another may succeed."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


def _typed(settings: Mapping[str, str]) -> dict[str, str | int]:
    """The client wants its counts and times as numbers."""
    numeric = ("timeout", "retries", ".ms", ".sec", "capacity")
    return {
        name: int(value) if name.endswith(numeric) and value.isdecimal() else value
        for name, value in settings.items()
    }
