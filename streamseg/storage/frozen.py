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
_Group = tuple[str, str | None, str | None]  # an axis, its runs' sizes, and a column that is alone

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
    alone: bool = False
    """Whether ``preserve_column`` is used on it, which should not keep the others' rows too."""


class Frozen:
    """A state as it was when this was made, for one other thread to read."""

    def __init__(self, meta: dict[str, Any], columns: dict[str, Column]) -> None:
        self.meta, self.columns = meta, columns
        self.lineages = {name: lineage(column.array) for name, column in columns.items()}
        groups: dict[_Group, Arrays] = {}
        for name, (array, axis, sizes, starts, alone) in columns.items():
            if axis is not None:
                groups.setdefault((axis, sizes, name if alone else None), {})[name] = array
                if starts is not None:
                    groups.setdefault((axis, None, None), {})[f"{sizes}/starts"] = starts
        self._groups = {key: _OldRows(arrays) for key, arrays in groups.items()}
        self._old = {name: self._groups[key] for key, arrays in groups.items() for name in arrays}

    def preserve(self, axis: str, rows: Rows) -> None:
        """Set these rows aside, unless that has been done."""
        if together := self._groups.get((axis, None, None)):
            rows = together.keep(rows)
            for (owner, sizes, alone), old in self._groups.items():
                if owner == axis and (sizes or alone):
                    old.keep(self._stored(sizes, rows, unchanged=True))

    def preserve_column(self, name: str, rows: Rows) -> None:
        """As ``preserve``, where no other column is about to change."""
        if sizes := self.columns[name].sizes:
            rows = self._stored(sizes, self._old[sizes].not_kept(rows), unchanged=True)
        self._old[name].keep(rows)

    def shape(self, name: str) -> list[int]:
        """Of a column, with a run of rows counted as one."""
        array, _, sizes, *_ = self.columns[name]
        return [*self.columns[sizes or name].array.shape[:1], *array.shape[1:]]

    def read(self, name: str, rows: Rows | None = None, start: int = 0) -> Pieces:
        """These rows of a column, followed by all from ``start`` on."""
        array, axis, sizes, *_ = self.columns[name]
        if axis is None:
            return Pieces.of(array[start:] if start else array)
        stop, old = self.shape(name)[0], self._old[name]
        listed = np.zeros(0, np.int32) if rows is None else rows

        def entries() -> Iterator[Rows]:
            yield from (listed[at : at + _PIECE] for at in range(0, len(listed), _PIECE))
            yield from (np.arange(at, min(at + _PIECE, stop)) for at in range(start, stop, _PIECE))

        count = len(listed) + stop - start
        if sizes is not None:
            count = sum(int(self._old[sizes].read(sizes, some).sum()) for some in entries())
        pieces = (old.read(name, self._stored(sizes, some)) for some in entries())
        return Pieces((count, *array.shape[1:]), array.dtype, pieces)

    def copy(self) -> Bundle:
        """All of it. What is only appended to is shared, since it cannot change."""
        arrays = {
            name: column.array if column.axis is None else self.read(name).joined()
            for name, column in self.columns.items()
        }
        return Bundle(self.meta, arrays)

    def _stored(self, sizes: str | None, rows: Rows, *, unchanged: bool = False) -> Rows:
        """Where these entries of an axis were in a column's array."""
        if sizes is None:
            return rows
        read = self._old[sizes].read_unchanged if unchanged else self._old[sizes].read
        return runs(read(f"{sizes}/starts", rows), read(sizes, rows))


class _OldRows:
    """Arrays that share an axis, and the first values of those rows that have changed since.

    Only one thread may ``read``. It keeps the large index of what was set aside, since touching
    so much fresh memory would hold the writer up.
    """

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        self._is_kept = np.zeros(max(map(len, arrays.values())), np.bool_)
        self._kept = {name: array[:0] for name, array in arrays.items() if len(array)}
        self._rows, self._count = np.zeros(0, np.int64), 0
        self._places, self._placed = np.zeros(0, np.int32), 0  # in `_kept`, plus one

    def not_kept(self, rows: Rows) -> Rows:
        rows = rows[rows < len(self._is_kept)]
        return rows.compress(~self._is_kept[rows])

    def keep(self, rows: Rows) -> Rows:
        """Returns those of the rows that had not been kept yet."""
        rows = np.sort(self.not_kept(rows))
        rows = rows[np.diff(rows, prepend=-1) > 0]
        start, stop = self._count, self._count + len(rows)
        for name in self._kept:
            kept = with_room(self._kept[name], stop)
            self._arrays[name].take(rows, axis=0, out=kept[start:stop], mode="clip")
            self._kept[name] = kept
        self._rows = with_room(self._rows, stop)
        self._rows[start:stop], self._is_kept[rows] = rows, True
        self._count = stop
        return rows

    def read_unchanged(self, name: str, rows: Rows) -> NDArray[Any]:
        return self._arrays[name].take(rows, axis=0)

    def read(self, name: str, rows: Rows) -> NDArray[Any]:
        # A row is counted as kept before it changes. So if it is not after it was read, it was
        # read in time, and the order of these two lines is all the locking that is needed.
        values = self.read_unchanged(name, rows)
        if count := self._count:
            start, self._placed = self._placed, count
            self._places = with_room(self._places, len(self._is_kept))
            self._places[self._rows[start:count]] = np.arange(start, count) + 1
            changed = np.flatnonzero((places := self._places.take(rows)) > 0)
            values[changed] = self._kept[name].take(places[changed] - 1, axis=0)
        return values
