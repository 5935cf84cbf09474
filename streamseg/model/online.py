"""The kernels that run with every event: online mini-batch k-means, and out-of-sample counts.

A centroid is the weighted mean of its members' latest positions. A user who is placed again is
taken out first, so each counts once however many events they have. Forgetting is done by giving
each mini-batch a slightly higher weight than the one before.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamseg.columnar.arrays import Bytes, Float32s, Floats, Int16s, Int32s, Int64s
from streamseg.columnar.jit import brief_kernel, inlined, kernel, prefetch
from streamseg.model.cells import Cells
from streamseg.model.foldin import Lens, fold_in, log_odds
from streamseg.model.kmeans import SAME_POINT
from streamseg.model.sample import UNASSIGNED

# Entries of `LiveArrays.clock`.
WEIGHT = 0  # of a user placed now
BATCH = 1  # users in this mini-batch so far
BATCH_SIZE = 2
FARTHEST = 3  # the user in this mini-batch who is farthest from their centroid
FARTHEST_DISTANCE = 4
SHARED = 5  # whether other shards move the centroids too

LARGEST_BATCH = 256
_HALF_LIFE = 4.0
"""A user's weight halves while so many times the population is placed."""
_RESCALE_AT = 2.0**60
_FORGOTTEN = 1e-6
"""A centroid whose members weigh less than this share of one fresh user stays where it is."""
_MARGIN = 0.12
"""To leave a segment, a user must pass the boundary by half this share of the centroids' gap."""
_MARGIN_ODDS = 0.6
"""The same for latent classes, in nats."""
_CELLS_AN_EVENT = 32
"""A user with more cells is placed every few events, so that an event's cost stays bounded."""
_CREDIT_PRIOR = 10.0


class LiveArrays(NamedTuple):
    """Segments are numbered by their place in ``ids``, except in ``segment``."""

    segment: Int16s
    """(users,): ids, or ``UNASSIGNED``."""
    placed: Float32s
    """(users, rank + 1): the position and then the weight with which each is in ``sums``."""
    deferred: Bytes
    """(users,): events since a user with many cells was last placed."""
    ids: Int16s
    index: Int16s
    """The inverse of ``ids``."""
    members: Int64s
    centroids: Floats
    """(segments, rank)"""
    sums: Floats
    """(2, segments, rank + 1): weighted positions and weights, of this shard and of the others."""
    clock: Floats
    credited: Floats
    """(categories, segments, labels)"""
    rates: Floats
    """(model's categories + 1, labels): the pool's, and last the ones for a new category."""
    lens: Lens
    """To positions or, if ``refined``, to log-odds."""
    prior: Floats
    refined: bool
    work: Floats


@inlined
def warm(live: LiveArrays, user: Any) -> None:
    """Start loading what ``place`` will need of a user."""
    prefetch(live.segment, user)
    prefetch(live.placed, user)


@inlined
def credit(live: LiveArrays, user: Any, category: Any, label: Any) -> float:
    """Count an observation for the segment that its user held before it, and return its surprise.

    The surprise is under that segment's counts so far, or under the pool for a user without one.
    """
    row = live.lens.row[category]
    rate = live.rates[row if row >= 0 else len(live.rates) - 1, label]
    if live.segment[user] != UNASSIGNED:
        index, total = live.index[live.segment[user]], _CREDIT_PRIOR
        for other in range(live.lens.labels):
            total += live.credited[category, index, other]
        rate = (live.credited[category, index, label] + _CREDIT_PRIOR * rate) / total
        live.credited[category, index, label] += 1
    return -math.log(rate)


@inlined
def place(live: LiveArrays, cells: Cells, user: Any) -> None:
    """After an event: fold the user in, assign them, and step when a mini-batch is full."""
    if cells.size[user] > _CELLS_AN_EVENT and live.segment[user] != UNASSIGNED:
        if live.deferred[user] < min(cells.size[user] // _CELLS_AN_EVENT, 255):
            live.deferred[user] += 1
            return
        live.deferred[user] = 0
    _assign(live, cells, user)
    if live.clock[BATCH] >= live.clock[BATCH_SIZE]:
        _step(live)


@kernel
def place_all(live: LiveArrays, cells: Cells, users: Int32s) -> None:
    """Assign ``users`` under the centroids as they stand. One without cells loses the segment."""
    for user in users:
        if cells.size[user] > 0:
            _assign(live, cells, user)
        else:
            _leave(live, user)


@kernel
def remove_all(live: LiveArrays, users: Int32s) -> None:
    for user in users:
        _leave(live, user)


@brief_kernel
def confidences(
    lens: Lens, prior: Floats, cells: Cells, users: Int32s, held: Int16s, work: Floats, out: Floats
) -> None:
    """The posterior probability of the class that each of ``users`` holds; NaN for none."""
    for entry in range(len(users)):
        out[entry] = np.nan
        if held[entry] >= 0:
            log_odds(lens, prior, cells, users[entry], work)
            total = 1.0
            for index in range(len(prior)):
                if index != held[entry]:
                    total += math.exp(min(work[0, index] - work[0, held[entry]], 700.0))
            out[entry] = 1 / total


@inlined
def _assign(live: LiveArrays, cells: Cells, user: Any) -> None:
    held = live.index[live.segment[user]] if live.segment[user] != UNASSIGNED else -1
    if live.refined:
        log_odds(live.lens, live.prior, cells, user, live.work)
        index = _likeliest(live, held)
    else:
        fold_in(live.lens, cells, user, live.work)
        index = _nearest(live, user, held)
        _move(live, user, held, index)
    if index != held:
        live.segment[user] = live.ids[index]
        live.members[index] += 1
        if held >= 0:
            live.members[held] -= 1


@inlined
def _likeliest(live: LiveArrays, held: Any) -> Any:
    if held >= 0:
        live.work[0, held] += _MARGIN_ODDS
    best = 0
    for index in range(1, len(live.ids)):
        best = index if live.work[0, index] > live.work[0, best] else best
    return best


@inlined
def _nearest(live: LiveArrays, user: Any, held: Any) -> Any:
    """The segment for the position in ``work[0]``."""
    rank = live.centroids.shape[1]
    best, least, own = 0, np.inf, np.inf
    for index in range(len(live.ids)):
        square = 0.0
        for axis in range(rank):
            square += (live.work[0, axis] - live.centroids[index, axis]) ** 2
        own = square if index == held else own
        best = index if square < least else best
        least = min(square, least)
    if least > live.clock[FARTHEST_DISTANCE]:
        live.clock[FARTHEST], live.clock[FARTHEST_DISTANCE] = user, least
    if held >= 0 and best != held:
        gap = 0.0
        for axis in range(rank):
            gap += (live.centroids[best, axis] - live.centroids[held, axis]) ** 2
        if own - least < _MARGIN * gap:
            return held
    return best


@inlined
def _move(live: LiveArrays, user: Any, held: Any, index: Any) -> None:
    """Replace a user's old position in ``sums`` by the one in ``work[0]``."""
    rank = live.centroids.shape[1]
    if held >= 0:
        _weigh(live, user, held, -1.0)
    # Only a user's first event in a mini-batch counts, so a bot cannot age everybody else.
    weight = np.float32(live.clock[WEIGHT])
    live.clock[BATCH] += live.placed[user, rank] != weight
    for axis in range(rank):
        live.placed[user, axis] = live.work[0, axis]
    live.placed[user, rank] = weight
    _weigh(live, user, index, 1.0)


@inlined
def _weigh(live: LiveArrays, user: Any, index: Any, sign: float) -> None:
    rank = live.centroids.shape[1]
    weight = sign * live.placed[user, rank]
    for axis in range(rank):
        live.sums[0, index, axis] += weight * live.placed[user, axis]
    live.sums[0, index, rank] += weight


@kernel
def _leave(live: LiveArrays, user: Any) -> None:
    if live.segment[user] != UNASSIGNED:
        index = live.index[live.segment[user]]
        _weigh(live, user, index, -1.0)
        live.members[index] -= 1
    live.segment[user], live.deferred[user] = UNASSIGNED, 0
    for axis in range(live.placed.shape[1]):
        live.placed[user, axis] = 0.0
    if live.clock[FARTHEST] == user:
        live.clock[FARTHEST_DISTANCE] = 0.0


@kernel
def _step(live: LiveArrays) -> None:
    """End a mini-batch: move the centroids, re-seed a dead one, and start the next."""
    rank, clock, population = live.centroids.shape[1], live.clock, 0
    for index in range(len(live.ids)):
        population += live.members[index]
        weight = live.sums[0, index, rank] + live.sums[1, index, rank]
        if weight > _FORGOTTEN * clock[WEIGHT]:
            for axis in range(rank):
                total = live.sums[0, index, axis] + live.sums[1, index, axis]
                live.centroids[index, axis] = total / weight
        elif live.members[index] == 0 and clock[FARTHEST_DISTANCE] > SAME_POINT * 1e6:
            if not clock[SHARED]:
                for axis in range(rank):
                    live.centroids[index, axis] = live.placed[int(clock[FARTHEST]), axis]
                clock[FARTHEST_DISTANCE] = 0.0
    # The least growth is one that single precision can still tell from none.
    growth = 2 ** (clock[BATCH_SIZE] / (_HALF_LIFE * max(population, LARGEST_BATCH)))
    clock[WEIGHT] *= max(growth, 1 + 2.0**-22)
    clock[BATCH] = clock[FARTHEST_DISTANCE] = 0.0
    clock[BATCH_SIZE] = batch_size(population)
    if clock[WEIGHT] > _RESCALE_AT:
        clock[WEIGHT] /= _RESCALE_AT
        for user in range(len(live.placed)):
            live.placed[user, rank] /= _RESCALE_AT
        for shards in range(2):
            for index in range(len(live.ids)):
                for axis in range(rank + 1):
                    live.sums[shards, index, axis] /= _RESCALE_AT


@inlined
def batch_size(population: int) -> int:
    """Distinct users in a mini-batch: few enough that a small population can fill one."""
    return min(max(population // 4, 2), LARGEST_BATCH)
