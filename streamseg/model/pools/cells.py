"""The sparse users-by-categories table that everything in the model is computed from."""

from typing import NamedTuple

from streamseg.columnar.arrays import Floats, Int32s, Int64s

# Columns of `Cells.sums`.
NLL = 0
ENTROPY = 1
EXPECTED = 2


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
    """(cells, width): sums over the cell's observations of what the pool said of each.

    The ``category`` pool needs none, since its scores follow from the counts. ``choice`` has
    ``NLL`` and ``ENTROPY``. ``item`` has these and, from ``EXPECTED`` on, each label's probability.
    """
