"""A state frozen at one moment, without being copied.

Freezing keeps views of the live arrays. The writer goes on changing them, but first has
the old values of those rows set aside. Another thread can therefore read the arrays as they were,
at a cost in memory of only what has changed since: copy-on-write, by row.

An array that is swapped for a new one needs no notice, since the frozen state keeps the old one.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamseg.columnar.arrays import Arrays, Int64s, lineage, runs, with_room
from streamseg.storage.bundle import Bundle, Pieces

Rows = NDArray[np.integer]

_PIECE = 1 << 16
"""Rows that are read at a time. Such a piece takes a few MB, and the GIL for under 1 ms."""


class Column(NamedTuple):
    """One array of a state, and how it changes."""

    array: NDArray[Any]
    axis: str | None = None
    """What it has a row for, such as users. With none, rows are only ever appended."""
    sizes: str | None = None
    """If each entry of the axis has a run of rows, the name of the column with their lengths."""
    starts: Int64s | None = None
    """Where those runs start. They are saved one after the other, with no gaps."""


class Frozen:
    """A state as it was when this was made, for any thread to read."""

    def __init__(self, meta: dict[str, Any], columns: dict[str, Column]) -> None:
        self.meta, self.columns = meta, columns
        self.lineages = {name: lineage(column.array) for name, column in columns.items()}
        by_axis: dict[tuple[str, str | None], Arrays] = {}
        for name, (array, axis, sizes, starts) in columns.items():
            if axis is not None:
                by_axis.setdefault((axis, sizes), {})[name] = array
                if starts is not None:
                    by_axis.setdefault((axis, None), {})[f"{sizes}/starts"] = starts
        self._old = {key: _OldRows(arrays) for key, arrays in by_axis.items()}

    def preserve(self, axis: str, rows: Rows) -> None:
        """Set these rows aside, unless that has been done."""
        if entries := self._old.get((axis, None)):
            rows = entries.keep(rows)
            for (owner, sizes), old in self._old.items():
                if owner == axis and sizes is not None:
                    old.keep(self._runs(axis, sizes, rows))

    def preserve_column(self, name: str, rows: Rows) -> None:
        """As ``preserve``, where no other column is about to change."""
        _, axis, sizes, _ = self.columns[name]
        assert axis is not None
        rows = rows[rows < self.shape(name)[0]]
        self._old[axis, sizes].keep(rows if sizes is None else self._runs(axis, sizes, rows))

    def shape(self, name: str) -> list[int]:
        """Of a column, with a run of rows counted as one."""
        array, _, sizes, _ = self.columns[name]
        return [*self.columns[sizes or name].array.shape[:1], *array.shape[1:]]

    def read(self, name: str, rows: Rows | None = None, start: int = 0) -> Pieces:
        """These rows of a column, followed by all from ``start`` on."""
        array, axis, sizes, _ = self.columns[name]
        if axis is None:
            return Pieces.of(array[start:] if start else array)
        stop, old = self.shape(name)[0], self._old[axis, sizes]
        listed = np.zeros(0, np.int32) if rows is None else rows

        def entries() -> Iterator[Rows]:
            yield from (listed[at : at + _PIECE] for at in range(0, len(listed), _PIECE))
            yield from (np.arange(at, min(at + _PIECE, stop)) for at in range(start, stop, _PIECE))

        if sizes is None:
            count = len(listed) + stop - start
            pieces = (old.read(name, some) for some in entries())
        else:
            count = sum(int(self._old[axis, None].read(sizes, some).sum()) for some in entries())
            pieces = (old.read(name, self._runs(axis, sizes, some)) for some in entries())
        return Pieces((count, *array.shape[1:]), array.dtype, pieces)

    def copy(self) -> Bundle:
        """All of it. What is only appended to is shared, since it cannot change."""
        arrays = {
            name: column.array if column.axis is None else self.read(name).joined()
            for name, column in self.columns.items()
        }
        return Bundle(self.meta, arrays)

    def _runs(self, axis: str, sizes: str, rows: Rows) -> Int64s:
        old = self._old[axis, None]
        return runs(old.read(f"{sizes}/starts", rows), old.read(sizes, rows))


class _OldRows:
    """Arrays that share an axis, and the first values of those rows that have changed since."""

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        self._place = np.zeros(max(map(len, arrays.values())), np.int32)  # in `_kept`; 0 for none
        self._kept = {name: array[:0] for name, array in arrays.items() if len(array)}
        self._count = 1

    def keep(self, rows: Rows) -> Rows:
        """Returns those of the rows that had not been kept yet."""
        rows = rows[rows < len(self._place)]
        rows = np.sort(rows[self._place[rows] == 0])
        rows = rows[np.diff(rows, prepend=-1) > 0]
        start, stop = self._count, self._count + len(rows)
        for name in self._kept:
            kept = with_room(self._kept[name], stop)
            self._arrays[name].take(rows, axis=0, out=kept[start:stop], mode="clip")
            self._kept[name] = kept
        self._place[rows], self._count = np.arange(start, stop), stop
        return rows

    def read(self, name: str, rows: Rows) -> NDArray[Any]:
        # A row is kept before it changes. So if it has no place after it was read, it was read in
        # time, and the order of these two lines is all the locking that is needed.
        values = self._arrays[name].take(rows, axis=0)
        places = self._place.take(rows)
        if len(changed := np.flatnonzero(places)):
            values[changed] = self._kept[name].take(places[changed], axis=0)
        return values
