"""JSON files as rows: one object a line, an array of objects, or indented objects in sequence."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files.text import line_blocks, line_ends
from streamseg_connectors.json.parser import JsonParser
from streamseg_connectors.limits import MAX_ROW_BYTES
from streamseg_connectors.rows import Describe, Rows, Wanted

Form = Literal["lines", "array", "objects"]
Documents = tuple[list[bytes], Describe]

_OBJECT_LINE = re.compile(rb'(?m)^[ \t]*\{[ \t]*(?:".*\}|\})[ \t]*$')
_STEP = np.zeros(256, np.int8)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1
_IS_MARK = np.isin(np.arange(256), list(b'[]{},"'))
_PREAMBLE = re.compile(rb"(?:[ \t]*(?:(?:```|//|#)[^\n]*)?\n)*+")
_AT_ONCE = 1 << 14
"""Documents parsed together. An odd one slows down only these."""


def json_form(name: str, start: bytes) -> Form | None:
    """The form of a file that starts so, or None if it is not JSON."""
    start = _PREAMBLE.sub(b"", start, 1).lstrip()[: 64 << 10]
    if re.match(rb"\[\s*[\[{\]]", start) and not re.match(rb"[^\n]*\][ \t]*\n\s*\{", start):
        return "array"
    first, _, rest = start.partition(b"\n")
    if (
        re.match(rb'\{\s*"', start)
        and not first.rstrip().endswith(b"}")
        and re.match(rb'\s*"', rest)
    ):
        return "objects"
    named = re.search(r"\.(jsonl?|ndjson)(\.(gz|zstd?|bz2))?$", name.lower())
    # The first line may be a bad one, or a title.
    early = b"\n".join(start.split(b"\n", 3)[:3])
    return "lines" if named or re.match(rb'\{\s*"', start) or _OBJECT_LINE.search(early) else None


def json_rows(name: str, form: Form, blocks: Iterable[bytes], wanted: Wanted) -> Iterator[Rows]:
    parser = JsonParser(wanted)
    found = _lines(name, blocks) if form == "lines" else _values(name, blocks, form == "array")
    for documents, place in found:
        for start in range(0, len(documents), _AT_ONCE):
            yield parser.parse(documents[start : start + _AT_ONCE], _shifted(place, start))


def _shifted(place: Describe, start: int) -> Describe:
    return lambda row: place(start + row)


def _lines(name: str, blocks: Iterable[bytes]) -> Iterator[Documents]:
    first = 1
    for block in line_blocks(name, blocks):
        documents = block.split(b"\n")[:-1]
        lines: Sequence[int] = range(first, first + len(documents))
        first += len(documents)
        if not all(map(bytes.strip, documents)):
            lines = [line for line, text in zip(lines, documents, strict=True) if text.strip()]
            documents = list(filter(bytes.strip, documents))
        yield documents, _line_places(name, lines)


def _line_places(name: str, lines: Sequence[int]) -> Describe:
    return lambda row: f"{name} line {lines[row]}"


def _values(name: str, blocks: Iterable[bytes], in_array: bool) -> Iterator[Documents]:
    """The elements of arrays, or else objects that follow each other, in bounded memory."""
    rest, depth, line, count = b"", 0, 1, 0
    for number, block in enumerate(blocks):
        data = rest + block if number else _PREAMBLE.sub(_blank_lines, block, 1)
        cuts, depth = _cuts(data, depth, in_array)
        starts = np.concatenate([[0], cuts + 1])
        stops = cuts if in_array else cuts + 1
        pieces = [
            data[a:b].lstrip() for a, b in zip(starts[:-1].tolist(), stops.tolist(), strict=True)
        ]
        lengths = np.fromiter(map(len, pieces), np.int64, len(pieces))
        ends = line_ends(data)
        lines = line + np.searchsorted(ends, (stops - lengths)[lengths > 0])
        documents = [piece.rstrip() for piece in pieces if piece]
        yield documents, _record_places(name, lines, count)
        rest, count = data[starts[-1] :], count + len(documents)
        line += int(np.searchsorted(ends, starts[-1]))
        if len(rest) > 8 * MAX_ROW_BYTES:
            break
    if depth or rest.strip() not in (b"", b"```"):
        raise UnusableInputError(
            f"{name} line {line}: the JSON after record {count:,} is cut off, has a stray quote "
            f"or bracket, or is longer than the limit of {MAX_ROW_BYTES >> 20} MiB a record"
        )


def _blank_lines(found: re.Match[bytes]) -> bytes:
    return b"\n" * found[0].count(b"\n")


def _record_places(name: str, lines: NDArray[np.int64], before: int) -> Describe:
    return lambda row: f"{name} line {lines[row]} (record {before + row + 1})"


def _cuts(data: bytes, depth: int, in_array: bool) -> tuple[NDArray[np.int64], int]:
    """The brackets and commas at which values end, and the depth after the last of them.

    ``data`` starts outside any string, at ``depth``.
    """
    if b"\\" in data:
        data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    view = np.frombuffer(data, np.uint8)
    positions = np.flatnonzero(_IS_MARK[view])
    marks = view[positions]
    quotes = marks == ord('"')
    outside = ~np.logical_xor.accumulate(quotes) & ~quotes
    positions, steps = positions[outside], _STEP[marks[outside]]
    depths = depth + np.cumsum(steps, dtype=np.int32)
    cut = (steps < 0) & (depths == 0)
    if in_array:
        cut |= (steps >= 0) & (depths == 1)
    return positions[cut], int(depths[cut][-1]) if cut.any() else depth
