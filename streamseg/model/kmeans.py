"""k-means for snapshots. Importing scikit-learn's would take longer than most replays do."""

from dataclasses import dataclass

import numpy as np

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.columnar.jit import kernel

SAME_POINT = 1e-18
"""A squared distance below this is rounding."""

_TRIAL_POINTS = 4_000
"""Restarts compete on this many points, and only the winner sees them all."""
_ITERATIONS = 100
_SETTLED = 2_000
"""Lloyd's algorithm stops when fewer than one point in so many changes its cluster."""
_CLEARLY_BETTER = 0.97
"""A fresh start must cut the inertia to this share, to be worth moving users for."""


@dataclass(frozen=True)
class Clusters:
    centroids: Floats
    """(clusters, rank); infinite for a cluster without points."""
    cluster: Int64s
    """(points,)"""
    inertia: float


def kmeans(
    points: Floats,
    count: int,
    random: np.random.Generator,
    *,
    restarts: int = 10,
    start: Floats | None = None,
) -> Clusters:
    """Cluster ``points`` (points, rank), which are in random order.

    The centroids in ``start`` are carried on from, unless a fresh start is clearly better.
    """
    few = points[: max(_TRIAL_POINTS, 100 * count)]
    trials = (lloyd(few, seed(few, count, random)) for _ in range(restarts))
    fresh = min(trials, key=lambda trial: trial.inertia)
    if start is None:
        return lloyd(points, fresh.centroids)
    warm = lloyd(points, seed(few, count, random, start))
    if lloyd(points, fresh.centroids, iterations=1).inertia < _CLEARLY_BETTER * warm.inertia:
        return lloyd(points, fresh.centroids)
    return warm


def seed(
    points: Floats, count: int, random: np.random.Generator, start: Floats | None = None
) -> Floats:
    """Complete ``start`` to ``count`` centroids by greedy k-means++, as far as points differ."""
    chosen = points[[random.integers(len(points))]] if start is None else start[:count]
    centroids = np.full((count, points.shape[1]), np.inf)
    centroids[: len(chosen)] = chosen
    distance = _assign(points, chosen)[1]
    for index in range(len(chosen), count):
        mass = np.cumsum(distance * (distance > SAME_POINT))
        if mass[-1] == 0:
            break
        drawn = np.searchsorted(mass, (1 - random.random(2 + int(np.log(count)))) * mass[-1])
        outcomes = [np.minimum(distance, _assign(points, points[[one]])[1]) for one in drawn]
        best = int(np.argmin([outcome.sum() for outcome in outcomes]))
        centroids[index], distance = points[drawn[best]], outcomes[best]
    return centroids


def lloyd(points: Floats, centroids: Floats, iterations: int = _ITERATIONS) -> Clusters:
    """Move ``centroids`` to their points' means, and reassign, until little changes."""
    centroids = centroids.copy()
    cluster, distance = np.full(len(points), -1), np.empty(len(points))
    sums = np.empty((len(centroids), points.shape[1] + 1))
    _iterate(points, centroids, iterations, sums, cluster, distance)
    centroids[sums[:, -1] == 0] = np.inf
    return Clusters(centroids, cluster, float(distance.sum()))


def means(points: Floats, cluster: Int64s, count: int) -> Floats:
    """(count, rank): the mean of each cluster's points; infinite where it has none."""
    sizes = np.bincount(cluster, minlength=count)[:, None]
    sums = np.transpose([np.bincount(cluster, column, count) for column in points.T])
    return np.ascontiguousarray(np.where(sizes > 0, sums / np.maximum(sizes, 1), np.inf))


def _assign(points: Floats, centroids: Floats) -> tuple[Int64s, Floats]:
    cluster, distance = np.full(len(points), -1), np.empty(len(points))
    sums = np.empty((len(centroids), points.shape[1] + 1))
    _iterate(points, centroids, 0, sums, cluster, distance)
    return cluster, distance


@kernel
def _iterate(
    points: Floats,
    centroids: Floats,
    iterations: int,
    sums: Floats,
    cluster: Int64s,
    distance: Floats,
) -> None:
    """Ends on an assignment. ``sums`` (clusters, rank + 1) has each cluster's size last."""
    rank = points.shape[1]
    for iteration in range(iterations + 1):
        for index in range(len(centroids)):
            for axis in range(rank + 1):
                sums[index, axis] = 0.0
        changed = 0
        for point in range(len(points)):
            best, least = 0, np.inf
            for index in range(len(centroids)):
                square = 0.0
                for axis in range(rank):
                    square += (points[point, axis] - centroids[index, axis]) ** 2
                best = index if square < least else best
                least = min(square, least)
            changed += cluster[point] != best
            cluster[point], distance[point] = best, least
            for axis in range(rank):
                sums[best, axis] += points[point, axis]
            sums[best, rank] += 1
        if iteration == iterations or changed * _SETTLED < len(points):
            return
        for index in range(len(centroids)):
            if sums[index, rank] > 0:
                for axis in range(rank):
                    centroids[index, axis] = sums[index, axis] / sums[index, rank]
