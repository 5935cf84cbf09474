"""Many JSON documents at once, through Arrow, for as long as they keep to known types.

Left to infer types, Arrow would turn date-like ids into timestamps, round long integers, and
build a column for every key that it ever meets. So it is given a schema, and told to refuse
anything else.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from streamseg_connectors.buffers import numbers, owned, present, whole
from streamseg_connectors.frames import leaves
from streamseg_connectors.json.alike import read_alike
from streamseg_connectors.limits import MAX_ROW_BYTES
from streamseg_connectors.values import EXACT

MAX_FIELDS = 512
"""A Shopify order has about 300. With many more, the keys are probably data."""
_MAX_LEVELS = 8
_MANY = 512
"""From so many documents on, the scanner for alike ones repays making its template."""
_SCALARS = {int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


def schema_of(examples: list[dict[str, Any]]) -> pa.Schema:
    """Each field of the examples, with its usual type."""
    return pa.schema(_fields(examples, 1))


def parse_strictly(documents: Sequence[bytes], schema: pa.Schema) -> dict[str, pa.Array] | None:
    """The fields that have a value, by dotted name; None unless every document is beyond doubt."""
    data = _joined(documents)
    if data is None and max(map(len, documents)) <= MAX_ROW_BYTES:
        data = _joined([document.strip(b" \t\r\n") for document in documents])
    if data is None:
        return None
    try:
        table = _read(data, documents, schema)
        table.validate(full=True)  # Neither parser looks at the encoding.
    except pa.ArrowException:
        return None
    fields = [
        (name, whole(column))
        for field in zip(table.column_names, table.columns, strict=True)
        for name, column in leaves(*field)
        if _has_value(whole(column))
    ]
    columns = dict(fields)
    sound = len(table) == len(documents) and len(columns) == len(fields)
    return columns if sound and all(map(_is_exact, columns.values())) else None


def _read(data: bytes, documents: Sequence[bytes], schema: pa.Schema) -> pa.Table:
    if len(documents) >= _MANY:
        table = read_alike(data, documents[0], len(documents), schema)
        if table is not None:
            return table
    return pyarrow.json.read_json(
        pa.BufferReader(owned(data)),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
        pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="error"),
    )


def _fields(objects: list[dict[str, Any]], level: int) -> Iterator[tuple[str, pa.DataType]]:
    for key in list(dict.fromkeys(chain.from_iterable(objects)))[:MAX_FIELDS]:
        yield key, _usual_type([entry[key] for entry in objects if key in entry], level)


def _usual_type(values: list[Any], level: int) -> pa.DataType:
    counts = Counter(type(value) for value in values if value is not None)
    usual = max(counts, key=counts.__getitem__, default=str)
    alike: list[Any] = [value for value in values if type(value) is usual]
    if usual is dict and level < _MAX_LEVELS:
        return pa.struct(list(_fields(alike, level + 1)))
    if usual is list and level < _MAX_LEVELS:
        return pa.list_(_usual_type(list(chain.from_iterable(alike)), level + 1))
    return _SCALARS.get(float if usual is int and float in counts else usual, pa.string())


def _joined(documents: Sequence[bytes]) -> bytes | None:
    """One document a line, provided that each starts with { and ends with }.

    Valid JSON has ``}`` before ``{`` only between two documents. So none can run on into the next,
    and if Arrow finds as many objects as there are documents, each document is one of them.
    """
    lengths = np.fromiter(map(len, documents), np.int64, len(documents))
    if lengths.max() > MAX_ROW_BYTES or lengths.sum() >= 2**30:
        return None
    data = b"\n".join([*documents, b""])
    view, ends = np.frombuffer(data, np.uint8), np.cumsum(lengths + 1) - 1
    braced = (view[ends - lengths] == ord("{")).all() and (view[ends - 1] == ord("}")).all()
    return data if braced and b"\0" not in data else None


def _has_value(array: pa.Array) -> bool:
    """The schema also has fields that only earlier documents had, which are not this batch's."""
    if isinstance(array, pa.ListArray) and len(values := array.flatten()):
        return _has_value(values)
    return bool(array.null_count < len(array))


def _is_exact(array: pa.Array) -> bool:
    """Arrow takes NaN, which is not JSON, and rounds a long integer among floats."""
    if isinstance(array, pa.ListArray):
        return _is_exact(array.flatten())
    if isinstance(array, pa.StructArray):
        return all(map(_is_exact, array.flatten()))
    if not isinstance(array, pa.DoubleArray):
        return True
    return bool((np.abs(numbers(array, np.float64)[present(array)]) < EXACT).all())
