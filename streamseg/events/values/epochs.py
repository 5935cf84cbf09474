"""Times that are written as numbers."""

import math
from contextlib import suppress
from datetime import datetime

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.events.batch import NO_TIME
from streamseg.events.rejects import quote
from streamseg.events.values.ids import known_ids
from streamseg.events.values.numbers import parse_number
from streamseg_connectors.buffers import numbers, present
from streamseg_connectors.values import EXACT

_DAY = 86_400_000_000
_SERIAL_1970 = 25_569
MICROSECONDS_IN = {"s": 1_000_000, "ms": 1_000, "us": 1, "ns": 0, "excel": _DAY}
_UNITS = ("s", "ms", "us", "ns")
_UNIT_STARTS = (10**11, 10**14, 10**17)
"""Epoch numbers from these on are in ms, us and ns. That is right from March 1973 to 5138."""

_YEARS = range(-719_162 * _DAY, 2_932_897 * _DAY)
"""From the year 1 to the end of 9999."""


def from_column(column: pa.Array, dtype: type[np.generic], unit: str | None) -> Int64s | None:
    """``from_number`` for a column of that type, or None if some value needs a closer look."""
    if not column.null_count:
        return _from_numbers(numbers(column, dtype), unit)
    filled, times = present(column), np.full(len(column), NO_TIME)
    known = _from_numbers(numbers(column, dtype)[filled], unit) if filled.any() else times[:0]
    if known is None:
        return None
    times[filled] = known
    return times


def from_number(number: float, unit: str | None) -> int | None:
    """Microseconds, or None outside the years 1 to 9999. With no unit, the size tells it."""
    if abs(number) >= 2**63:
        return None
    unit = unit or _UNITS[sum(abs(number) >= start for start in _UNIT_STARTS)]
    whole, scale = math.floor(number), MICROSECONDS_IN[unit]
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
    if from_number(low, unit) is None or from_number(high, unit) is None:
        return None
    whole = np.floor(values).astype(np.int64) if isinstance(low, float) else values.astype(np.int64)
    if unit == "ns":
        return whole // 1000
    scale = MICROSECONDS_IN[unit]
    times: Int64s = (whole - _SERIAL_1970 if unit == "excel" else whole) * scale
    if isinstance(low, float):
        times += np.rint((values - whole) * scale).astype(np.int64)
    return times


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
