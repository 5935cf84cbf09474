"""Finds a table's separator and header in its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files.fields import SPACE, Record, Splitter
from streamseg_connectors.limits import MAX_COLUMNS
from streamseg_connectors.rows import Layout, Wanted

# Of two that fit equally well, the earlier wins. A comma is more often inside a value (4,5) than
# a semicolon is, and a pipe often joins categories.
_SEPARATORS = ("::", "\t", ";", ",", "|", SPACE)
_SAMPLE = 200
_MAX_PREAMBLE = 50
_DECLARED = re.compile(r'"?sep=(::|[^"\n])"?[,;\t ]*\n', re.IGNORECASE)
_NUMERIC = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ eETZ]*")


@dataclass(frozen=True)
class Dialect:
    layout: Layout
    separator: str
    header: tuple[str, ...] | None
    """As it is written, less padding."""
    skip: int
    """The lines before the first row of data."""


def find_dialect(name: str, text: str, known: Wanted) -> Dialect | None:
    """The dialect of a file that starts with ``text``; None if that has no rows.

    ``known`` recognizes the names that a header is likely to have.
    """
    declared = _DECLARED.match(text)
    samples = {
        separator: _sample(text, separator, start=1 if declared else 0)
        for separator in ([declared[1]] if declared else _SEPARATORS)
    }
    separator = max(samples, key=lambda separator: _fit(samples[separator], separator, known))
    sample = samples[separator]
    if not sample or not all(_sample_has_rows(samples)):
        return None
    top = _named_header(sample, known)
    has_header = top is not None
    if top is None:
        top = _first_row(sample)
        has_header = _looks_like_header([_cells(record) for record in sample[top:]], known)
    first = sample[top]
    header = _without_empty_end(_cells(first)) if has_header else None
    width = len(header) if header else _headless_width(sample[top:])
    if width > MAX_COLUMNS:
        raise UnusableInputError(f"{name}: {width:,} columns, and the limit is {MAX_COLUMNS:,}")
    layout = Layout("named" if header else "numbered", _names(header or [""] * width), separator)
    skip = first.line + (first.text.count("\n") + 1 if header else 0)
    return Dialect(layout, separator, header, skip)


def _sample_has_rows(samples: dict[str, list[Record]]) -> list[bool]:
    """A file of bare separators has rows only under the separators that it does not use."""
    return [bool(sample) for sample in samples.values()]


def _sample(text: str, separator: str, start: int) -> list[Record]:
    records = Splitter(separator).split(text, final=True)
    filled = (record for record in records if record.line >= start and any(_cells(record)))
    return list(islice(filled, _SAMPLE))


def _cells(record: Record) -> list[str]:
    return [field.strip() for field in record.fields or ()]


def _without_empty_end(cells: list[str]) -> tuple[str, ...]:
    return tuple(cells[: max(index + 1 for index, cell in enumerate(cells) if cell)])


def _usual_width(sample: Sequence[Record]) -> tuple[int, int]:
    """The commonest number of fields above one, and how many records have it."""
    counts = Counter(len(record.fields or ()) for record in reversed(sample))
    widths = ((width, count) for width, count in counts.most_common() if width > 1)
    return next(widths, (1, 0))


def _headless_width(sample: Sequence[Record]) -> int:
    """Columns that are empty at the end of every row stay: later rows may fill them."""
    return _usual_width(sample)[0]


def _fit(sample: list[Record], separator: str, known: Wanted) -> tuple[int, int, bool]:
    """Evidence for a separator: a header that it reveals, then rows of equal width."""
    top = _named_header(sample, known)
    width, count = _usual_width(sample[top or 0 :])
    # Words in a title or in values are split by spaces too, so spaces must fit nearly every row.
    steady = count >= (0.9 if separator == SPACE else 0.5) * len(sample[top or 0 :])
    named = top is not None and (steady or separator != SPACE)
    share = 0 if not count else round(4 * count / len(sample))
    return (2 * named + steady, 0 if separator == SPACE else share, width > 2 or separator != SPACE)


def _named_header(sample: list[Record], known: Wanted) -> int | None:
    """The early record with the most known names, if it has two. A title may have some too."""
    best, most = None, 1
    for index, record in enumerate(sample[:_MAX_PREAMBLE]):
        cells = _cells(record)[:MAX_COLUMNS]
        count = len({cell for cell in cells if not cell.isdigit() and known(cell)})
        if count > most and not any(_NUMERIC.fullmatch(cell) and known(cell) for cell in cells):
            best, most = index, count
    return best


def _first_row(sample: list[Record]) -> int:
    """Skips titles: lines that have no separator, or only padding after their text."""
    width, _ = _usual_width(sample)
    for index, record in enumerate(sample[:_MAX_PREAMBLE]):
        cells = _cells(record)
        comment = cells[0].startswith("#") and len(cells) != width
        words = len(cells) != width and not any(map(_NUMERIC.fullmatch, cells))
        if any(cells[1:]) and not comment and not (words and len(cells) < width):
            return index
    return 0


def _looks_like_header(rows: list[list[str]], known: Wanted) -> bool:
    """Whether the first row is unlike the others. In doubt it is data, so that none is lost."""
    first, *rest = rows
    columns = list(zip(*(row for row in rest if len(row) == len(first)), strict=True))
    if any(map(_NUMERIC.fullmatch, first)):
        return False
    if any(cell and cell in column for cell, column in zip(first, columns, strict=False)):
        return False
    if any(map(known, first)):
        return True
    for cell, column in zip(first, columns, strict=False):
        if cell and _mostly(_NUMERIC, column):
            return True
    if any(character.isdigit() for cell in first for character in cell):
        return False
    # u17 under "who" tells, and so does a label that never comes again in a long sample.
    return any(
        _mostly(re.compile(r".*\d.*"), column) or 20 * len(set(column)) <= len(column)
        for column in columns
    )


def _mostly(pattern: re.Pattern[str], cells: Sequence[str]) -> bool:
    return sum(bool(pattern.fullmatch(cell[:100])) for cell in cells) >= 0.8 * len(cells)


def _names(header: Sequence[str]) -> tuple[str, ...]:
    """A different name for each column: its position if it has none, or beside a repeated one."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        name = cell or str(position)
        while name in names:
            name += f" (column {position})"
        names[name] = None
    return tuple(names)
