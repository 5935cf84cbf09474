"""Splits delimited text into records, one by one.

Python's csv module knows neither ``::`` nor runs of spaces, and lets one unclosed quote swallow
the rows after it. Here such a quote costs its own line at most.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from streamseg_connectors.limits import MAX_ROW_BYTES

SPACE = " "
"""As a separator, any run of spaces and tabs."""

_QUOTING = (",", ";")
"""With other separators quoting is rare, and a quote that is never closed is just a character."""

_DOUBLED = r'(?:[^"]++|"")*+'
_ESCAPED = r'(?:[^"\\]++|\\.)*+'


class Record(NamedTuple):
    line: int
    """Of its start, counted from 0."""
    text: str
    fields: list[str] | None
    """None if a quote is not closed."""


class Splitter:
    """Splits the blocks of one file. A quoted field may go on in the next block."""

    def __init__(self, separator: str, width: int | None = None) -> None:
        self._separator, self._width = separator, width
        self.rest = ""
        """The lines that the last block left unfinished, which belong before the next."""

    def split(self, text: str, *, final: bool) -> Iterator[Record]:
        """The records in ``text``, which ends with a line feed."""
        self.rest, start, resume = "", 0, 0
        separator = self._separator
        for number, line in enumerate(text.split("\n")[:-1]):
            position, start = start, start + len(line) + 1
            if position < resume:
                continue
            if '"' not in line:
                yield Record(number, line, _plain(line, separator))
                continue
            if '\\"' in line and (fields := self._with_backslashes(line)):
                yield Record(number, line, fields)
                continue
            fields, end = _quoted(text, position, start, separator)
            if fields is None:
                limit = position + MAX_ROW_BYTES
                fields, end = _quoted(text, position, limit, separator)
                if fields is None and end == len(text) and not final:
                    self.rest = text[position:]
                    return
                if fields is not None and self._is_one_row(fields, text[position : end - 1]):
                    line, resume = text[position : end - 1], end
                else:
                    fields = None if separator in _QUOTING else _plain(line, separator)
            yield Record(number, line, fields)

    def _with_backslashes(self, line: str) -> list[str] | None:
        """The fields, if the line is a row only where a backslash escapes a quote.

        R, Spark, MySQL and PHP write so. A field that just ends in a backslash is not mistaken.
        """
        separator = self._separator
        if not _row(separator, _ESCAPED).fullmatch(line):
            return None
        doubled = re.sub(r'\\(["\\])', lambda found: '""' if found[1] == '"' else "\\", line)
        usual, escaped = (_fields(text, separator) for text in (line, doubled))
        if usual and is_well_quoted(line, separator) and self._width in (None, len(usual)):
            return None
        return escaped

    def _is_one_row(self, fields: list[str], text: str) -> bool:
        """Whether several lines are one row, and not rows that lie between two stray quotes."""
        width, separator = self._width, self._separator
        if width is None:
            return True
        lines = text.split("\n")
        # Two lines of prose may have the right number of commas by chance.
        telling = len(lines) > 2 or separator not in _QUOTING
        # Any further quote is a sign that the writer did quote its fields.
        if (
            telling
            and text.count('"') == 2
            and all(_is_full(_plain(line, separator), width) for line in lines)
        ):
            return False
        return len(fields) >= width and not any(fields[width:])


def _is_full(fields: list[str], width: int) -> bool:
    return len(fields) == width and sum(bool(field.strip(' \t"')) for field in fields) > 1


def is_open(line: str, separator: str) -> bool:
    """Whether a line ends inside a quoted field."""
    return _fields(line, separator) is None


def is_well_quoted(line: str, separator: str) -> bool:
    """Whether every quoted field is closed, and has the quotes inside it doubled."""
    return _row(separator, _DOUBLED).fullmatch(line) is not None


def _fields(line: str, separator: str) -> list[str] | None:
    return _quoted(line + "\n", 0, len(line) + 1, separator)[0]


@cache
def _row(separator: str, inside_quotes: str) -> re.Pattern[str]:
    mark = "[ \t]" if separator == SPACE else re.escape(separator)
    plain = rf"[^{mark}]*+" if separator in ",;|\t" else rf"(?:(?!{mark}).)*+"
    padding = "" if separator == SPACE else " *+"
    field = rf'(?>{padding}"{inside_quotes}"{padding}|(?!{padding}"){plain})'
    return re.compile(rf"{field}(?:{mark}{field})*+")


def _plain(line: str, separator: str) -> list[str]:
    if separator == SPACE:
        return [field for field in line.replace("\t", SPACE).split(SPACE) if field]
    return line.split(separator)


@cache
def _field(separator: str) -> re.Pattern[str]:
    """Groups: what is in quotes; the closing quote; what is not in quotes; the line's end."""
    if separator == SPACE:
        return re.compile(r'[ \t]*+(?:"((?:[^"]++|"")*+)(")?)?([^ \t\n]*+)[ \t]*+(\n)?')
    mark = re.escape(separator)
    plain = rf"[^{mark}\n]*+" if len(separator) == 1 else rf"(?:(?!{mark})[^\n])*+"
    return re.compile(rf'(?: *+"((?:[^"]++|"")*+)(")?)?({plain})(?:{mark}|(\n))?')


def _quoted(text: str, start: int, limit: int, separator: str) -> tuple[list[str] | None, int]:
    """The fields of the record at ``start``, or None, and the position at which reading ended."""
    fields, match = [], _field(separator).match
    while (found := match(text, start, limit)) and found.end() > start:
        inside, closed, plain, last = found.groups()
        start = found.end()
        if inside is None:
            fields.append(plain)
        elif not closed or ("\n" in inside and plain.strip()):
            # What looked like the closing quote opens a field on a later line.
            break
        else:
            fields.append(inside.replace('""', '"') + plain)
        if last:
            return fields, start
    return None, start
