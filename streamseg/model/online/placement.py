"""The kernels that run with every event: placing its user, and counting it out of sample."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamseg.columnar.arrays import Bytes, Float32s, Floats, Int16s, Int32s, Int64s
from streamseg.columnar.jit import brief_kernel, inlined, kernel, prefetch
from streamseg.columnar.slots import AHEAD
from streamseg.model.online.foldin import FoldInTables, fold_in
from streamseg.model.online.minibatch import (
    BATCH,
    BATCH_SIZE,
    SHARED,
    WEIGHT,
    nearest,
    next_batch,
    record,
    reseed,
    step,
    weigh,
)
from streamseg.model.online.points import expand
from streamseg.model.pools.cells import Cells
from streamseg.model.sample import UNASSIGNED

_MARGIN_ODDS = 0.6
"""In nats: how much likelier another latent class must be, for a user to leave theirs."""
_CELLS_AN_EVENT = 32
"""A user with more cells is placed every few events, so that an event's cost stays bounded."""
_CREDIT_PRIOR = 10.0


class AssignerArrays(NamedTuple):
    """Segments are numbered by their place in ``ids``, except in ``segment``."""

    segment: Int16s
    """(users,): ids, or ``UNASSIGNED``."""
    placed: Float32s
    """(users, width): each one's point in ``sums``, with its weight there in place of the 1."""
    deferred: Bytes
    """(users,): events since a user with many cells was last placed."""
    ids: Int16s
    index_of: Int16s
    """The inverse of ``ids``."""
    members: Int64s
    centroids: Floats
    """(segments, rank)"""
    terms: Floats
    """(segments, width): the centroids, expanded."""
    sums: Floats
    """(2, segments, width): weighted sums of this shard's points, and of the other shards'."""
    clock: Floats
    """Where the mini-batches stand: see ``minibatch``."""
    credited: Floats
    """(categories, segments, labels)"""
    rates: Floats
    """(model's categories + 1, labels): the pool's, and last the ones for a new category."""
    tables: FoldInTables
    """To points or, if ``refined``, to log-odds."""
    refined: bool
    work: Floats
    """Scratch for one point, or one user's log-odds."""


@inlined
def warm(assigner: AssignerArrays, user: Any) -> None:
    """Start loading what ``place`` will need of a user."""
    prefetch(assigner.segment, user)
    prefetch(assigner.placed, user)
    prefetch(assigner.placed, user + 1)  # a row often ends in the next line


@inlined
def credit(assigner: AssignerArrays, user: Any, category: Any, label: Any) -> float:
    """Count an observation for the segment that its user held before it, and return its surprise.

    The surprise is under that segment's counts so far, or under the pool for a user without one.
    """
    row = assigner.tables.row[category]
    rate = assigner.rates[row if row >= 0 else len(assigner.rates) - 1, label]
    if assigner.segment[user] != UNASSIGNED:
        index, total = assigner.index_of[assigner.segment[user]], _CREDIT_PRIOR
        for other in range(assigner.tables.labels):
            total += assigner.credited[category, index, other]
        rate = (assigner.credited[category, index, label] + _CREDIT_PRIOR * rate) / total
        assigner.credited[category, index, label] += 1
    return -math.log(rate)


@inlined
def place(assigner: AssignerArrays, cells: Cells, user: Any) -> None:
    """After an event: fold the user in, assign them, and step when a mini-batch is full."""
    if cells.size[user] > _CELLS_AN_EVENT and assigner.segment[user] != UNASSIGNED:
        if assigner.deferred[user] < min(cells.size[user] // _CELLS_AN_EVENT, 255):
            assigner.deferred[user] += 1
            return
        assigner.deferred[user] = 0
    _assign(assigner, cells, user)
    if assigner.clock[BATCH] >= assigner.clock[BATCH_SIZE]:
        dead = step(
            assigner.sums,
            assigner.members,
            assigner.clock[WEIGHT],
            assigner.work,
            assigner.centroids,
        )
        if dead >= 0 and not assigner.clock[SHARED]:
            own = assigner.index_of[assigner.segment[user]]
            reseed(assigner.placed, user, own, assigner.work, assigner.centroids, dead)
        expand(assigner.centroids, assigner.terms)
        next_batch(assigner.clock, assigner.members, assigner.placed, assigner.sums)


@kernel
def place_all(assigner: AssignerArrays, cells: Cells, users: Int32s) -> None:
    """Assign those of ``users`` who have cells, under the centroids as they stand."""
    for at, user in enumerate(users):
        later = cells.start[users[min(at + AHEAD, len(users) - 1)]]
        prefetch(cells.category, later)
        prefetch(cells.counts, later)
        prefetch(cells.sums, later)
        if cells.size[user] > 0:
            _assign(assigner, cells, user)


@kernel
def remove_all(assigner: AssignerArrays, users: Int32s) -> None:
    """Leave ``users`` without a segment, and without a trace in any centroid."""
    for user in users:
        if assigner.segment[user] != UNASSIGNED:
            index = assigner.index_of[assigner.segment[user]]
            weigh(assigner.placed, assigner.sums, user, index, -1.0)
            assigner.members[index] -= 1
        assigner.segment[user], assigner.deferred[user] = UNASSIGNED, 0
        for entry in range(assigner.placed.shape[1]):
            assigner.placed[user, entry] = 0.0


@brief_kernel
def confidences(
    tables: FoldInTables, cells: Cells, users: Int32s, held: Int16s, out: Floats
) -> None:
    """The posterior probability of the class that each of ``users`` holds; NaN for none.

    ``out`` has an entry for each user, and after those one for each class as scratch.
    """
    odds = out[len(users) :]
    for entry in range(len(users)):
        out[entry] = np.nan
        if held[entry] >= 0:
            fold_in(tables, cells, users[entry], odds)
            total = 1.0
            for index in range(len(odds)):
                if index != held[entry]:
                    total += math.exp(min(odds[index] - odds[held[entry]], 700.0))
            out[entry] = 1 / total


@inlined
def _assign(assigner: AssignerArrays, cells: Cells, user: Any) -> None:
    held = assigner.index_of[assigner.segment[user]] if assigner.segment[user] != UNASSIGNED else -1
    fold_in(assigner.tables, cells, user, assigner.work)
    if assigner.refined:
        index = _likeliest(assigner.work, len(assigner.ids), held)
    else:
        index = nearest(assigner.work, assigner.terms, assigner.centroids, held)
        if held >= 0:
            weigh(assigner.placed, assigner.sums, user, held, -1.0)
        record(assigner.work, assigner.placed, assigner.clock, user)
        weigh(assigner.placed, assigner.sums, user, index, 1.0)
    if index != held:
        assigner.segment[user] = assigner.ids[index]
        assigner.members[index] += 1
        if held >= 0:
            assigner.members[held] -= 1


@inlined
def _likeliest(odds: Floats, classes: int, held: Any) -> Any:
    if held >= 0:
        odds[held] += _MARGIN_ODDS
    best = 0
    for index in range(1, classes):
        best = index if odds[index] > odds[best] else best
    return best
