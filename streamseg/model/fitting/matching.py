"""Ids for a new model's segments, such that segment 2 stays the same people."""

import numpy as np

from streamseg.columnar.arrays import Floats, Int16s, Int64s

_IDS = 2**15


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
