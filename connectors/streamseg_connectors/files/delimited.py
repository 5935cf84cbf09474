"""Delimited text as rows.

Arrow parses each block in which every line is one plain row, or empty. Any other block is split
record by record, which gives the same values for the plain rows and a line and a cause for the
rest.
"""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamseg_connectors.buffers import owned, strings, text_bytes, whole
from streamseg_connectors.files.dialect import Dialect, find_dialect
from streamseg_connectors.files.fields import SPACE, Record, Splitter, is_open, is_well_quoted
from streamseg_connectors.files.text import line_ends
from streamseg_connectors.limits import MAX_ROW_BYTES
from streamseg_connectors.rows import TOO_LONG, Fault, Rows, Wanted, picked, table_of

log = logging.getLogger(__name__)

_STAND_IN = b"\x1f"
"""Arrow's separator is one byte, so this one takes the place of ``::``."""

_OPEN_QUOTE = Fault("bad_quote", "a quote is opened and not closed")
_PIECE_BYTES = 128 << 10
_BLANK = " \t\x1a"
"""DOS ended its files with the last of these."""


def delimited_rows(
    name: str, blocks: Iterable[bytes], wanted: Wanted, known: Wanted, separator: str | None
) -> Iterator[Rows]:
    """The rows in blocks of whole lines. A table that has only a header gives one empty part."""
    blocks, line = iter(blocks), 1
    for block in blocks:
        start = re.search(rb'[^\s,;|:"\x1a]', block)
        if start is None:
            line += block.count(b"\n")
            continue
        sample = block[: block.find(b"\n", start.end() + _PIECE_BYTES) + 1 or None]
        dialect = find_dialect(name, sample.decode(), known, separator)
        *above, data = block.split(b"\n", dialect.skip)
        _mention_preamble(name, above[: dialect.top], line)
        table = _Table(name, dialect, wanted, line + dialect.skip)
        yield from chain.from_iterable(map(table.parse, chain([data], blocks)))
        yield from table.finish()


def _mention_preamble(name: str, lines: list[bytes], first: int) -> None:
    if any(line.strip(b' \t,;|"') and b"sep=" not in line.lower() for line in lines):
        last = first + len(lines) - 1
        span = f"line {first} is" if last == first else f"lines {first} to {last} are"
        log.info("%s: %s above the table, and skipped", name, span)


def _pieces(block: bytes) -> list[bytes]:
    cuts = [0]
    while cuts[-1] < len(block):
        cuts.append(block.find(b"\n", cuts[-1] + _PIECE_BYTES) + 1 or len(block))
    return [block[start:stop] for start, stop in pairwise(cuts)]


class _Table:
    """Parses the blocks of one file, in order."""

    def __init__(self, name: str, dialect: Dialect, wanted: Wanted, line: int) -> None:
        self._name, self._dialect, self._line = name, dialect, line
        names = dialect.layout.names
        self._width = len(names)
        self._kept = picked(names, wanted)
        self._splitter = Splitter(dialect.separator, self._width)

    def parse(self, block: bytes) -> Iterator[Rows]:
        rows = None if self._splitter.rest or not block else self._at_once(block)
        if rows is not None:
            yield rows
        elif len(pieces := _pieces(block)) > 1:
            # An odd row should slow down only the rows near it.
            yield from chain.from_iterable(map(self.parse, pieces))
        else:
            yield self._one_by_one(block.decode(), final=False)

    def finish(self) -> Iterator[Rows]:
        if self._splitter.rest:
            yield self._one_by_one("", final=True)

    def _at_once(self, block: bytes) -> Rows | None:
        ends, separator = line_ends(block), self._dialect.separator
        lengths = np.diff(ends, prepend=-1) - 1
        if lengths.max() > MAX_ROW_BYTES or not _is_plain(block, separator):
            return None
        filled = np.flatnonzero(lengths > 0)  # Arrow skips empty lines.
        columns = _read_csv(block, separator, self._width)
        if columns is None or len(columns[0]) != len(filled) or self._has_filler(columns):
            return None

        def text(row: int) -> str:
            end = ends[filled[row]]
            return block[end - lengths[filled[row]] : end].decode()

        first = self._line
        self._line += len(ends)
        table = self._tabulate([columns[index] for index in self._kept], len(filled))
        return Rows(table, self._dialect.layout, lambda row: self._place(first + filled[row]), text)

    def _has_filler(self, columns: list[pa.Array]) -> bool:
        """Whether some row is blank, or is the header again, as in files joined end to end."""
        header = self._dialect.header or ()
        return _has_row(columns, [""] * self._width) or (bool(header) and _has_row(columns, header))

    def _one_by_one(self, text: str, *, final: bool) -> Rows:
        text = self._splitter.rest + text
        records = [
            record
            for record in self._splitter.split(text, final=final)
            if not self._is_filler(record.fields)
        ]
        faults = {
            row: fault for row, record in enumerate(records) if (fault := self._fault(record))
        }
        empty = [""] * self._width
        cells = [empty if row in faults else record.fields for row, record in enumerate(records)]
        columns = [strings([row[index] for row in cells if row]) for index in self._kept]
        first = self._line
        self._line += text.count("\n") - self._splitter.rest.count("\n")
        return Rows(
            self._tabulate(columns, len(records)),
            self._dialect.layout,
            lambda row: self._place(first + records[row].line),
            lambda row: records[row].text,
            faults,
        )

    def _is_filler(self, fields: list[str] | None) -> bool:
        if not fields:
            return fields is not None
        first, header = fields[0].strip(_BLANK), self._dialect.header
        if first and not (header and first == header[0]):
            return False
        cells = tuple(field.strip(_BLANK) for field in fields)
        return not any(cells) or cells[: self._width] == header

    def _fault(self, record: Record) -> Fault | None:
        _, text, fields = record
        if len(text) * 4 > MAX_ROW_BYTES and len(text.encode()) > MAX_ROW_BYTES:
            return TOO_LONG
        if fields is None:
            return _OPEN_QUOTE
        count = len(fields)
        if count == self._width or (count > self._width and _blank(fields[self._width :])):
            return None
        return Fault(
            "wrong_width",
            f"{count} field{'s' * (count != 1)}, where the table has {self._width} columns",
        )

    def _tabulate(self, columns: list[pa.Array], length: int) -> pa.Table:
        names = self._dialect.layout.names
        return table_of([names[index] for index in self._kept], columns, length)

    def _place(self, line: int) -> str:
        return f"{self._name} line {line}"


def _blank(fields: list[str]) -> bool:
    return not "".join(fields).strip(_BLANK)


def _is_plain(block: bytes, separator: str) -> bool:
    """Rules out what Arrow would accept but read otherwise than the splitter does."""
    if separator == SPACE and (
        block.startswith(b" ") or any(run in block for run in (b"\t", b"  ", b"\n ", b" \n"))
    ):
        return False
    if len(separator.encode()) > 1:
        return b'"' not in block and _STAND_IN not in block
    if b'"' not in block:
        return True
    if b'\\"' in block:
        doubtful = (line for line in block.split(b"\n") if b'\\"' in line)
        if not all(is_well_quoted(line.decode(), separator) for line in doubtful):
            return False
    if separator != SPACE and b' "' in block:
        # A pattern that starts with fixed text is searched for many times faster.
        padded = (re.escape(f"{start} ").encode() + b' *"' for start in (separator, "\n"))
        if any(re.search(pattern, b"\n" + block) for pattern in padded):
            return False
    lines = block.rstrip(b"\n")
    return not is_open(lines[lines.rfind(b"\n") + 1 :].decode(), separator)


def _read_csv(block: bytes, separator: str, width: int) -> list[pa.Array] | None:
    """The first ``width`` columns as text, or None unless all rows have them and no more."""
    mark = separator.encode()
    if len(mark) > 1:
        block, mark = block.replace(mark, _STAND_IN), _STAND_IN
    # Some programs end each row with a separator.
    first = block[: block.find(b"\n")]
    spare = first.endswith(mark) and first.count(mark) == width
    names = [str(index) for index in range(width + spare)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(owned(block)),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(block) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=mark.decode()),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowException:
        return None
    columns = [whole(column) for column in table.columns]
    return None if spare and len(text_bytes(columns[-1])[0]) else columns[:width]


def _has_row(columns: list[pa.Array], cells: Sequence[str]) -> bool:
    """Whether some row has these cells, apart from padding."""
    rows = None
    for column, cell in zip(columns, cells, strict=True):
        values = column if rows is None else column.take(rows)
        data, _ = text_bytes(values)
        if len(data) and data.min() <= ord(" "):
            values = pc.ascii_trim(values, _BLANK)
        found = pc.indices_nonzero(pc.equal(values, strings([cell])[0]))
        if not len(found):
            return False
        rows = found if rows is None else rows.take(found)
    return True
