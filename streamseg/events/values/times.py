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
from streamseg.events.rejects import Faults, quote
from streamseg.events.values.dates import ISO, parse_date, unreadable
from streamseg.events.values.dictionary import interpret
from streamseg.events.values.ids import NULLS, PADDING, known_ids
from streamseg.events.values.numbers import parse_number
from streamseg_connectors.buffers import numbers, present, strings, text_bytes
from streamseg_connectors.rows import Fault
from streamseg_connectors.values import EXACT, text_of

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)

_DAY = 86_400_000_000
_SERIAL_1970 = 25_569
"""The day number that spreadsheets give to 1 January 1970."""
_MICROSECONDS_IN = {"s": 1_000_000, "ms": 1_000, "us": 1, "ns": 0, "excel": _DAY}
_UNITS = ("s", "ms", "us", "ns")
_UNIT_STARTS = (10**11, 10**14, 10**17)
"""Epoch numbers from these on are in ms, us and ns. That is right from March 1973 to 5138."""

_YEARS = range(-719_162 * _DAY, 2_932_897 * _DAY)
"""From the year 1 to the end of 9999."""

_LONGEST = 100
"""Characters. No time is longer, and this bounds the cost of matching one."""
_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_ZONED = re.compile(r"[T ].*[-+Z]")
_NO_TIMES = NULLS | {"", "NA", "0000-00-00", "0000-00-00 00:00:00"}
"""R writes the second, and MySQL the zeros."""
_TIME_OF_DAY = r"^\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AaPp]\.?[Mm]\.?)? ?(Z|UTC|[-+]\d\d(:?\d\d)?)?$"

_HHMMSS = r"^([01]\d|2[0-3])([0-5]\d)([0-5]\d)$"


class TimeReader:
    """Reads times as ``--time-format`` says or, failing that, as their spelling shows.

    So the rows in which a spreadsheet left out midnight are read too, and so is a later stream in
    ISO 8601 by a state that remembers a pattern.
    """

    def __init__(self, time_format: str | None) -> None:
        self._unit = time_format if time_format in _MICROSECONDS_IN else None
        self._pattern = None if self._unit else time_format or None
        if self._pattern:
            _check_pattern(self._pattern)
        # This is refused at the first time and not here, since a saved state may have one.
        self._is_dateless = bool(self._pattern and not re.search(r"%[YyGmbBdjcx]", self._pattern))
        # Under a pattern such as %Y%m%d, a number that does not fit it is a mistake.
        self._takes_numbers = not re.fullmatch(r"(%[YymdHMSjf])+", self._pattern or "")

    def read(self, column: pa.Array, faults: Faults) -> Int64s:
        """The time of each row, or ``NO_TIME`` where it is empty."""
        times = self._at_once(column) if len(column) and not self._is_dateless else None
        if times is not None:
            return times
        coded = interpret(column, self.time_of, NO_TIME, faults)
        return np.array(coded.values, np.int64)[coded.codes]

    def time_of(self, text: str) -> int | Fault:
        text = text.strip(PADDING)
        if text in _NO_TIMES:
            return NO_TIME
        if self._is_dateless:
            return Fault(
                "ambiguous_time",
                f"--time-format {quote(self._pattern or '')} has no date, so every event would be "
                "on one day of 1900. Leave it out, or give a pattern such as '%d/%m/%Y %H:%M'",
            )
        if len(text) > _LONGEST:
            return unreadable(text, self._pattern)
        if self._pattern:
            with suppress(ValueError):
                return _microseconds(datetime.strptime(text, self._pattern))
        number = int(text) if _INTEGER.fullmatch(text) else parse_number(text)
        if number is None:
            if re.match(_TIME_OF_DAY, text):
                advice = "name a column that has the date with --time-col, or give --time-col none"
                return Fault("bad_time", f"{quote(text)} is a time of day with no date: {advice}")
            moment = parse_date(text, self._pattern)
            return moment if isinstance(moment, Fault) else _microseconds(moment)
        if not self._takes_numbers:
            return unreadable(text, self._pattern)
        time = _from_number(number, self._unit)
        if time is None:
            return Fault("bad_time", f"the time {quote(text)} is outside the years 1 to 9999")
        return time

    def time_of_value(self, value: object) -> int | Fault:
        """``time_of`` for one Python value, with short ways for the usual ones."""
        if not self._pattern:
            if type(value) is int and value >= 0 and not self._unit:
                if value < _UNIT_STARTS[0]:
                    return value * 1_000_000
                if value < _UNIT_STARTS[1]:
                    return value * 1_000
            elif type(value) is datetime:
                return _microseconds(value)
            elif type(value) is str and ISO.fullmatch(value) and "-" in value[:5]:
                try:
                    return _microseconds(datetime.fromisoformat(value))
                except ValueError:
                    pass
        return self.time_of(text_of(value) or "")

    def _at_once(self, column: pa.Array) -> Int64s | None:
        """The times, or None if any needs a closer look."""
        with suppress(pa.ArrowInvalid):
            if pa.types.is_date(column.type):
                column = column.cast(pa.timestamp("ms"))
            if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
                return _from_column(column, np.int64, column.type.unit)
            if not self._takes_numbers:
                return None
            if pa.types.is_integer(column.type):
                return _from_column(column.cast(pa.int64()), np.int64, self._unit)
            if column.type == pa.float64() and not self._pattern:
                return _from_column(column, np.float64, self._unit)
            if column.type in (pa.string(), pa.large_string(), pa.string_view()):
                return self._from_texts(known_ids(column))
        return None

    def _from_texts(self, texts: pa.StringArray) -> Int64s | None:
        data, lengths = text_bytes(texts)
        if not len(data) or lengths.max() > _LONGEST:
            return None
        if data.min() >= ord("0") and data.max() <= ord("9"):
            return _from_column(texts.cast(pa.int64()), np.int64, self._unit)
        first = texts[int(lengths.argmax())].as_py() or ""
        if parse_number(first) is not None and not self._pattern:
            return _from_column(texts.cast(pa.float64()), np.float64, self._unit)
        if not re.match(r"\d{4}-\d\d-\d\d", first) or (self._pattern or "").startswith("%Y"):
            return None
        if pc.min(texts).as_py() < "0002":  # Arrow has a year 0, and Python has not.
            return None
        if first.endswith(" UTC"):
            texts, first = pc.replace_substring(texts, " UTC", "Z"), first[:-4] + "Z"
        kind = pa.timestamp("ns" if re.search(r"\.\d{7}", first) else "us")
        moments = texts.cast(pa.timestamp(kind.unit, "UTC") if _ZONED.search(first) else kind)
        return _from_column(moments, np.int64, kind.unit)


def with_dates(times: pa.Array, dates: pa.Array) -> pa.Array:
    """The times, joined with their dates if they are times of day, such as 18:00."""
    if pa.types.is_timestamp(times.type) or pa.types.is_integer(times.type):
        return times
    clocks = known_ids(times)
    if pc.all(pc.match_substring_regex(clocks, _HHMMSS)).as_py():  # One alone may be a count.
        clocks = pc.replace_substring_regex(clocks, _HHMMSS, r"\1:\2:\3")
    is_clock = pc.match_substring_regex(clocks, _TIME_OF_DAY)
    if not is_clock.true_count:
        return times
    # A spreadsheet or a timestamp column gives a date a midnight.
    days = pc.replace_substring_regex(known_ids(dates), r"[T ]00:00(:00(\.0+)?)?Z?$", "")
    joined = pc.binary_join_element_wise(days, clocks, strings([" "])[0])
    return pc.coalesce(pc.if_else(is_clock, joined, clocks), days)


def disguised_dates(column: pa.Array) -> str | None:
    """A question, if a column's numbers are all dates in a way that epoch times hardly ever are."""
    if pa.types.is_temporal(column.type):
        return None
    texts = [text for text in known_ids(column.slice(0, 1000)).to_pylist() if text]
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
        datetime.strptime(_EPOCH.strftime(pattern), pattern)
    except (ValueError, re.error) as error:
        raise InputError(
            f"--time-format {quote(pattern)}: {error}. Give a pattern such as '%d/%m/%Y %H:%M', "
            f"or one of {', '.join(_MICROSECONDS_IN)}"
        ) from None


def _microseconds(moment: datetime) -> int:
    return (moment - (_EPOCH if moment.tzinfo else _NAIVE_EPOCH)) // _MICROSECOND


def _from_column(column: pa.Array, dtype: type[np.generic], unit: str | None) -> Int64s | None:
    """``_from_number`` for a column of that type, or None if some value needs a closer look."""
    if not column.null_count:
        return _from_numbers(numbers(column, dtype), unit)
    filled, times = present(column), np.full(len(column), NO_TIME)
    known = _from_numbers(numbers(column, dtype)[filled], unit) if filled.any() else times[:0]
    if known is None:
        return None
    times[filled] = known
    return times


def _from_number(number: float, unit: str | None) -> int | None:
    """Microseconds, or None outside the years 1 to 9999. With no unit, the size tells it."""
    if abs(number) >= 2**63:
        return None
    unit = unit or _UNITS[sum(abs(number) >= start for start in _UNIT_STARTS)]
    whole, scale = math.floor(number), _MICROSECONDS_IN[unit]
    if unit == "ns":
        return whole // 1000
    time = (whole - _SERIAL_1970 * (unit == "excel")) * scale + round((number - whole) * scale)
    return time if time in _YEARS else None


def _from_numbers(values: Int64s | Floats, unit: str | None) -> Int64s | None:
    """Numbers that all have one unit and are all in range; or else None."""
    low, high = values.min().item(), values.max().item()
    if isinstance(low, float) and not -EXACT < low <= high < EXACT:
        return None
    if unit is None:
        steps = {sum(abs(end) >= start for start in _UNIT_STARTS) for end in (low, high)}
        if len(steps) > 1 or (low < 0 and steps != {0}):
            return None
        unit = _UNITS[steps.pop()]
    if _from_number(low, unit) is None or _from_number(high, unit) is None:
        return None
    whole = np.floor(values).astype(np.int64) if isinstance(low, float) else values.astype(np.int64)
    if unit == "ns":
        return whole // 1000
    scale = _MICROSECONDS_IN[unit]
    times: Int64s = (whole - _SERIAL_1970 if unit == "excel" else whole) * scale
    if isinstance(low, float):
        times += np.rint((values - whole) * scale).astype(np.int64)
    return times
