"""JSON objects that differ in their values alone, as one producer's messages mostly do.

Arrow's parser would be the largest single cost of consuming a topic. Where every object has the
first one's text between its values, comparing that text is all the parsing there is to do.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
from numpy.typing import NDArray

from streamseg_connectors.buffers import bounds_of

_MEMBER = re.compile(rb'"[^"\\]*"\s*:\s*(?:"([^"\\]*)"|(-?[0-9][0-9.]*))')
_FLAT = re.compile(rb"\{\s*%b(?:\s*,\s*%b)*\s*\}" % (_MEMBER.pattern, _MEMBER.pattern))
_QUOTE, _BACKSLASH, _SPACE, _MINUS, _POINT, _ZERO, _NINE = b'"\\ -.09'


def read_alike(data: bytes, first: bytes, rows: int, schema: pa.Schema) -> pa.Table | None:
    """So many flat objects, each followed by a line feed; None unless all are like the first."""
    template = _template(first, schema)
    if template is None:
        return None
    fields, literals = template
    is_text = np.array([field.type == pa.string() for field in fields])
    text, offsets = np.empty(len(data), np.uint8), np.empty((len(fields), rows + 1), np.int32)
    between = np.frombuffer(b"".join(literals), np.uint8), bounds_of(literals)
    if not _scanner()(np.frombuffer(data, np.uint8), *between, is_text, text, offsets):
        return None
    columns = {
        field.name: pa.StringArray.from_buffers(rows, pa.py_buffer(bounds), pa.py_buffer(text))
        for field, bounds in zip(fields, offsets, strict=True)
    }
    try:
        return pa.table({f.name: columns[f.name].cast(f.type) for f in schema if f.name in columns})
    except pa.ArrowInvalid:
        return None


def _template(document: bytes, schema: pa.Schema) -> tuple[list[pa.Field], list[bytes]] | None:
    """The fields in the document's order, and the text before, between and after their values."""
    try:
        record = orjson.loads(document)
    except orjson.JSONDecodeError:
        return None
    members = list(_MEMBER.finditer(document)) if _FLAT.fullmatch(document) else []
    if not members or len(members) != len(record):  # fewer fields than members: a name is repeated
        return None
    fields, literals, start = [], [], 0
    for (name, value), member in zip(record.items(), members, strict=True):
        fitting = {str: [pa.string()], int: [pa.int64(), pa.float64()], float: [pa.float64()]}
        if name not in schema.names or schema.field(name).type not in fitting.get(type(value), ()):
            return None
        fields.append(schema.field(name))
        begin, end = member.span(member.lastindex or 0)
        literals.append(document[start:begin])
        start = end
    return fields, [*literals, document[start:] + b"\n"]


@cache
def _scanner() -> Callable[..., bool]:
    import numba  # takes a second to load, which a short file should not pay

    compiled = numba.njit(nogil=True)(_scan)
    with suppress(RuntimeError):  # there is nowhere to keep a cache
        compiled.enable_caching()
    return compiled  # type: ignore[no-any-return]


def _scan(
    data: NDArray[np.uint8],
    literals: NDArray[np.uint8],
    bounds: NDArray[np.int32],
    is_text: NDArray[np.bool_],
    text: NDArray[np.uint8],
    offsets: NDArray[Any],
) -> bool:
    """Gather each field's values in ``text``, bounded by its row of ``offsets`` (fields, rows + 1).

    Every loop stops at a line feed, with which ``data`` ends.
    """
    fields, rows = offsets.shape[0], offsets.shape[1] - 1
    starts, at = np.empty((fields, rows), np.int32), 0
    for row in range(rows):
        for field in range(fields + 1):
            literal = literals[bounds[field] : bounds[field + 1]]
            found, difference = data[at : at + len(literal)], 0
            for index in range(len(found)):
                difference |= found[index] ^ literal[index]
            start = at = at + len(literal)
            if difference or at > len(data) - (field < fields):
                return False
            if field == fields:
                break
            if is_text[field]:
                while data[at] >= _SPACE and data[at] != _QUOTE and data[at] != _BACKSLASH:
                    at += 1
            else:
                first = at = at + (data[at] == _MINUS)
                while _ZERO <= data[at] <= _NINE:
                    at += 1
                if at == first or (data[first] == _ZERO and at > first + 1):
                    return False
                if data[at] == _POINT and _ZERO <= data[at + 1] <= _NINE:
                    at += 1
                    while _ZERO <= data[at] <= _NINE:
                        at += 1
            starts[field, row], offsets[field, row + 1] = start, at - start
    end = 0
    for field in range(fields):
        offsets[field, 0] = end
        for row in range(rows):
            value = data[starts[field, row] : starts[field, row] + offsets[field, row + 1]]
            for index in range(len(value)):
                text[end + index] = value[index]
            offsets[field, row + 1] = end = end + len(value)
    return at == len(data)
