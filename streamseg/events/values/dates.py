"""Dates as ISO 8601, spreadsheets and web servers write them. Day and month are never guessed."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from functools import cache

from streamseg.events.rejects import quote
from streamseg_connectors.rows import Fault

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_NAMES.split(), 1)
    for spelling in (name, name[:3])
}
_CLOCK = r"""
    (?: (?:[\sT:_]|,\s|\sat\s)\s* (?P<hour>\d\d?) : (?P<minute>\d\d)
        (?: : (?P<second>\d\d) (?:[.,](?P<fraction>\d+))? )?
        \s* (?: (?P<half>[ap]) \.?m\.? )?
        \s* (?:Z|UTC|GMT)? \s* (?: (?P<sign>[-+]) (?P<hours>\d\d?) (?::?(?P<minutes>\d\d))? )? )?
"""
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_SPELLINGS = [
    re.compile(date + _CLOCK, re.IGNORECASE | re.VERBOSE | re.ASCII)
    for date in (
        r"(?P<year>\d{4}) ([-/.]) (?P<month>\d\d?|[a-z]{3,9}) \2 (?P<day>\d\d?)",
        rf"(?P<first>\d\d?) (?P<mark>[-/.]) (?P<other>\d\d?) (?P=mark) {_YEAR}",
        rf"{_WEEKDAY} {_DAY} [-/\s] (?P<month>[a-z]{{3,9}}) \.?,? [-/\s] {_YEAR}",
        rf"{_WEEKDAY} (?P<month>[a-z]{{3,9}}) \.? [-/\s]+ {_DAY} ,? [-/\s] {_YEAR}",
    )
]
# fromisoformat takes any one character between the date and the time, and 10.5 as 10:00:00.5.
ISO = re.compile(
    r"\d{4}-?\d\d-?\d\d(?:[T ]\d\d(?::?\d\d(?::?\d\d(?:[.,]\d+)?)?)?(?:Z|[-+][\d:]+)?)?"
)


def parse_date(text: str, pattern: str | None) -> datetime | Fault:
    """A moment in any usual spelling. ``pattern`` settles only the order of day and month."""
    if _order(pattern) == "ydm":
        return unreadable(text, pattern)
    with suppress(ValueError, KeyError):
        if ISO.fullmatch(iso := text.replace(" UTC", "Z")):
            return datetime.fromisoformat(iso)
        for spelling in _SPELLINGS:
            if found := spelling.fullmatch(text):
                return _moment(text, found.groupdict(), pattern)
    return unreadable(text, pattern)


def unreadable(text: str, pattern: str | None) -> Fault:
    way_out = (
        f"with --time-format {quote(pattern)}"
        if pattern
        else "as a time: give its pattern with --time-format, or another column with --time-col"
    )
    return Fault("bad_time", f"{quote(text)} cannot be read {way_out}")


def _moment(text: str, parts: dict[str, str], pattern: str | None) -> datetime | Fault:
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900  # As strptime has it.
    if "first" not in parts:
        day, name = int(parts["day"]), parts["month"].lower()
        month = int(name) if name.isdecimal() else _MONTHS[name]
    else:
        first, other = int(parts["first"]), int(parts["other"])
        day_first = _is_day_first(first, other, len(parts["year"]), pattern)
        if day_first is None:
            return _ambiguous(text, parts)
        day, month = (first, other) if day_first else (other, first)
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(text)
        hour = hour % 12 + 12 * (parts["half"].lower() == "p")
    clock = hour, int(parts["minute"] or 0), int(parts["second"] or 0)
    microsecond = int((parts["fraction"] or "").ljust(6, "0")[:6])
    return datetime(year, month, day, *clock, microsecond, _zone(parts))


def _is_day_first(first: int, other: int, year_digits: int, pattern: str | None) -> bool | None:
    """None if it cannot be known. A year of two digits could even be the first number."""
    if (order := _order(pattern)) in ("dmy", "mdy"):
        return order == "dmy"
    if (min(first, other) > 12 and year_digits == 4) or not min(first, other):
        raise ValueError("no such date")
    if year_digits == 2 or (first != other and max(first, other) <= 12):
        return None
    return first > 12


@cache
def _order(pattern: str | None) -> str:
    return "".join(re.findall(r"%([dmyY])", pattern or "")).lower()


def _ambiguous(text: str, parts: dict[str, str]) -> Fault:
    year = "%Y" if len(parts["year"]) == 4 else "%y"
    clock = " %I:%M" if parts["half"] else " %H:%M" if parts["hour"] else ""
    clock += ":%S" * bool(parts["second"]) + " %p" * bool(parts["half"])
    day_first, month_first = (
        parts["mark"].join([*order, year]) + clock for order in (("%d", "%m"), ("%m", "%d"))
    )
    return Fault(
        "ambiguous_time",
        f"the order of day and month in {quote(text)} is not certain: "
        f"give --time-format '{day_first}' or --time-format '{month_first}'",
    )


def _zone(parts: dict[str, str]) -> timezone:
    if not parts["sign"]:
        return UTC
    offset = timedelta(hours=int(parts["hours"]), minutes=int(parts["minutes"] or 0))
    return timezone(-offset if parts["sign"] == "-" else offset)
