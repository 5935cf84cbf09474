"""k-means for snapshots, on points that each have their own metric."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.columnar.jit import kernel
from streamseg.model.online.points import expand, locate, positions

SAME_POINT = 1e-13
"""A squared distance below this is rounding."""

_TRIAL_POINTS = 3_000
"""Restarts compete on this many points, and only the winner sees them all."""
_ITERATIONS = 100
"""A bound that Lloyd's algorithm seldom reaches before it has settled."""
_SETTLED = 2_000
"""Lloyd's algorithm stops when fewer than one point in so many changes its cluster."""
_CLEARLY_BETTER = 1.05
"""A fresh start must explain so many times the variance, to be worth moving users for."""


class Cloud(NamedTuple):
    """Points in random order."""

    points: Floats
    """(points, width)"""
    positions: Floats
    """(points, rank)"""
    norms: Floats
    """(points,): x' M x, the part of a squared distance that no centroid changes."""

    @classmethod
    def of(cls, points: Floats, rank: int) -> "Cloud":
        where = positions(points, rank)
        return cls(points, where, np.einsum("pr,pr->p", where, points[:, :rank]))

    @property
    def variance(self) -> float:
        """The mean squared distance from the centroid of all."""
        total = self.points.sum(axis=0, keepdims=True)
        center, count = positions(total, self.positions.shape[1])[0], len(self.norms)
        return float(self.norms.sum() - center @ total[0, : len(center)]) / count

    def head(self, count: int) -> "Cloud":
        return Cloud._make(column[:count] for column in self)

    def centroids(self, cluster: Int64s, count: int) -> Floats:
        """(count, rank); infinite for a cluster without points. A point in -1 is in none."""
        sums = [np.bincount(cluster + 1, column, count + 1)[1:] for column in self.points.T]
        return positions(np.transpose(sums), self.positions.shape[1])


@dataclass(frozen=True)
class Clusters:
    centroids: Floats
    """(clusters, rank); infinite for a cluster without points."""
    cluster: Int64s
    """(points,)"""
    distance: Floats
    """(points,): squared, from the point's centroid."""

    @property
    def inertia(self) -> float:
        return float(self.distance.sum())


def kmeans(
    cloud: Cloud,
    count: int,
    random: np.random.Generator,
    *,
    restarts: int = 10,
    start: Floats | None = None,
) -> Clusters:
    """The best of several starts. ``start`` is carried on from, unless that is clearly worse."""
    few = cloud.head(max(_TRIAL_POINTS, 100 * count))
    trials = (lloyd(few, seed(few, count, random)) for _ in range(restarts))
    fresh = min(trials, key=lambda trial: trial.inertia).centroids
    if start is not None:
        warm = lloyd(cloud, seed(cloud, count, random, start))
        total, rival = cloud.variance * len(cloud.norms), lloyd(cloud, fresh, iterations=1)
        if total - rival.inertia <= _CLEARLY_BETTER * (total - warm.inertia):
            return warm
    return lloyd(cloud, fresh)


def seed(
    cloud: Cloud, count: int, random: np.random.Generator, start: Floats | None = None
) -> Floats:
    """Complete ``start`` to ``count`` centroids by greedy k-means++, as far as points differ."""
    where = cloud.positions
    chosen = where[[random.integers(len(where))]] if start is None else start[:count]
    centroids = np.full((count, where.shape[1]), np.inf)
    centroids[: len(chosen)] = chosen
    distance = lloyd(cloud, chosen, iterations=0).distance
    for index in range(len(chosen), count):
        mass = np.cumsum(distance * (distance > SAME_POINT))
        if mass[-1] == 0:
            break
        drawn = np.searchsorted(mass, (1 - random.random(2 + int(np.log(count)))) * mass[-1])
        outcomes = [np.minimum(distance, lloyd(cloud, where[[one]], 0).distance) for one in drawn]
        best = int(np.argmin([outcome.sum() for outcome in outcomes]))
        centroids[index], distance = where[drawn[best]], outcomes[best]
    return centroids


def lloyd(cloud: Cloud, centroids: Floats, iterations: int = _ITERATIONS) -> Clusters:
    """Assign points, then move ``centroids`` and reassign until little changes."""
    size, width = cloud.points.shape
    result = Clusters(centroids.copy(), np.full(size, -1), np.empty(size))
    work = np.empty((2, len(centroids), width))
    _iterate(cloud, result.centroids, iterations, work, result.cluster, result.distance)
    return result


@kernel
def _iterate(
    cloud: Cloud,
    centroids: Floats,
    iterations: int,
    work: Floats,
    cluster: Int64s,
    distance: Floats,
) -> None:
    points, terms, sums = cloud.points, work[0], work[1]
    width = points.shape[1]
    for iteration in range(iterations + 1):
        expand(centroids, terms)
        for index in range(len(centroids)):
            for entry in range(width):
                sums[index, entry] = 0.0
        changed = 0
        for point in range(len(points)):
            best, least = 0, np.inf
            for index in range(len(centroids)):
                cost = 0.0
                for entry in range(width):
                    cost += points[point, entry] * terms[index, entry]
                best = index if cost < least else best
                least = min(cost, least)
            changed += cluster[point] != best
            cluster[point], distance[point] = best, cloud.norms[point] + least
            for entry in range(width):
                sums[best, entry] += points[point, entry]
        is_last = iteration == iterations or changed * _SETTLED < len(points)
        for index in range(len(centroids)):
            if sums[index, width - 1] > 0 and not is_last:
                locate(sums[index], centroids, index)
            elif sums[index, width - 1] == 0 and is_last:
                for axis in range(centroids.shape[1]):
                    centroids[index, axis] = np.inf
        if is_last:
            return
