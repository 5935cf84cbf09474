"""A folded-in user is a *point*: a position x, with a metric M that says where it is well known.

A user who has seen only books is known along the directions that books load on, and not along the
others. Their squared distance from a centroid c is therefore (x - c)' M (x - c), which up to a
constant is c' M c - 2 c' M x. A point is stored as the row

    M x  (rank entries),  M's lower triangle by rows,  1

so that this distance is a dot product, and the centroid of some points is the position of their
sum. Each M is scaled to the same size, so each user weighs the same.

The coordinates that choices give are *plain*: M is the identity there, and is not stored. They
follow M x in the row, and the row's width tells how many there are.
"""

import math
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Floats
from streamseg.columnar.jit import inlined, kernel


def point_width(rank: int, plain: int = 0) -> int:
    """For ``rank`` coordinates, the last ``plain`` of which have no metric."""
    return rank + (rank - plain) * (rank - plain + 1) // 2 + 1


def positions(points: Floats, rank: int) -> Floats:
    """(points, rank): the position of each point or sum of points; infinite for an empty sum."""
    result = np.full((len(points), rank), np.inf)
    _locate_all(np.ascontiguousarray(points), np.empty(points.shape[1]), result)
    return result


@inlined
def locate(work: Floats, result: Floats, row: int) -> None:
    """Solve for the position of the point in ``work``, which is spoilt, into ``result[row]``."""
    rank = result.shape[1]
    metric = _metric_rank(rank, len(work))
    for axis in range(metric, rank):
        result[row, axis] = work[axis] / work[len(work) - 1]
    for pivot in range(metric):
        for i in range(pivot + 1, metric):
            factor = work[_at(rank, i, pivot)] / work[_at(rank, pivot, pivot)]
            work[i] -= factor * work[pivot]
            for j in range(pivot + 1, i + 1):
                work[_at(rank, i, j)] -= factor * work[_at(rank, j, pivot)]
    for pivot in range(metric - 1, -1, -1):
        for i in range(pivot + 1, metric):
            work[pivot] -= work[_at(rank, i, pivot)] * result[row, i]
        result[row, pivot] = work[pivot] / work[_at(rank, pivot, pivot)]


@inlined
def expand(centroids: Floats, terms: Floats) -> None:
    """Write ``terms`` (centroids, width): a point's dot product with one is c' M c - 2 c' M x."""
    rank = centroids.shape[1]
    metric = _metric_rank(rank, terms.shape[1])
    for index in range(len(centroids)):
        is_empty = rank == 0 or centroids[index, 0] == np.inf
        constant = np.inf if is_empty else 0.0
        for i in range(rank):
            along = 0.0 if is_empty else centroids[index, i]
            terms[index, i] = -2 * along
            if i >= metric:
                constant += along * along
                continue
            for j in range(i):
                terms[index, _at(rank, i, j)] = 0.0 if is_empty else 2 * along * centroids[index, j]
            terms[index, _at(rank, i, i)] = along * along
        terms[index, terms.shape[1] - 1] = constant


@inlined
def gap(point: Floats, centroids: Floats, one: Any, other: Any) -> Any:
    """The squared distance between two centroids, in a point's metric."""
    rank, total = centroids.shape[1], 0.0
    metric = _metric_rank(rank, len(point))
    for i in range(metric):
        for j in range(i + 1):
            square = (centroids[one, i] - centroids[other, i]) * point[_at(rank, i, j)]
            total += (1 + (j < i)) * square * (centroids[one, j] - centroids[other, j])
    for i in range(metric, rank):
        total += (centroids[one, i] - centroids[other, i]) ** 2 * point[len(point) - 1]
    return total


@inlined
def _metric_rank(rank: int, width: int) -> int:
    return int(math.sqrt(2 * (width - rank - 1)))


@inlined
def _at(rank: int, i: int, j: int) -> int:
    return rank + i * (i + 1) // 2 + j


@kernel
def _locate_all(points: Floats, work: Floats, result: Floats) -> None:
    for row in range(len(points)):
        for entry in range(len(work)):
            work[entry] = points[row, entry]
        if work[len(work) - 1] > 0:
            locate(work, result, row)
