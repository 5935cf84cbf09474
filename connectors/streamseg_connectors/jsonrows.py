"""JSON documents, from a file or from messages, as rows.

Each document is parsed by itself until the types of the fields are known. From then on Arrow
parses whole batches, strictly, and any batch that departs from those types goes the first way
again. Both ways accept the same documents and give the same values.
"""

import json
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.json

from streamseg_connectors.buffers import numbers, owned, present, whole
from streamseg_connectors.frames import leaves
from streamseg_connectors.limits import MAX_ROW_BYTES
from streamseg_connectors.records import Flat, flatten_all, tabulate
from streamseg_connectors.rows import (
    TOO_DEEP,
    TOO_LONG,
    Describe,
    Fault,
    Layout,
    Rows,
    Wanted,
    everything,
    table_of,
)
from streamseg_connectors.values import EXACT

_FEW = 128
"""Below this many documents, Arrow's fixed cost outweighs its speed."""

_MAX_FIELDS = 128
"""Arrow builds a column for every field, so records that keep bringing new names are not for it."""

_TYPES = {
    str: pa.string(),
    int: pa.int64(),
    float: pa.float64(),
    bool: pa.bool_(),
    list: pa.list_(pa.string()),
}


class JsonParser:
    """Parses the documents of one stream. Only its speed depends on what it has seen."""

    def __init__(self, wanted: Wanted = everything) -> None:
        self._wanted = wanted
        self._types: dict[str, pa.DataType] = {}
        self._options: pyarrow.json.ParseOptions | None = None

    def parse(self, documents: Sequence[bytes], place: Describe) -> Rows:
        """A row for each document. One that is no JSON object is a fault, and costs no other."""
        faults: dict[int, Fault] = {}
        many = len(documents) >= _FEW
        strict = _parse_together(documents, self._options) if many and self._options else None
        if strict is not None:
            kept = {name: column for name, column in strict.items() if self._wanted(name)}
            table = table_of(list(kept), list(kept.values()), len(documents))
            layout = Layout("records", tuple(strict))
        else:
            records = flatten_all(_parse_each(documents, faults), faults)
            table, layout = tabulate(records, self._wanted)
            if many and len(layout.names) <= _MAX_FIELDS:
                self._learn(records, layout.names)
        return Rows(table, layout, place, lambda row: _shown(documents[row]), faults)

    def _learn(self, records: list[Flat], names: Sequence[str]) -> None:
        seen = {name: _usual_type([record.get(name) for record in records]) for name in names}
        types = {name: kind for name, kind in seen.items() if kind != pa.null()}
        for name, kind in [*self._types.items(), *seen.items()]:
            if len(types) < _MAX_FIELDS:
                types.setdefault(name, kind)
        self._types = types
        self._options = pyarrow.json.ParseOptions(
            explicit_schema=pa.schema(_nested(types)), unexpected_field_behavior="error"
        )


def _shown(document: bytes) -> str:
    return document.decode(errors="backslashreplace")


def _usual_type(values: list[Any]) -> pa.DataType:
    counts = Counter(map(type, values))
    del counts[type(None)]
    usual = max(counts, key=counts.__getitem__, default=type(None))
    return _TYPES.get(float if usual is int and float in counts else usual, pa.null())


def _nested(types: dict[str, pa.DataType]) -> list[tuple[str, pa.DataType]]:
    """Dotted names as structs. Where a name is both a value and an object, the first one wins."""
    groups: dict[str, dict[str, pa.DataType]] = {}
    for name, kind in types.items():
        head, _, rest = name.partition(".")
        groups.setdefault(head, {})[rest] = kind
    fields = []
    for head, group in groups.items():
        inner = {name: kind for name, kind in group.items() if name}
        is_value = not inner or (next(iter(group)) == "" and group[""] != pa.null())
        fields.append((head, group[""] if is_value else pa.struct(_nested(inner))))
    return fields


def _parse_together(
    documents: Sequence[bytes], options: pyarrow.json.ParseOptions
) -> dict[str, pa.Array] | None:
    """The columns that have a value, or None unless every document is beyond doubt."""
    data = _joined(documents) or _joined([document.strip(b" \t\r\n") for document in documents])
    if data is None or max(map(len, documents)) > MAX_ROW_BYTES:
        return None
    reading = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
    try:
        table = pyarrow.json.read_json(pa.BufferReader(owned(data)), reading, options)
        table.validate(full=True)  # The parser does not look at the encoding.
    except pa.ArrowException:
        return None
    columns = {
        name: whole(column)
        for field in zip(table.column_names, table.columns, strict=True)
        for name, column in leaves(*field)
        if column.null_count < len(column)
    }
    exact = all(_is_exact(column) for column in columns.values() if column.type == pa.float64())
    return columns if exact and len(table) == len(documents) else None


def _joined(documents: Sequence[bytes]) -> bytes | None:
    """One document a line, provided that each starts with { and ends with }.

    Valid JSON has ``}`` before ``{`` only between two documents. So none can run on into the next,
    and if Arrow finds as many objects as there are documents, each document is one of them.
    """
    lengths = np.fromiter(map(len, documents), np.int64, len(documents))
    data = b"\n".join([*documents, b""])
    view, ends = np.frombuffer(data, np.uint8), np.cumsum(lengths + 1) - 1
    braced = (view[ends - lengths] == ord("{")).all() and (view[ends - 1] == ord("}")).all()
    return data if braced and len(data) < 2**30 and b"\0" not in data else None


def _is_exact(column: pa.Array) -> bool:
    """Arrow takes NaN, which is not JSON, and rounds a long integer among floats."""
    return bool((np.abs(numbers(column, np.float64)[present(column)]) < EXACT).all())


def _parse_each(documents: Sequence[bytes], faults: dict[int, Fault]) -> list[Any]:
    records = []
    for row, document in enumerate(documents):
        try:
            record = orjson.loads(document) if len(document) <= MAX_ROW_BYTES else TOO_LONG
        except orjson.JSONDecodeError as error:
            record = _second_look(document, error)
        if record.__class__ is Fault:
            faults[row], record = record, {}
        records.append(record)
    for row in _with_long_numbers(documents):
        if row not in faults:
            records[row] = _parse_exactly(documents[row].removeprefix(_MARK), records[row])
    return records


_MARK = b"\xef\xbb\xbf"
_DIGITS = bytes(ord("0" if chr(byte) in "-0123456789" else " ") for byte in range(256))


def _second_look(document: bytes, error: orjson.JSONDecodeError) -> Any:
    if document.startswith(_MARK):
        try:
            return orjson.loads(document.removeprefix(_MARK))
        except orjson.JSONDecodeError as later:
            error = later
    try:
        document.decode()
    except UnicodeDecodeError as bad:
        return Fault("not_utf8", f"not UTF-8, at byte {bad.start + 1}")
    if "depth" in error.msg or b"[" * 1024 in document:
        return TOO_DEEP
    return Fault("bad_json", f"not valid JSON: {error.msg}, at character {error.pos + 1}")


def _with_long_numbers(documents: Sequence[bytes]) -> list[int]:
    """The documents that may hold an integer of more than 64 bits, which orjson rounds."""
    run = b"0" * 20
    if run not in b"\n".join(documents).translate(_DIGITS):
        return []
    return [row for row, document in enumerate(documents) if run in document.translate(_DIGITS)]


def _parse_exactly(document: bytes, rounded: Any) -> Any:
    try:
        return json.loads(document.decode())
    except (ValueError, RecursionError):
        return rounded
