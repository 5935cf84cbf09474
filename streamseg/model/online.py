"""The kernels that run with every event: online mini-batch k-means, and out-of-sample counts.

A centroid is the position of the weighted sum of its members' latest points. A user who is placed
again is taken out first, so each counts once however many events they have. Forgetting is done by
giving each mini-batch a slightly higher weight than the one before.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamseg.columnar.arrays import Bytes, Float32s, Floats, Int16s, Int32s, Int64s
from streamseg.columnar.jit import brief_kernel, inlined, kernel, prefetch
from streamseg.model.cells import Cells
from streamseg.model.foldin import Lens, fold_in
from streamseg.model.points import expand, gap, locate
from streamseg.model.sample import UNASSIGNED

# Entries of `LiveArrays.clock`.
WEIGHT = 0  # of a user placed now
BATCH = 1  # users in this mini-batch so far
BATCH_SIZE = 2
SHARED = 3  # whether other shards move the centroids too

LARGEST_BATCH = 256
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
    """(users, width): each one's point in ``sums``, with its weight there in place of the 1."""
    deferred: Bytes
    """(users,): events since a user with many cells was last placed."""
    ids: Int16s
    index: Int16s
    """The inverse of ``ids``."""
    members: Int64s
    centroids: Floats
    """(segments, rank)"""
    terms: Floats
    """(segments, width): the centroids, expanded."""
    sums: Floats
    """(2, segments, width): weighted sums of this shard's points, and of the other shards'."""
    clock: Floats
    credited: Floats
    """(categories, segments, labels)"""
    rates: Floats
    """(model's categories + 1, labels): the pool's, and last the ones for a new category."""
    lens: Lens
    """To points or, if ``refined``, to log-odds."""
    refined: bool
    work: Floats
    """Scratch for one point, or one user's log-odds."""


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
        _step(live, user)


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
def confidences(lens: Lens, cells: Cells, users: Int32s, held: Int16s, out: Floats) -> None:
    """The posterior probability of the class that each of ``users`` holds; NaN for none.

    ``out`` has an entry for each user, and after those one for each class as scratch.
    """
    odds = out[len(users) :]
    for entry in range(len(users)):
        out[entry] = np.nan
        if held[entry] >= 0:
            fold_in(lens, cells, users[entry], odds)
            total = 1.0
            for index in range(len(odds)):
                if index != held[entry]:
                    total += math.exp(min(odds[index] - odds[held[entry]], 700.0))
            out[entry] = 1 / total


@inlined
def _assign(live: LiveArrays, cells: Cells, user: Any) -> None:
    held = live.index[live.segment[user]] if live.segment[user] != UNASSIGNED else -1
    fold_in(live.lens, cells, user, live.work)
    if live.refined:
        index = _likeliest(live, held)
    else:
        index = _nearest(live, held)
        _move(live, user, held, index)
    if index != held:
        live.segment[user] = live.ids[index]
        live.members[index] += 1
        if held >= 0:
            live.members[held] -= 1


@inlined
def _likeliest(live: LiveArrays, held: Any) -> Any:
    """The segment for the log-odds in ``work``."""
    if held >= 0:
        live.work[held] += _MARGIN_ODDS
    best = 0
    for index in range(1, len(live.ids)):
        best = index if live.work[index] > live.work[best] else best
    return best


@inlined
def _nearest(live: LiveArrays, held: Any) -> Any:
    """The segment for the point in ``work``, which need not be scaled yet."""
    best, least, own = 0, np.inf, np.inf
    for index in range(len(live.ids)):
        cost = 0.0
        for entry in range(live.terms.shape[1]):
            cost += live.work[entry] * live.terms[index, entry]
        own = cost if index == held else own
        best = index if cost < least else best
        least = min(cost, least)
    if held < 0 or best == held:
        return best
    return held if own - least < _MARGIN * gap(live.work, live.centroids, best, held) else best


@inlined
def _move(live: LiveArrays, user: Any, held: Any, index: Any) -> None:
    """Replace a user's old point in ``sums`` by the one in ``work``."""
    last = live.placed.shape[1] - 1
    if held >= 0:
        _weigh(live, user, held, -1.0)
    # Only a user's first event in a mini-batch counts, so a bot cannot age everybody else.
    weight, scale = np.float32(live.clock[WEIGHT]), 1 / live.work[last]
    live.clock[BATCH] += live.placed[user, last] != weight
    for entry in range(last):
        live.placed[user, entry] = scale * live.work[entry]
    live.placed[user, last] = weight
    _weigh(live, user, index, 1.0)


@inlined
def _weigh(live: LiveArrays, user: Any, index: Any, sign: float) -> None:
    last = live.placed.shape[1] - 1
    weight = sign * live.placed[user, last]
    for entry in range(last):
        live.sums[0, index, entry] += weight * live.placed[user, entry]
    live.sums[0, index, last] += weight


@inlined
def _leave(live: LiveArrays, user: Any) -> None:
    if live.segment[user] != UNASSIGNED:
        index = live.index[live.segment[user]]
        _weigh(live, user, index, -1.0)
        live.members[index] -= 1
    live.segment[user], live.deferred[user] = UNASSIGNED, 0
    for entry in range(live.placed.shape[1]):
        live.placed[user, entry] = 0.0


@inlined
def _step(live: LiveArrays, latest: Any) -> None:
    """End a mini-batch: move the centroids, re-seed a dead one, and start the next."""
    last, clock = live.placed.shape[1] - 1, live.clock
    population, dead = 0, -1
    for index in range(len(live.ids)):
        population += live.members[index]
        for entry in range(last + 1):
            live.work[entry] = live.sums[0, index, entry] + live.sums[1, index, entry]
        if live.work[last] > _FORGOTTEN * clock[WEIGHT]:
            locate(live.work, live.centroids, index)
        elif live.members[index] == 0:
            dead = index
    if dead >= 0 and not clock[SHARED]:
        _reseed(live, dead, latest)
    expand(live.centroids, live.terms)
    # The least growth is one that single precision can still tell from none.
    growth = 2 ** (clock[BATCH_SIZE] / (_HALF_LIFE * max(population, LARGEST_BATCH)))
    clock[WEIGHT] *= max(growth, 1 + 2.0**-22)
    clock[BATCH], clock[BATCH_SIZE] = 0, min(max(population // 4, 2), LARGEST_BATCH)
    if clock[WEIGHT] > _RESCALE_AT:
        _rescale(live)


@inlined
def _reseed(live: LiveArrays, dead: int, user: Any) -> None:
    """Start a segment again at a user, unless their own centroid is there already."""
    for entry in range(live.placed.shape[1]):
        live.work[entry] = live.placed[user, entry]
    locate(live.work, live.centroids, dead)
    own, square = live.index[live.segment[user]], 0.0
    for axis in range(live.centroids.shape[1]):
        square += (live.centroids[dead, axis] - live.centroids[own, axis]) ** 2
    if square < _ELSEWHERE:
        for axis in range(live.centroids.shape[1]):
            live.centroids[dead, axis] = np.inf


@inlined
def _rescale(live: LiveArrays) -> None:
    last = live.placed.shape[1] - 1
    live.clock[WEIGHT] /= _RESCALE_AT
    for user in range(len(live.placed)):
        live.placed[user, last] /= _RESCALE_AT
    for shards in range(2):
        for index in range(len(live.ids)):
            for entry in range(last + 1):
                live.sums[shards, index, entry] /= _RESCALE_AT
