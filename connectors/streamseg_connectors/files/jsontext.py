"""JSON files as rows: one object a line, an array of objects, or indented objects in sequence."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files.text import endless, line_blocks, line_ends
from streamseg_connectors.jsonrows import JsonParser
from streamseg_connectors.limits import MAX_ROW_BYTES, MAX_SKIP_BYTES
from streamseg_connectors.rows import Describe, Rows, Wanted

Form = Literal["lines", "array", "objects"]
Documents = tuple[list[bytes], Describe]

_OBJECT_LINE = re.compile(rb'(?m)^[ \t]*\{[ \t]*(?:".*\}|\})[ \t]*$')
_STEP = np.zeros(256, np.int8)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1
_IS_MARK = np.isin(np.arange(256), list(b'[]{},"'))
_WARM_UP = 1024
"""The parser learns the fields from this many documents, so that the rest go the fast way."""


def json_form(name: str, start: bytes) -> Form | None:
    """The form of a file that starts so, or None if it is not JSON."""
    start = start.lstrip()[: 64 << 10]
    if re.match(rb"\[\s*[{\]]", start) and not re.match(rb"[^\n]*\][ \t]*\n\s*\{", start):
        return "array"
    first, _, rest = start.partition(b"\n")
    if re.match(rb'\{\s*"', start) and b"}" not in first and re.match(rb'\s*"', rest):
        return "objects"
    named = re.search(r"\.(jsonl?|ndjson)(\.\w+)?$", name.lower())
    # The first line may be a bad one, or a title.
    early = b"\n".join(start.split(b"\n", 5)[:5])
    return "lines" if named or re.match(rb'\{\s*"', start) or _OBJECT_LINE.search(early) else None


def json_rows(name: str, form: Form, blocks: Iterable[bytes], wanted: Wanted) -> Iterator[Rows]:
    parser = JsonParser(wanted)
    found = _lines(name, blocks) if form == "lines" else _values(name, blocks, form == "array")
    for count, (documents, place) in enumerate(found):
        if count == 0 and len(documents) > _WARM_UP:
            parser.parse(documents[:_WARM_UP], place)
        if documents:
            yield parser.parse(documents, place)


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
    for block in blocks:
        data = rest + block
        cuts, depth = _cuts(data, depth, in_array)
        starts = np.concatenate([[0], cuts + 1])
        stops = cuts if in_array else cuts + 1
        pieces = [data[start:stop] for start, stop in zip(starts.tolist(), stops.tolist())]  # noqa: B905
        documents = list(map(bytes.strip, pieces))
        filled = np.fromiter(map(bool, documents), bool, len(documents))
        indents = np.fromiter((len(piece) - len(piece.lstrip()) for piece in pieces), np.int64)
        ends = line_ends(data)
        lines = line + np.searchsorted(ends, (starts[:-1] + indents)[filled])
        yield list(filter(None, documents)), _record_places(name, lines, count)
        rest, count = data[starts[-1] :], count + len(lines)
        line += int(np.searchsorted(ends, starts[-1]))
        if len(rest) > min(MAX_SKIP_BYTES, 8 * MAX_ROW_BYTES):
            raise endless(name)
    if depth or rest.strip():
        raise UnusableInputError(
            f"{name} line {line}: the JSON is cut off, or has a stray quote or bracket, "
            f"after record {count:,}"
        )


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
