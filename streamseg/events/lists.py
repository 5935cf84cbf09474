"""Rows that hold a list, such as an order with its products, become a row for each element.

Inside a list of objects, each field is a column of lists: ``items[].id``. *Unnesting* ``items``
flattens those columns and repeats the others. A row that has nothing in the list stays one row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Bools, Int64s
from streamseg_connectors.buffers import from_numpy, list_sizes, present, taken
from streamseg_connectors.limits import MAX_ELEMENTS, MAX_ROW_BYTES
from streamseg_connectors.rows import EACH, Fault, Rows
from streamseg_connectors.values import is_list, text_sizes

_TOO_MANY = Fault("too_many_elements", f"its lists have more than {MAX_ELEMENTS:,} elements")
_TOO_LONG = Fault(
    "too_long",
    f"its fields, repeated for each element of its list, are longer than {MAX_ROW_BYTES >> 20} MiB",
)
_USUAL_BYTES = 256
"""Fields this short may be repeated for any number of elements."""


@dataclass(frozen=True)
class Unnested:
    rows: Rows
    origins: Int64s
    """For each row, the row of the input that it came from."""
    steps: tuple[tuple[str, Int64s], ...] = ()
    """Each list that was unnested, with each row's index in it, or -1."""

    @classmethod
    def of(cls, rows: Rows) -> "Unnested":
        return cls(rows, np.arange(len(rows)))

    def take(self, kept: Int64s) -> "Unnested":
        steps = tuple((path, index[kept]) for path, index in self.steps)
        return Unnested(self.rows.take(kept), self.origins[kept], steps)

    def element(self, row: int) -> str:
        """Which element a row is, as in ``items[2]``; empty for a row that is none."""
        path, outer = "", ""
        for inner, index in self.steps:
            if index[row] >= 0:
                name = inner.removeprefix(outer).removesuffix(EACH)
                path, outer = f"{path}.{name}[{index[row]}]", inner
        return path[1:]

    @property
    def are_elements(self) -> Bools:
        return np.asarray(np.any([index >= 0 for _, index in self.steps], axis=0))


def unnest(unnested: Unnested, columns: Sequence[str], eligible: Bools) -> Unnested:
    """Unnest until ``columns`` (one role's, the best first) hold single values.

    A row is unnested by a list if the list has a value for the role, no better column has one,
    and the input's row is ``eligible``.
    """
    while step := _next_step(unnested, columns, eligible):
        unnested = _unnest_list(unnested, *step)
    return unnested


def any_in(lists: pa.Array, flags: Bools) -> Bools:
    """Whether each list has an entry that is flagged. There is a flag for each entry."""
    sizes = list_sizes(lists)
    ends, counts = np.cumsum(sizes), np.concatenate([[0], np.cumsum(flags)])
    return np.asarray(counts[ends] > counts[ends - sizes])


def _next_step(
    unnested: Unnested, columns: Sequence[str], eligible: Bools
) -> tuple[str, Bools] | None:
    """The next list to unnest, and the rows in which to do so."""
    rows, done = unnested.rows, dict(unnested.steps)
    arrays = [(name, array) for name in columns for array in rows.columns.get(name, ())]
    paths = [_next_list(name, done) if _has_values(array.type) else None for name, array in arrays]
    path = next(filter(None, paths), None)
    if path is None:
        return None
    free, filled = eligible[unnested.origins], np.zeros(len(rows), bool)
    free[list(rows.faults)] = False
    for _, better in arrays[: paths.index(path)]:
        if not is_list(better.type):
            free &= ~present(better)
    for (_, array), its_path in zip(arrays, paths, strict=True):
        if its_path == path:
            filled |= _filled(array)
    return path, free & filled


def _next_list(column: str, done: dict[str, Int64s]) -> str | None:
    return next((path for path in [*lists_above(column), column] if path not in done), None)


def lists_above(column: str) -> Iterator[str]:
    """The lists that a column is in, outermost first: ``a[].`` and ``a[].b[].``."""
    path = ""
    for name in column.split(EACH)[:-1]:
        yield (path := path + name + EACH)


def _has_values(kind: pa.DataType) -> bool:
    """Whether this is a list, of any depth, of single values."""
    return is_list(kind) and (_has_values(kind.value_type) or not kind.value_type.num_fields)


def _filled(array: pa.Array) -> Bools:
    return any_in(array, _filled(array.flatten())) if is_list(array.type) else present(array)


def _unnest_list(unnested: Unnested, path: str, chosen: Bools) -> Unnested:
    rows = unnested.rows
    fields = [(name, array) for name, arrays in rows.columns.items() for array in arrays]
    inside = [
        is_list(array.type) and (name.startswith(path) if path.endswith(EACH) else name == path)
        for name, array in fields
    ]
    copies = np.where(chosen, list_sizes(fields[inside.index(True)][1]), 1)
    around = [array for (_, array), is_in in zip(fields, inside, strict=True) if not is_in]
    if excess := _excess(unnested.origins, copies, around):
        # The input's row is refused as a whole, so only its first row stays, to bear the fault.
        firsts = np.searchsorted(unnested.origins, list(excess))
        refused = np.isin(unnested.origins, list(excess))
        chosen, copies[refused], copies[firsts] = chosen & ~refused, 0, 1
        faults = dict(zip(firsts.tolist(), excess.values(), strict=True))
        rows = replace(rows, faults={**rows.faults, **faults})
    parents = np.repeat(np.arange(len(rows)), copies)
    index = np.arange(len(parents)) - (np.cumsum(copies) - copies)[parents]
    index[~chosen[parents]] = -1
    repeated = from_numpy(parents)
    arrays = [
        _entries(array, parents, index) if is_in else taken(array, repeated)
        for (_, array), is_in in zip(fields, inside, strict=True)
    ]
    table = pa.Table.from_arrays(arrays, [name for name, _ in fields])
    steps = (*((name, outer[parents]) for name, outer in unnested.steps), (path, index))
    return Unnested(rows.take(parents, table), unnested.origins[parents], steps)


def _excess(origins: Int64s, copies: Int64s, around: list[pa.Array]) -> dict[int, Fault]:
    """The input's rows that would grow beyond the limits."""
    size = sum(map(text_sizes, around), np.zeros(len(origins), np.int64))
    grown = np.where((size > _USUAL_BYTES) & (copies > 1), size * copies, 0)
    too_long = np.flatnonzero(np.bincount(origins, grown) > MAX_ROW_BYTES)
    too_many = np.flatnonzero(np.bincount(origins, copies) > MAX_ELEMENTS)
    return dict.fromkeys(too_long.tolist(), _TOO_LONG) | dict.fromkeys(too_many.tolist(), _TOO_MANY)


def _entries(lists: pa.Array, parents: Int64s, index: Int64s) -> pa.Array:
    """Entry ``index[i]`` of list ``parents[i]``, or null where there is none."""
    sizes, values = list_sizes(lists), lists.flatten()
    valid = (index >= 0) & (index < sizes[parents])
    if len(values) == len(parents) and valid.all():
        return values
    return taken(values, from_numpy((np.cumsum(sizes) - sizes)[parents] + index, valid))
