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

_LARGEST_BATCH = 256
"""Distinct users in a mini-batch, or a quarter of a population that is too small for that."""
_HALF_LIFE = 4.0
"""A user's weight halves while so many times the population is placed."""
_LEAST_GROWTH = 1 + 2.0**-22
"""Of the weight, in a mini-batch: what single precision can still tell from none."""
_RESCALE_AT = 2.0**60
"""A weight far enough from the end of single precision for sums of many to fit."""
_DWINDLED = 0.25
"""A centroid holds still once its segment has less than this part of the share that it had at the
snapshot. A few strays could otherwise drag it into another group, whose people would take its id.
"""
_FORGOTTEN = 1e-6
"""It also does if its members weigh less than this share of one fresh user."""
_MARGIN = 0.12
"""To leave a segment, a user must pass the boundary by half this share of the centroids' gap."""
_MARGIN_ODDS = 0.6
"""In nats: the margin under ``--refine``, where users have no points."""


@inlined
def nearest(point: Floats, terms: Floats, centroids: Floats, held: Any) -> Any:
    """The segment for a point, scaled or not, whose user is in ``held`` now (or in -1)."""
    best, least, own, width = 0, np.inf, np.inf, terms.shape[1]
    for index in range(len(terms)):
        cost = 0.0
        for entry in range(width):
            cost += point[entry] * terms[index, entry]
        own = cost if index == held else own
        best = index if cost < least else best
        least = min(cost, least)
    if held < 0 or best == held:
        return best
    return held if own - least < _MARGIN * gap(point[:width], centroids, best, held) else best


@inlined
def follow(work: Floats, terms: Floats, anchors: Floats) -> None:
    """Correct the log-odds in ``work``, after its point, for how far each centroid has moved.

    Around a centroid c, the log-likelihood of a point is about -(x - c)' M (x - c) / 2. The
    correction is that at the centroid now, less that at the centroid of the snapshot.
    """
    width = terms.shape[1]
    for index in range(len(terms)):
        change = 0.0
        for entry in range(width):
            change += work[entry] * (terms[index, entry] - anchors[index, entry])
        work[width + index] -= change / 2


@inlined
def likeliest(
    work: Floats, first: int, centroids: Floats, class_gaps: Floats, ridge: float, held: Any
) -> Any:
    """The segment for the log-odds from ``work[first]`` on, whose user is in ``held`` (or -1).

    Before them is the user's point, if there is one, whose last entry starts from ``ridge``.
    """
    best = 0
    for index in range(1, len(centroids)):
        best = index if work[first + index] > work[first + best] else best
    if held < 0 or best == held:
        return best
    lead = work[first + best] - work[first + held]
    if not first:
        return held if lead < _MARGIN_ODDS else best
    # Half a squared distance is in nats, so this is the margin of `nearest`. It grows with the
    # user's events, where a fixed one would be less than what a single event can say. The ridge
    # draws the centroids of light users together, so the gap between the classes counts too.
    between_classes = (work[first - 1] - ridge) * class_gaps[best, held]
    distance = max(gap(work[:first], centroids, best, held), between_classes)
    return held if lead < _MARGIN * distance / 2 else best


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
def step(sums: Floats, shares: Floats, weight: Any, work: Floats, centroids: Floats) -> None:
    """Move each centroid to its members."""
    last, everyone = sums.shape[2] - 1, 0.0
    for index in range(len(shares)):
        everyone += sums[0, index, last] + sums[1, index, last]
    for index in range(len(shares)):
        for entry in range(last + 1):
            work[entry] = sums[0, index, entry] + sums[1, index, entry]
        if work[last] > max(_FORGOTTEN * weight, _DWINDLED * shares[index] * everyone):
            locate(work[: last + 1], centroids, index)


@inlined
def next_batch(clock: Floats, members: Int64s, placed: Float32s, sums: Floats) -> None:
    """Raise the weight of those to come, and scale all weights down before they can overflow."""
    population, last = 0, placed.shape[1] - 1
    for index in range(len(members)):
        population += members[index]
    growth = 2 ** (clock[BATCH_SIZE] / (_HALF_LIFE * max(population, _LARGEST_BATCH)))
    clock[WEIGHT] *= max(growth, _LEAST_GROWTH)
    clock[BATCH], clock[BATCH_SIZE] = 0, min(max(population // 4, 2), _LARGEST_BATCH)
    if clock[WEIGHT] > _RESCALE_AT:
        clock[WEIGHT] /= _RESCALE_AT
        for user in range(len(placed)):
            placed[user, last] /= _RESCALE_AT
        for index in range(len(members)):
            for entry in range(last + 1):
                sums[0, index, entry] /= _RESCALE_AT
                sums[1, index, entry] /= _RESCALE_AT


def may_rescale(clock: Floats, population: int, events: int) -> bool:
    """Whether so many events could make ``next_batch`` scale every user's weight down."""
    doublings = (events + _LARGEST_BATCH) / (_HALF_LIFE * max(population, _LARGEST_BATCH))
    return bool(doublings + events * np.log2(_LEAST_GROWTH) > np.log2(_RESCALE_AT / clock[WEIGHT]))
