"""The sparse users-by-categories table that everything in the model is computed from."""

from typing import NamedTuple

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
