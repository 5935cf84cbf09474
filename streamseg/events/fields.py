"""A role's values, read out of the columns that were found for it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.events.values.times import with_dates
from streamseg_connectors.buffers import from_numpy, list_sizes, lists_of, strings
from streamseg_connectors.rows import EACH, Layout, Rows
from streamseg_connectors.values import as_text, is_list

Found = dict[str, tuple[str, ...]]
"""For each role that was found, the columns that could play it, the best first."""


def serving(columns: tuple[str, ...], layout: Layout) -> tuple[str, ...]:
    """Those of a role's columns that are read. A table has one, and one in each list."""
    return columns if layout.kind == "records" else best_of_each_list(columns)


def best_of_each_list(columns: tuple[str, ...]) -> tuple[str, ...]:
    best: dict[str, str] = {}
    for column in columns:
        best.setdefault(column.rpartition(EACH)[0], column)
    return tuple(best.values())


def arrays_of(rows: Rows, columns: tuple[str, ...]) -> list[pa.Array]:
    return [array for name in serving(columns, rows.layout) for array in rows.columns.get(name, ())]


def values_of(rows: Rows, columns: tuple[str, ...], *, lists: bool = False) -> pa.Array:
    """A role's values. In records, each row has those of the best field that it fills.

    With ``lists``, a list is its entries joined by ``|``; otherwise it is no value.
    """
    arrays = []
    for array in arrays_of(rows, columns):
        if not is_list(array.type):
            arrays.append(array)
        elif lists:
            arrays.append(_joined(array))
    if len(arrays) > 1:
        return pc.coalesce(*map(as_text, arrays))
    return arrays[0] if arrays else pa.nulls(len(rows), pa.string())


def time_values(rows: Rows, found: Found) -> pa.Array:
    """The times, also where the date is in one column and the time of day in another."""
    times = values_of(rows, found["time"])
    if "date" in found:
        return with_dates(times, values_of(rows, found["date"]))
    if "time of day" in found:
        clocks = values_of(rows, found["time of day"])
        return times if (joined := with_dates(clocks, times)) is clocks else joined
    return times


def _joined(lists: pa.Array) -> pa.Array:
    sizes = list_sizes(lists)
    empty, bar = strings(["", "|"])
    values = lists.flatten()
    if is_list(values.type):
        values = _joined(values)
    elif pa.types.is_nested(values.type):
        values = pa.nulls(len(values))
    entries = pc.coalesce(as_text(values), empty)
    joined = pc.binary_join(lists_of(sizes, entries), bar)
    return joined.take(from_numpy(np.arange(len(sizes)), sizes > 0))
