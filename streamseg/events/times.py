"""Times, as microseconds since 1970. A time with no zone is in UTC.

Whole columns of epoch numbers or ISO 8601 are converted at once. Any other column is read value
by value, and each value comes out the same either way.
"""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.errors import InputError
from streamseg.events.batch import NO_TIME
from streamseg.events.coded import interpret
from streamseg.events.dates import parse_date, unreadable
from streamseg.events.ids import PADDING, trimmed
from streamseg.events.numerals import parse_number
from streamseg.events.rejects import Faults, quote
from streamseg_connectors.buffers import numbers, present, text_bytes
from streamseg_connectors.rows import Fault
from streamseg_connectors.values import EXACT

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_FIRST = (datetime.min - _NAIVE_EPOCH) // _MICROSECOND
_LAST = (datetime.max - _NAIVE_EPOCH) // _MICROSECOND

_DAY = 86_400_000_000
_SERIAL_1970 = 25_569
_MICROSECONDS = {"s": 1_000_000, "ms": 1_000, "us": 1, "ns": 0, "excel": _DAY}
_UNITS = ("s", "ms", "us", "ns")
_UNIT_STARTS = (10**11, 10**14, 10**17)
"""Epoch numbers from these on are in ms, us and ns. That is right from March 1973 to 5138."""

_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_ZONED = re.compile(r"[T ].*[-+Z]")


class TimeReader:
    """Reads times as ``--time-format`` says, or as their spelling shows."""

    def __init__(self, time_format: str | None) -> None:
        self._unit = time_format if time_format in _MICROSECONDS else None
        self._pattern = None if self._unit else time_format or None
        if self._pattern:
            _check_pattern(self._pattern)
        # Under a pattern such as %Y%m%d, a number that does not fit it is a mistake.
        self._takes_numbers = not re.fullmatch(r"(%[YymdHMSjf])+", self._pattern or "")

    def read(self, column: pa.Array, faults: Faults) -> Int64s:
        """The time of each row, or ``NO_TIME`` where it is empty."""
        times = self._at_once(column) if len(column) else None
        if times is not None:
            return np.where(present(column), times, NO_TIME) if column.null_count else times
        if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
            column = column.cast(pa.string())
        coded = interpret(column, self.time_of, NO_TIME, faults)
        return np.array(coded.values, np.int64)[coded.codes]

    def time_of(self, text: str) -> int | Fault:
        text = text.strip(PADDING)
        if not text:
            return NO_TIME
        if len(text) > 100:
            return unreadable(text, self._pattern)
        number = int(text) if _INTEGER.fullmatch(text) else parse_number(text)
        if number is None or self._pattern:
            moment = parse_date(text, self._pattern) if self._fits(text, number) else None
            if isinstance(moment, datetime):
                return (moment - (_EPOCH if moment.tzinfo else _NAIVE_EPOCH)) // _MICROSECOND
            if number is None or not self._takes_numbers:
                return moment or unreadable(text, self._pattern)
        time = _from_epoch(number, self._unit)
        if not _FIRST <= time <= _LAST or abs(number) >= 2**63:
            return Fault("bad_time", f"the time {quote(text)} is outside the years 1 to 9999")
        return time

    def is_sure(self, value: object) -> bool:
        """Whether one Python value is a good time, found out quickly for the usual ones."""
        if (type(value) is int or type(value) is float) and not (self._pattern or self._unit):
            return 0 <= value < 2**62
        if type(value) is str:
            return not isinstance(self.time_of(value), Fault)
        return type(value) is datetime and 1 < value.year < 9999

    def _fits(self, text: str, number: float | None) -> bool:
        """A number is a date only by the pattern itself, never as ISO 8601 without its hyphens."""
        if number is None:
            return True
        with suppress(ValueError):
            return bool(datetime.strptime(text, self._pattern or ""))
        return False

    def _at_once(self, column: pa.Array) -> Int64s | None:
        """Every time that is not null, or None if any needs a closer look."""
        with suppress(pa.ArrowInvalid):
            if pa.types.is_date(column.type):
                column = column.cast(pa.timestamp("ms"))
            if pa.types.is_timestamp(column.type):
                return _from_epochs(_filled(column, np.int64), column.type.unit)
            if self._pattern:
                return None
            if pa.types.is_integer(column.type):
                return _from_epochs(_filled(column.cast(pa.int64()), np.int64), self._unit)
            if column.type == pa.float64():
                return _from_epochs(_filled(column, np.float64), self._unit)
            if column.type in (pa.string(), pa.large_string(), pa.string_view()):
                return self._from_texts(trimmed(column))
        return None

    def _from_texts(self, texts: pa.StringArray) -> Int64s | None:
        data, lengths = text_bytes(texts)
        if not len(data) or lengths.max() > 100:
            return None
        if data.min() >= ord("0") and data.max() <= ord("9"):
            return _from_epochs(_filled(texts.cast(pa.int64()), np.int64), self._unit)
        first = texts[int(lengths.argmax())].as_py() or ""
        if parse_number(first) is not None:
            return _from_epochs(_filled(texts.cast(pa.float64()), np.float64), self._unit)
        if not re.match(r"\d{4}-\d\d-\d\d", first):
            return None
        if first.endswith(" UTC"):
            texts, first = pc.replace_substring(texts, " UTC", "Z"), first[:-4] + "Z"
        kind = pa.timestamp("ns" if re.search(r"\.\d{7}", first) else "us")
        moments = texts.cast(pa.timestamp(kind.unit, "UTC") if _ZONED.search(first) else kind)
        times = _from_epochs(_filled(moments, np.int64), kind.unit)
        # Arrow has a year 0, and Python has not.
        return times if times is not None and times.min() > _FIRST + _DAY else None


def disguised_dates(column: pa.Array) -> str | None:
    """A question, if a column's numbers are all dates in a way that epoch times hardly ever are."""
    texts = [text for text in trimmed(column.slice(0, 1000)).to_pylist() if text]
    values = [parse_number(text) for text in texts]
    if not texts or None in values:
        return None
    start = f"times such as {quote(texts[0])} look like"
    for length, pattern in (8, "%Y%m%d"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S"):
        with suppress(ValueError):
            if all(
                len(text) == length and 1990 <= datetime.strptime(text, pattern).year <= 2060
                for text in texts
            ):
                return f"{start} dates: give --time-format {pattern}, or s or ms for epoch times"
    if all(36_526 <= (value or 0) <= 54_789 for value in values):  # The years 2000 to 2049.
        return f"{start} a spreadsheet's day numbers: give --time-format excel, or s for seconds"
    return None


def _check_pattern(pattern: str) -> None:
    try:
        if "%" not in pattern:
            raise ValueError("it has no % directive")
        datetime.strptime(_EPOCH.strftime(pattern.replace("%-", "%")), pattern)
    except (ValueError, re.error) as error:
        raise InputError(
            f"--time-format {quote(pattern)}: {error}. Give a pattern such as '%d/%m/%Y %H:%M', "
            f"or one of {', '.join(_MICROSECONDS)}"
        ) from None


def _filled(column: pa.Array, dtype: type[np.generic]) -> Int64s | Floats:
    values = numbers(column, dtype)
    return np.where(present(column), values, 0) if column.null_count else values


def _from_epoch(number: float, unit: str | None) -> int:
    unit = unit or _UNITS[sum(abs(number) >= start for start in _UNIT_STARTS)]
    whole, scale = math.floor(number), _MICROSECONDS[unit]
    if unit == "ns":
        return whole // 1000
    return (whole - _SERIAL_1970 * (unit == "excel")) * scale + round((number - whole) * scale)


def _from_epochs(values: Int64s | Floats, unit: str | None) -> Int64s | None:
    """``_from_epoch`` for numbers that all have one unit and are all in range; or else None."""
    low, high = values.min().item(), values.max().item()
    if isinstance(low, float) and not -EXACT < low <= high < EXACT:
        return None
    if unit is None:
        # Zero is the same moment in every unit, and stands in for nulls.
        least = low or values.min(where=values != 0, initial=high).item()
        steps = {sum(abs(end) >= start for start in _UNIT_STARTS) for end in (least, high)}
        if len(steps) > 1 or (low < 0 and steps != {0}):
            return None
        unit = _UNITS[steps.pop()]
    if not _FIRST <= _from_epoch(low, unit) <= _from_epoch(high, unit) <= _LAST:
        return None
    whole = np.floor(values).astype(np.int64) if isinstance(low, float) else values.astype(np.int64)
    if unit == "ns":
        return whole // 1000
    scale = _MICROSECONDS[unit]
    times: Int64s = (whole - _SERIAL_1970 if unit == "excel" else whole) * scale
    if isinstance(low, float):
        times += np.rint((values - whole) * scale).astype(np.int64)
    return times
