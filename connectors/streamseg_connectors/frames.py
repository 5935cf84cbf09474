"""Typed tables (Arrow, pandas, polars) as rows."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import orjson
import pyarrow as pa

from streamseg_connectors.buffers import whole
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.records import tabulate
from streamseg_connectors.rows import Describe, Layout, Rows, Wanted, everything, picked, table_of
from streamseg_connectors.values import as_text, is_list


def frame_rows(frame: Any, place: Describe, wanted: Wanted = everything) -> Rows:
    """The rows of a pandas frame, or of anything that can hand itself over as an Arrow table."""
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        table = _from_pandas(frame)
    elif hasattr(frame, "__arrow_c_stream__"):
        table = frame if isinstance(frame, pa.Table) else _streamed(frame)
    else:
        raise UnusableInputError(f"a {type(frame).__name__} is not a pandas, polars or Arrow table")
    fields = [
        field
        for name, column in zip(table.column_names, table.columns, strict=True)
        for field in leaves(name, column)
    ]
    kept = [fields[index] for index in picked((name for name, _ in fields), wanted)]
    narrow = table_of([name for name, _ in kept], [whole(values) for _, values in kept], len(table))
    layout = Layout("named", tuple(dict.fromkeys(name for name, _ in fields)))
    return Rows(narrow, layout, place, lambda row: _as_json(narrow, row))


def leaves(name: str, column: pa.ChunkedArray) -> Iterator[tuple[str, pa.ChunkedArray]]:
    """A column or, if it is a struct, the columns in it under dotted names."""
    if not pa.types.is_struct(column.type):
        yield name, column
        return
    for field, child in zip(column.type, column.flatten(), strict=True):
        yield from leaves(f"{name}.{field.name}", child)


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
