"""Avro, read by fastavro. Each value comes out as it would from Parquet.

A field that no event needs must not cost a message, so values that fastavro would refuse, such as
a timestamp after the year 9999, are passed on as text. They are judged only if they are used.
"""

import io
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime
from functools import partial
from typing import Any, ClassVar
from uuid import UUID

import fastavro
import orjson
from fastavro.read import LOGICAL_READERS

from streamseg_connectors.codecs import RECORD_NAME, Schema, decimal_text, moment_after, short_float

_OURS = "streamseg-"
"""Before a logical type, it selects the readers below and leaves fastavro's own as they are."""


class AvroCodec:
    schema_format: ClassVar[str | None] = None

    def __init__(self, schemas: Sequence[Schema]) -> None:
        named: dict[str, Any] = {}
        for number, schema in enumerate(schemas):
            record = top = _adapted(orjson.loads(schema.text))
            # fastavro keeps named types only for a record, and a schema may also be a union of
            # names, or just one. A record of one field is encoded as that field is.
            self._is_wrapped = not (isinstance(top, dict) and top["type"] == "record")
            if self._is_wrapped:
                field = {"name": "value", "type": top}
                record = {"type": "record", "name": f"streamseg_{number}", "fields": [field]}
            self._schema: Any = fastavro.parse_schema(record, named)
        self._is_union = isinstance(top, list)
        self._names = list(map(_short_name, top if self._is_union else [top]))

    def decode(self, body: bytes) -> bytes:
        record: Any = fastavro.schemaless_reader(
            io.BytesIO(body), self._schema, None, handle_unicode_errors="backslashreplace"
        )
        if isinstance(value := record["value"] if self._is_wrapped else record, dict):
            branch: Any = self._is_union and fastavro.schemaless_reader(
                io.BytesIO(body), "long", None
            )
            value.setdefault(RECORD_NAME, self._names[branch])
        return orjson.dumps(value, default=_bytes_as_text)


def _short_name(schema: Any) -> str:
    name = schema if isinstance(schema, str) else schema.get("name", "")
    return str(name).rpartition(".")[2]


def _adapted(schema: Any) -> Any:
    """With our logical types, and without defaults: they may be invalid, and are never needed."""
    if isinstance(schema, list):
        return list(map(_adapted, schema))
    if schema == "float":
        schema = {"type": schema}
    if not isinstance(schema, dict):
        return schema
    adapted = {key: value for key, value in schema.items() if key not in ("default", "logicalType")}
    for key in adapted.keys() & {"fields", "items", "values"}:
        adapted[key] = _adapted(schema[key])
    kind = schema["type"]
    if "name" in schema and kind not in ("record", "error", "enum", "fixed"):  # a record's field
        adapted["type"] = _adapted(kind)
    elif kind == "float" or "logicalType" in schema:
        adapted["logicalType"] = _OURS + (
            "float" if kind == "float" else str(schema["logicalType"])
        )
    return adapted


def _bytes_as_text(value: bytes) -> str:
    """As Avro's own JSON encoding spells them."""
    return value.decode("latin-1")


def _decimal(value: bytes, schema: dict[str, Any], *_: object) -> str | None:
    return decimal_text(value, schema.get("scale", 0))


def _uuid(value: str | bytes, *_: object) -> str | bytes:
    try:
        return str(UUID(value) if isinstance(value, str) else UUID(bytes=value))
    except ValueError:
        return value


def _time_of_day(nanoseconds: int, value: int, *_: object) -> object:
    moment = moment_after(datetime.min, nanoseconds, value)
    return moment.time() if isinstance(moment, datetime) else moment


_NANOSECONDS = {"millis": 10**6, "micros": 10**3, "nanos": 1}
_READERS: dict[tuple[str, str], Callable[..., object]] = {
    ("float", "float"): short_float,
    ("bytes", "decimal"): _decimal,
    ("fixed", "decimal"): _decimal,
    ("string", "uuid"): _uuid,
    ("fixed", "uuid"): _uuid,
    ("int", "date"): partial(moment_after, date(1970, 1, 1), 86_400 * 10**9),
    ("int", "time-millis"): partial(_time_of_day, _NANOSECONDS["millis"]),
    ("long", "time-micros"): partial(_time_of_day, _NANOSECONDS["micros"]),
    **{
        ("long", f"{kind}-{unit}"): partial(
            moment_after, datetime(1970, 1, 1, tzinfo=zone), nanoseconds
        )
        for kind, zone in (("timestamp", UTC), ("local-timestamp", None))
        for unit, nanoseconds in _NANOSECONDS.items()
    },
}
LOGICAL_READERS.update({f"{kind}-{_OURS}{name}": read for (kind, name), read in _READERS.items()})
