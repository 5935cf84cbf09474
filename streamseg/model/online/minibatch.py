"""Online mini-batch k-means, in which each user weighs once and idle users fade.

A centroid is the position of the weighted sum of its members' latest points. A user who is placed
again is taken out first, so each counts once however many events they have. Forgetting is done by
giving each mini-batch a slightly higher weight than the one before.

The shapes are those of ``AssignerArrays``. Each step takes only the arrays it needs, since the
time to compile a kernel grows with the number that it hands on.
"""

from typing import Any

import numpy as np

from streamseg.columnar.arrays import Float32s, Floats, Int64s
from streamseg.columnar.jit import inlined
from streamseg.model.online.points import gap, locate

# Entries of `clock`.
WEIGHT = 0  # of a user placed now
BATCH = 1  # users in this mini-batch so far
BATCH_SIZE = 2
SHARED = 3  # whether other shards move the centroids too

_LARGEST_BATCH = 256
"""Distinct users in a mini-batch, or a quarter of a population that is too small for that."""
_HALF_LIFE = 4.0
"""A user's weight halves while so many times the population is placed."""
_RESCALE_AT = 2.0**60
_FORGOTTEN = 1e-6
"""A centroid whose members weigh less than this share of one fresh user stays where it is."""
_ELSEWHERE = 1e-10
"""A smaller squared distance may be the rounding of ``placed``."""
_MARGIN = 0.12
"""To leave a segment, a user must pass the boundary by half this share of the centroids' gap."""


@inlined
def nearest(point: Floats, terms: Floats, centroids: Floats, held: Any) -> Any:
    """The segment for a point, scaled or not, whose user is in ``held`` now (or in -1)."""
    best, least, own = 0, np.inf, np.inf
    for index in range(len(terms)):
        cost = 0.0
        for entry in range(terms.shape[1]):
            cost += point[entry] * terms[index, entry]
        own = cost if index == held else own
        best = index if cost < least else best
        least = min(cost, least)
    if held < 0 or best == held:
        return best
    return held if own - least < _MARGIN * gap(point, centroids, best, held) else best


@inlined
def record(point: Floats, placed: Float32s, clock: Floats, user: Any) -> None:
    """Make this the user's point, with the present weight."""
    last = placed.shape[1] - 1
    weight, scale = np.float32(clock[WEIGHT]), 1 / point[last]
    # Only a user's first event in a mini-batch counts, so a bot cannot age everybody else.
    clock[BATCH] += placed[user, last] != weight
    for entry in range(last):
        placed[user, entry] = scale * point[entry]
    placed[user, last] = weight


@inlined
def weigh(placed: Float32s, sums: Floats, user: Any, index: Any, sign: float) -> None:
    """Add a user's point to a segment's sum, or take it out."""
    last = placed.shape[1] - 1
    weight = sign * placed[user, last]
    for entry in range(last):
        sums[0, index, entry] += weight * placed[user, entry]
    sums[0, index, last] += weight


@inlined
def step(sums: Floats, members: Int64s, weight: Any, work: Floats, centroids: Floats) -> int:
    """Move each centroid to its members. Returns a segment that has none, or -1."""
    last, dead = sums.shape[2] - 1, -1
    for index in range(len(members)):
        for entry in range(last + 1):
            work[entry] = sums[0, index, entry] + sums[1, index, entry]
        if work[last] > _FORGOTTEN * weight:
            locate(work, centroids, index)
        elif members[index] == 0:
            dead = index
    return dead


@inlined
def reseed(
    placed: Float32s, user: Any, own: Any, work: Floats, centroids: Floats, dead: int
) -> None:
    """Start a dead segment again at a user, unless their ``own`` centroid is there already."""
    for entry in range(placed.shape[1]):
        work[entry] = placed[user, entry]
    locate(work, centroids, dead)
    square = 0.0
    for axis in range(centroids.shape[1]):
        square += (centroids[dead, axis] - centroids[own, axis]) ** 2
    if square < _ELSEWHERE:
        centroids[dead, 0] = np.inf


@inlined
def next_batch(clock: Floats, members: Int64s, placed: Float32s, sums: Floats) -> None:
    """Raise the weight of those to come, and scale all weights down before they can overflow."""
    population, last = 0, placed.shape[1] - 1
    for index in range(len(members)):
        population += members[index]
    growth = 2 ** (clock[BATCH_SIZE] / (_HALF_LIFE * max(population, _LARGEST_BATCH)))
    # The least growth is one that single precision can still tell from none.
    clock[WEIGHT] *= max(growth, 1 + 2.0**-22)
    clock[BATCH], clock[BATCH_SIZE] = 0, min(max(population // 4, 2), _LARGEST_BATCH)
    if clock[WEIGHT] > _RESCALE_AT:
        clock[WEIGHT] /= _RESCALE_AT
        for user in range(len(placed)):
            placed[user, last] /= _RESCALE_AT
        for index in range(len(members)):
            for entry in range(last + 1):
                sums[0, index, entry] /= _RESCALE_AT
                sums[1, index, entry] /= _RESCALE_AT
