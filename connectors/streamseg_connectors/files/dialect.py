"""Finds a table's separator and header in its first lines."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files.fields import SPACE, Splitter
from streamseg_connectors.limits import MAX_COLUMNS
from streamseg_connectors.rows import Layout, Wanted

log = logging.getLogger(__name__)

# Of two that fit equally well, the earlier wins. A comma is more often inside a value (4,5) than
# a semicolon is, and a pipe often joins categories.
_SEPARATORS = ("::", "\t", ";", ",", "|", SPACE)
_SAMPLE = 200
_MAX_PREAMBLE = 50
_DECLARED = re.compile(r'"?sep=(::|[^"\n])"?[,;\t ]*\n', re.IGNORECASE)
_NUMERIC = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ eETZ]*")
_NO_VALUE = ("na", "n/a", "#n/a", "nan", "null", "none", "\\n", "-", "?")
_DIGITS = re.compile(r"\d+")
_THREE_WORDS = re.compile(r"\S+ +\S+ +\S.*")
_HAS_DIGIT = re.compile(r"(?s)\D*\d.*")


@dataclass(frozen=True)
class Dialect:
    layout: Layout
    separator: str
    header: tuple[str, ...] | None
    """As it is written, less padding."""
    top: int
    """The lines above the table."""
    skip: int
    """The lines above its first row of data."""


def find_dialect(name: str, text: str, known: Wanted, separator: str | None) -> Dialect:
    """The dialect of a file that starts with ``text``.

    ``known`` recognizes the names that a header is likely to have. ``separator`` is None
    unless it is certain.
    """
    declared = _DECLARED.match(text)
    certain = declared[1] if declared else separator
    samples = [
        _Sample(text, candidate, 1 if declared else 0, known)
        for candidate in ([certain] if certain else _SEPARATORS)
    ]
    sample = max(samples, key=_Sample.fit)
    separator, found = sample.separator, sample.header()
    header = None if found is None else _trimmed_header(sample.rows[found], separator)
    if header and found is not None and sample.has_row_names(found):
        log.info("%s: the header has no name for the first field, which is R's row name", name)
        header = ("", *header)
    width = len(header) if header else sample.width()[0]
    if width > MAX_COLUMNS:
        raise UnusableInputError(f"{name}: {width:,} columns, and the limit is {MAX_COLUMNS:,}")
    layout = Layout("named" if header else "numbered", _names(header or [""] * width), separator)
    if found is None:
        top = sample.records[sample.first_row()].line if sample.rows else int(bool(declared))
        return Dialect(layout, separator, None, top, top)
    line, written, _ = sample.records[found]
    return Dialect(layout, separator, header, line, line + written.count("\n") + 1)


class _Sample:
    """The first records that are not blank, as one separator splits them."""

    def __init__(self, text: str, separator: str, start: int, known: Wanted) -> None:
        self.separator, self._known = separator, known
        records = Splitter(separator).split(text, final=True)
        filled = (r for r in records if r.line >= start and r.text.strip(f' \t"{separator}'))
        self.records = list(islice(filled, _SAMPLE))
        self.rows = [[cell.strip() for cell in r.fields or [r.text]] for r in self.records]
        self._named = self._best_named()

    def fit(self) -> tuple[int, int, bool]:
        """Evidence for the separator: a header that it reveals, then rows of equal width."""
        top = 0 if self._named is None else min(self._named + 1, len(self.rows) - 1)
        width, count = self.width(top)
        share = count / max(len(self.rows) - top, 1)
        if self.separator == SPACE:
            # Spaces also split titles and values, so they must fit nearly every row.
            return (share >= 0.8) * (1 + 2 * (self._named is not None)), 0, False
        if self.separator == "|" and self._named is None and self._starts_with_fields():
            return share >= 0.5, -1, False
        evidence = 2 * (self._named is not None) + (share >= 0.5)
        return evidence, round(4 * share), width > 2 and self.separator != "|"

    def width(self, top: int = 0) -> tuple[int, int]:
        """The commonest number of fields above one, and how many rows have it."""
        counts = Counter(map(len, reversed(self.rows[top:])))
        return next((pair for pair in counts.most_common() if pair[0] > 1), (1, 0))

    def header(self) -> int | None:
        """The row with known names, or else the first full row if it is unlike those below."""
        if self._named is not None:
            return self._named
        width, _ = self.width()
        early = enumerate(self.rows[:_MAX_PREAMBLE])
        top = next((top for top, row in early if len(row) == width and any(row[1:])), None)
        return top if top is not None and self._stands_out(top) else None

    def first_row(self) -> int:
        """Where data with no header starts: below comments, and titles that are words alone."""
        width, _ = self.width()
        for top, row in enumerate(self.rows[:_MAX_PREAMBLE]):
            title = row[0].startswith("#") or not any(map(_NUMERIC.fullmatch, row))
            if not (title and (len(row) < width or not any(row[1:]))):
                return top
        return 0

    def has_row_names(self, header: int) -> bool:
        """Whether each row starts with a name that the header leaves out, as in R's write.table.

        Those names are all different, and are quoted or else count from 1.
        """
        rows = self.rows[header + 1 :]
        names = [row[0] for row in rows if len(row) == len(self.rows[header]) + 1]
        if len(set(names)) <= 0.9 * len(rows) or len(set(names)) < len(names):
            return False
        is_quoted = all(record.text.startswith('"') for record in self.records[header:])
        is_count = len(names) > 1 and names == [str(n + 1) for n in range(len(names))]
        return any(row[-1] for row in rows) and (is_quoted or is_count)

    def _starts_with_fields(self) -> bool:
        """Before the first pipe of ``u1 i1 buy shoes|sale`` stands more than one field."""
        return _mostly(_THREE_WORDS, [row[0] for row in self.rows])

    def _best_named(self) -> int | None:
        """The early row with the most known names, if it has two. A title may have some too."""
        best, most = None, 1
        for top, row in enumerate(self.rows[:_MAX_PREAMBLE]):
            cells = enumerate(row[:MAX_COLUMNS])
            names = {cell: at for at, cell in cells if self._known(cell)}
            # Two such words may be data by chance, and then they are likely to come again.
            again = (cell in self._column(at, 0, row) for cell, at in names.items())
            if len(names) > most and (len(names) > 2 or not any(again)):
                best, most = top, len(names)
        return best

    def _stands_out(self, top: int) -> bool:
        """Whether a row is unlike those below it. In doubt it is data, so that none is lost."""
        row = self.rows[top][:MAX_COLUMNS]
        columns = [
            (cell, self._column(at, top, self.rows[top])) for at, cell in enumerate(row) if cell
        ]
        if _are_numbered(row):
            return True
        if top + 1 == len(self.rows) or any(_is_like(cell, below) for cell, below in columns):
            return False
        if any(self._known(cell) or _mostly(_NUMERIC, below) for cell, below in columns):
            return True
        if any(_HAS_DIGIT.fullmatch(cell) for cell, _ in columns):
            return False
        # u17 below "who" tells, and so does a label that never comes again in a long sample.
        return any(
            _mostly(_HAS_DIGIT, below) or 0 < 20 * len(set(below)) <= len(below)
            for _, below in columns
        )

    def _column(self, at: int, top: int, header: list[str]) -> list[str]:
        """A column from ``top`` on, less a header, which comes again in files that were joined."""
        return [row[at] for row in self.rows[top:] if len(row) > at and row != header]


def _are_numbered(row: list[str]) -> bool:
    """Names such as V1, V2, V3 or _c0, _c1, _c2."""
    stem = row[0][:-1]
    numbered = ([f"{stem}{at}" for at in range(first, first + len(row))] for first in (0, 1))
    return len(row) > 2 and not _HAS_DIGIT.fullmatch(stem) and bool(stem) and row in numbered


def _is_like(cell: str, column: list[str]) -> bool:
    """Whether a cell is a value, or differs only in its digits from one in its column."""
    if _NUMERIC.fullmatch(cell) or cell.lower() in _NO_VALUE:
        return True
    return _DIGITS.sub("0", cell) in {_DIGITS.sub("0", other) for other in column}


def _mostly(pattern: re.Pattern[str], cells: Sequence[str]) -> bool:
    return 0 < 0.8 * len(cells) <= sum(bool(pattern.fullmatch(cell)) for cell in cells)


def _trimmed_header(cells: list[str], separator: str) -> tuple[str, ...]:
    start = int(separator == SPACE and cells[0] == "#")
    return tuple(cells[start : max(at + 1 for at, cell in enumerate(cells) if cell)])


def _names(header: Sequence[str]) -> tuple[str, ...]:
    """A different name for each column: its position if it has none, or beside a repeated one."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        name = cell or str(position)
        while name in names:
            name += f" (column {position})"
        names[name] = None
    return tuple(names)
