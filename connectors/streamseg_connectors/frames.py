"""Typed tables (Arrow, pandas, polars) as rows, and results as tables of the same kind."""

import importlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import orjson
import pyarrow as pa
from numpy.typing import NDArray

from streamseg_connectors.buffers import from_numpy, list_sizes, lists_of, strings, taken, whole
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.records import tabulate
from streamseg_connectors.rows import (
    EACH,
    Describe,
    Layout,
    Rows,
    Wanted,
    everything,
    picked,
    table_of,
)
from streamseg_connectors.values import as_text, is_list

Library = Literal["pandas", "polars", "arrow"]


def is_frame(value: object) -> bool:
    return _is_pandas(value) or _is_lazy(value) or hasattr(value, "__arrow_c_stream__")


def library_of(frame: object) -> Library:
    if _is_pandas(frame):
        return "pandas"
    return "polars" if type(frame).__module__.startswith("polars.") else "arrow"


def as_frame(table: pa.Table, library: Library) -> Any:
    """The inverse of ``as_table``. In pandas too, whole numbers with gaps stay whole."""
    if library == "arrow":
        return table
    module = importlib.import_module(library)
    if library == "polars":
        return module.from_arrow(table)
    return table.to_pandas(types_mapper={pa.int32(): module.Int32Dtype()}.get)


def frame_of_column(column: Any, name: str) -> Any:
    """A Series, an Index or an Arrow array as a frame with one column; None for anything else."""
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return None if pa.types.is_struct(column.type) else pa.table({name: column})
    return column.to_frame(name=name) if hasattr(type(column), "to_frame") else None


def as_series(name: str, values: pa.ChunkedArray, frame: Any) -> Any:
    """Values as a column that fits a frame: for pandas, with the frame's index."""
    column = as_frame(pa.table({name: values}), library_of(frame))[name]
    return column.set_axis(frame.index) if _is_pandas(frame) else column


def take_rows(frame: Any, table: pa.Table, rows: list[int], more: dict[str, list[str]]) -> Any:
    """Some rows of a frame, whose ``as_table`` is given, with more columns of text."""
    if _is_pandas(frame):
        return frame.iloc[rows].assign(**more)
    indices = from_numpy(np.array(rows, np.int64))
    columns = {name: _taken(table[name], indices) for name in table.column_names}
    columns |= {name: strings(texts) for name, texts in more.items()}
    return as_frame(pa.table(columns), library_of(frame))


def _taken(column: pa.ChunkedArray, indices: pa.Array) -> Any:
    try:
        return column.take(indices)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return taken(whole(column), indices)


def as_table(frame: Any) -> pa.Table:
    """A pandas frame, a polars LazyFrame, or anything that can hand itself over as Arrow."""
    if not is_frame(frame):
        raise UnusableInputError(f"a {type(frame).__name__} is not a pandas, polars or Arrow table")
    if _is_pandas(frame):
        return _from_pandas(frame)
    if isinstance(frame, pa.Table):
        return frame
    return _streamed(frame.collect() if _is_lazy(frame) else frame)


def frame_rows(frame: Any, place: Describe, wanted: Wanted = everything) -> Rows:
    """The rows of whatever ``as_table`` takes."""
    table = as_table(frame)
    fields = [
        field
        for name, column in zip(table.column_names, table.columns, strict=True)
        for field in leaves(name, column)
    ]
    fields.sort(key=lambda field: EACH in field[0])
    kept = [fields[index] for index in picked((name for name, _ in fields), wanted)]
    narrow = table_of([name for name, _ in kept], [whole(values) for _, values in kept], len(table))
    layout = Layout("named", tuple(dict.fromkeys(name for name, _ in fields)))
    return Rows(narrow, layout, place, lambda row: _as_json(narrow, row))


def leaves(name: str, column: pa.ChunkedArray) -> Iterator[tuple[str, pa.ChunkedArray]]:
    """A column or, if it is a struct, the columns in it. A list of structs gives both."""
    kind = column.type
    if pa.types.is_struct(kind):
        for field, child in zip(kind, column.flatten(), strict=True):
            yield from leaves(f"{name}.{field.name}", child)
        return
    yield name, column
    if is_list(kind) and pa.types.is_struct(kind.value_type):
        chunks = column.chunks or [whole(column)]
        sizes = list(map(list_sizes, chunks))
        elements = pa.chunked_array([chunk.flatten() for chunk in chunks])
        for path, values in leaves(f"{name}[]", elements):
            yield path, pa.chunked_array(_relisted(sizes, values))


def _relisted(sizes: list[NDArray[np.int32]], values: pa.ChunkedArray) -> Iterator[pa.Array]:
    start = 0
    for some in sizes:
        count = int(some.sum())
        yield lists_of(some, whole(values.slice(start, count)))
        start += count


def _is_pandas(value: object) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "columns")


def _is_lazy(value: object) -> bool:
    return hasattr(value, "collect_schema") and hasattr(value, "collect")


def _streamed(frame: Any) -> pa.Table:
    try:
        return pa.RecordBatchReader.from_stream(frame).read_all()
    except pa.ArrowException as error:
        raise UnusableInputError(f"a {type(frame).__name__} is not a table: {error}") from None


def _from_pandas(frame: Any) -> pa.Table:
    series = list(frame.items())
    series += [
        (name, frame.index.get_level_values(name))
        for name in frame.index.names
        if name is not None and name not in frame.columns
    ]
    names, columns = [], []
    for key, values in series:
        found = _pandas_columns(str(key), values)
        names += [name for name, _ in found]
        columns += [column for _, column in found]
    return table_of(names, columns, len(frame))


def _pandas_columns(name: str, values: Any) -> list[tuple[str, Any]]:
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        array = pa.array(values, from_pandas=True)
        if not _is_pandas_own(array.type):
            return [(name, array)]
    # Python objects of several types, such as 42 and "guest", are spelt one by one.
    table, _ = tabulate([{name: value} for value in values], everything)
    return list(zip(table.column_names, table.columns, strict=True))


def _is_pandas_own(kind: pa.DataType) -> bool:
    """Periods and intervals reach Arrow as their storage: a day as a count of days."""
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    return isinstance(kind, pa.ExtensionType) and kind.extension_name.startswith("pandas.")


def _as_json(table: pa.Table, row: int) -> str:
    cells = (whole(column.slice(row, 1)) for column in table.columns)
    values = ((cell if is_list(cell.type) else as_text(cell)).to_pylist() for cell in cells)
    record = {name: value for name, [value] in zip(table.column_names, values, strict=True)}
    return orjson.dumps(record, default=str).decode()
