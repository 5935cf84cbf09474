"""JSON files as rows: one object a line, an array of objects, or indented objects in sequence.

The array may be wrapped in an object, as an API's answer is: ``{"data": [...], "next": null}``.
"""

import json
import logging
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files.text import line_blocks, line_ends
from streamseg_connectors.json.parser import JsonParser
from streamseg_connectors.limits import MAX_ROW_BYTES
from streamseg_connectors.rows import Describe, Rows, Wanted

log = logging.getLogger(__name__)


class Wrapper(NamedTuple):
    """The keys that lead to the list of records."""

    keys: tuple[str, ...]


Form = Literal["lines", "array", "objects"] | Wrapper
Documents = tuple[list[bytes], Describe]

_OBJECT_LINE = re.compile(rb'(?m)^[ \t]*\{[ \t]*(?:".*\}|\})[ \t]*$')
_STEP = np.zeros(256, np.int8)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1
_IS_MARK = np.isin(np.arange(256), list(b'[]{},"'))
_PREAMBLE = re.compile(rb"(?:[ \t]*(?:(?:```|//|#)[^\n]*)?\n)*+")
_AT_ONCE = 1 << 14
"""Documents parsed together. An odd one slows down only these."""
_KEY = re.compile(r'\s*[{,]\s*"((?:[^"\\]|\\.)*+)"\s*:\s*')
_PAGING = re.compile(r"(?i)next|prev|page|total|count|cursor|offset|limit|more|meta|links|sent")
_WRAPPER_LEVELS = 3
"""As in GraphQL's ``data.orders.nodes``."""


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


def find_wrapper(name: str, start: bytes, known: Wanted, asked: Collection[str]) -> Wrapper | None:
    """The list of records that the file's first object holds, if it is just a wrapper for them.

    It is not if a field around the list has a use, as in an order with its customer and items.
    """
    text = _PREAMBLE.sub(b"", start, 1).decode()
    around: list[str] = []
    lists: dict[tuple[str, ...], dict[str, Any]] = {}
    is_alone = True
    with suppress(ValueError, RecursionError):  # A large object goes on beyond ``start``.
        is_alone = not text[_survey(text, 0, (), around, lists) :].strip(" \t\n`")
    by_column = sum(field.endswith(".0") and known(field[:-2]) for field in around) > 1
    if is_alone and (by_column or {"columns", "data"} <= set(around)):
        raise UnusableInputError(
            f"{name}: a table stored by its columns. In pandas, write it with orient='records'"
        )
    if not lists or any(map(known, around)) or not (is_alone or all(map(_PAGING.search, around))):
        return None
    keys = max(lists, key=lambda keys: sum(map(known, lists[keys])))
    path = ".".join(keys)
    if any(given.replace("[]", "").startswith(f"{path}.") for given in asked):
        return None
    log.info("%s: the records are those in the list %r", name, path)
    return Wrapper(keys)


def _survey(
    text: str, at: int, keys: tuple[str, ...], around: list[str], lists: dict[tuple[str, ...], Any]
) -> int:
    """Note the first element of each list of objects, and the other fields. Returns the end."""
    decode = json.JSONDecoder().raw_decode
    while field := _KEY.match(text, at):
        path, at = (*keys, field[1]), field.end()
        if text.startswith("{", at) and _KEY.match(text, at) and len(path) < _WRAPPER_LEVELS:
            at = _survey(text, at, path, around, lists)
            continue
        if first := re.compile(r"\[\s*(?=\{)").match(text, at):
            lists[path] = decode(text, first.end())[0]
        else:
            around.append(".".join(path))
        at = decode(text, at)[1]
    return text.index("}", at) + 1


def json_rows(name: str, form: Form, blocks: Iterable[bytes], wanted: Wanted) -> Iterator[Rows]:
    parser = JsonParser(wanted)
    found = _lines(name, blocks) if form == "lines" else _values(name, blocks, form)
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


def _values(name: str, blocks: Iterable[bytes], form: Form) -> Iterator[Documents]:
    """The elements of arrays, or else objects that follow each other, in bounded memory."""
    rest, depth, line, count = b"", 0, 1, 0
    in_array, unwrapper = form != "objects", _Unwrapper(form) if isinstance(form, Wrapper) else None
    for number, block in enumerate(blocks):
        data = rest + block if number else _PREAMBLE.sub(_blank_lines, block, 1)
        cuts, depths = _cuts(data, depth, unwrapper.depth if unwrapper else int(in_array))
        depth = int(depths[-1]) if len(cuts) else depth
        starts = np.concatenate([[0], cuts + 1])
        stops = cuts if in_array else cuts + 1
        pieces = [
            data[a:b].lstrip() for a, b in zip(starts[:-1].tolist(), stops.tolist(), strict=True)
        ]
        lengths = np.fromiter(map(len, pieces), np.int64, len(pieces))
        ends, kept = line_ends(data), lengths > 0
        if unwrapper:
            kept &= unwrapper.records(name, pieces, bytes(data[cut] for cut in cuts), depths)
        lines = line + np.searchsorted(ends, (stops - lengths)[kept])
        documents = [piece.rstrip() for piece in compress(pieces, kept)]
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


class _Unwrapper:
    """Tells the records from the rest of their wrappers, of which a file may have several."""

    def __init__(self, wrapper: Wrapper) -> None:
        self.depth = len(wrapper.keys) + 1
        self._name = wrapper.keys[-1]
        self._key = re.compile(rb'"%s"\s*:\s*' % re.escape(self._name.encode()))
        self._is_inside = self._was_seen = False

    def records(
        self, name: str, pieces: list[bytes], marks: bytes, depths: NDArray[np.int32]
    ) -> NDArray[np.bool_]:
        """Which pieces are records. Each ends at a mark, after which there is a depth."""
        inside = np.zeros(len(pieces), bool)
        for index, (piece, mark, depth) in enumerate(
            zip(pieces, marks, depths.tolist(), strict=True)
        ):
            inside[index] = self._is_inside
            if depth < self.depth:
                self._is_inside = False
            elif mark == ord("[") and self._key.fullmatch(piece):
                self._is_inside = self._was_seen = True
            if not depth:
                if not self._was_seen:
                    raise UnusableInputError(
                        f"{name}: its first object wraps its records in a list {self._name!r}, "
                        "and a later one does not: put the two kinds in different files"
                    )
                self._was_seen = False
        return inside


def _blank_lines(found: re.Match[bytes]) -> bytes:
    return b"\n" * found[0].count(b"\n")


def _record_places(name: str, lines: NDArray[np.int64], before: int) -> Describe:
    return lambda row: f"{name} line {lines[row]} (record {before + row + 1})"


def _cuts(data: bytes, depth: int, level: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """The brackets and commas between the values at a depth of ``level``, and the depth after each.

    ``data`` starts outside any string, at ``depth``. At level 0, values just end at their bracket.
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
    cut = np.where(steps < 0, depths < max(level, 1), (depths <= level) & (level > 0))
    return positions[cut], depths[cut]
