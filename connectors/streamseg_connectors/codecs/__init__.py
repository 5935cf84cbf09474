"""A message's bytes become a JSON document, so that all formats share one way to events.

A new format is a class with the ``Codec`` protocol, and an entry in ``registry.CODECS``.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from streamseg_connectors.values import text_of

RECORD_NAME = "record_name"
"""A field added to each record, which tells the event types of one topic apart."""

_MICROSECOND = timedelta(microseconds=1)
_MAX_DECIMAL_DIGITS = 1000
"""Databases allow up to this. To spell a longer number takes time that grows with its square."""


class UndecodableError(Exception):
    """One message cannot be read, now or later."""

    def __init__(self, cause: str, reason: str) -> None:
        super().__init__(reason)
        self.cause = cause


class Schema(NamedTuple):
    name: str
    """What the schemas that refer to it call it."""
    text: str


class Codec(Protocol):
    """Reads the messages of one schema. Any exception means that the schema or message is bad."""

    schema_format: ClassVar[str | None]
    """The form in which to ask the registry for schemas, if not as they were written."""

    def __init__(self, schemas: Sequence[Schema]) -> None:
        """Each schema comes after those that it refers to, so the messages' own is the last."""

    def decode(self, body: bytes) -> bytes:
        """The JSON for the bytes that follow the schema's id."""


# These spell values as ``text_of`` does for Parquet. None raises, since the field may be unused.
# fastavro calls them with its schemas as further arguments.


def short_float(value: float, *_: object) -> float:
    """A 32-bit float by way of its shortest digits, or 4.1 would be 4.099999904632568."""
    return _shortened(value)


@lru_cache(1 << 12)
def _shortened(value: float) -> float:
    """Ratings and prices come again and again, and NumPy takes a microsecond for one."""
    return float(str(np.float32(value)))


def decimal_text(unscaled: bytes, scale: object) -> str | None:
    if not isinstance(scale, int) or max(2 * len(unscaled), abs(scale)) > _MAX_DECIMAL_DIGITS:
        return None
    return text_of(Decimal(f"{int.from_bytes(unscaled, signed=True)}E{-scale}"))


def moment_after(start: date, nanoseconds: int, count: int, *_: object) -> date | str:
    """The moment ``count`` steps of so many nanoseconds after ``start``."""
    try:
        return start + _MICROSECOND * (count * nanoseconds // 1000)
    except OverflowError:
        return f"{count} (out of range)"
