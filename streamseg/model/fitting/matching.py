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
    """The column of each row of a square matrix that maximizes the total: the Hungarian method.

    Importing SciPy's would add about a second to every run.
    """
    size = len(gain)
    row_price, column_price = np.zeros(size), np.zeros(size + 1)
    owner = np.full(size + 1, -1)
    for row in range(size):
        # Grow a tree of shortest paths from a spare last column until it reaches a free one.
        column, owner[size] = size, row
        slack, parent = np.full(size, np.inf), np.full(size, size)
        reached = np.zeros(size + 1, np.bool_)
        while owner[column] >= 0:
            reached[column] = True
            cost = -gain[owner[column]] - row_price[owner[column]] - column_price[:size]
            shorter = ~reached[:size] & (cost < slack)
            slack[shorter], parent[shorter] = cost[shorter], column
            column = int(np.where(reached[:size], np.inf, slack).argmin())
            step = slack[column]
            row_price[owner[reached]] += step
            column_price[reached] -= step
            slack -= step
        while column != size:
            owner[column], column = owner[parent[column]], parent[column]
    return np.argsort(owner[:size])
