"""Ids for a new model's segments, such that segment 2 stays the same people."""

from collections.abc import Sequence

import numpy as np

from streamseg.columnar.arrays import Floats, Int16s, Int64s

_IDS = 2**15
"""Ids are stored in 16 signed bits."""
_SAME_PEOPLE = 0.1
"""Under ``auto``, a segment inherits an id only if this share of its known users held that id."""


def name_segments(
    cluster: Int64s, count: int, held: Int16s, old: Sequence[int], next_id: int, *, fixed: bool
) -> tuple[Int64s, int]:
    """(count,): each cluster's id; and the next new one. ``old`` are the last model's ids.

    A first model and a ``fixed`` number of segments keep to the ids below ``count``.
    """
    if not old:
        return np.arange(count), count
    if fixed:
        return inherit_ids(cluster, count, held, np.arange(count)), max(next_id, count)
    ids = inherit_ids(cluster, count, held, np.array(old))
    known = np.bincount(cluster[held >= 0], minlength=count)
    stayed = np.bincount(cluster[held == ids[cluster]], minlength=count)
    return issue_ids(np.where(stayed >= _SAME_PEOPLE * known, ids, -1), next_id)


def inherit_ids(cluster: Int64s, count: int, held: Int16s, offered: Int64s) -> Int64s:
    """(count,): the id among ``offered`` for each cluster, so that most users keep theirs.

    ``cluster`` and ``held`` (users,) are each user's new cluster and old id. Where they leave a
    choice, ids follow the clusters' order. Clusters left without an id get -1.
    """
    size = max(count, len(offered))
    overlap = np.zeros((size, size))
    for column, segment in enumerate(offered):
        overlap[:count, column] = np.bincount(cluster[held == segment], minlength=count)
    order = np.arange(size)
    columns = best_assignment(overlap - (order[:, None] - order) ** 2 / (2 * size**3))[:count]
    return np.append(offered, -1)[np.minimum(columns, len(offered))]


def issue_ids(ids: Int64s, next_id: int) -> tuple[Int64s, int]:
    """Replace each -1 by an id that no earlier segment had, and say which comes next."""
    ids = ids.copy()
    for index in np.flatnonzero(ids < 0):
        while next_id in ids:
            next_id = (next_id + 1) % _IDS
        ids[index], next_id = next_id, (next_id + 1) % _IDS
    return ids, next_id


def best_assignment(gain: Floats) -> Int64s:
    """The column of each row of a square matrix that maximizes the total."""
    favourites: Int64s = gain.argmax(axis=1)
    if len(set(favourites.tolist())) == len(gain):
        return favourites
    # This import takes about 0.3 s, and segments that stay as they were never need it.
    from scipy.optimize import linear_sum_assignment

    columns: Int64s = linear_sum_assignment(gain, maximize=True)[1]
    return columns
