"""The sparse users-by-categories table that everything in the model is computed from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamseg.columnar.arrays import Floats, Int32s, Int64s


class Cells(NamedTuple):
    """One cell for each (user, category) with an observation.

    User ``u`` has the rows ``start[u]`` to ``start[u] + size[u]``, in rising order of category.
    Live cells have gaps between users and spare room at the end; packed ones have neither.
    """

    start: Int64s
    """(users,)"""
    size: Int32s
    """(users,)"""
    category: Int32s
    """(cells,)"""
    counts: Int32s
    """(cells, labels): observations with each label."""
    sums: Floats
    """(cells, ``Layout.sums``): sums over the cell's observations of what the pool said of each."""

    @classmethod
    def concat(cls, parts: Sequence["Cells"]) -> "Cells":
        """Packed tables, laid end to end."""
        joined = cls._make(np.concatenate(column) for column in zip(*parts, strict=True))
        return joined._replace(start=starts(joined.size))

    def packed(self, users: Int32s | Int64s) -> "Cells":
        """A copy of these users' cells, with no gaps."""
        size = self.size[users]
        rows = rows_from(self.start[users], size)
        counts, sums = self.counts.take(rows, axis=0), self.sums.take(rows, axis=0)
        return Cells(starts(size), size, self.category[rows], counts, sums)


class Kept(NamedTuple):
    """The old ids of what a selection kept, in rising order. Their positions are the new ids."""

    users: Int32s
    items: Int64s
    categories: Int64s
    labels: Int64s


def starts(size: Int32s | Int64s) -> Int64s:
    """Where runs of these sizes start, if they lie end to end."""
    return np.cumsum(size, dtype=np.int64) - size


def rows_from(start: Int64s, size: Int32s | Int64s) -> Int64s:
    """All the rows of these runs."""
    rows: Int64s = np.repeat(start - starts(size), size) + np.arange(size.sum())
    return rows
