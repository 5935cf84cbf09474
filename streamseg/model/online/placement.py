"""The kernels that run with every event: placing its user, and counting it out of sample."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamseg.columnar.arrays import Bytes, Float32s, Floats, Int16s, Int32s, Int64s
from streamseg.columnar.intrinsics import prefetch
from streamseg.columnar.jit import brief_kernel, inlined, kernel
from streamseg.columnar.slots import AHEAD
from streamseg.model.choices.online import (
    ChoiceArrays,
    add_rating,
    learn_choice,
    row_of,
    write_odds,
    write_position,
)
from streamseg.model.online.foldin import FoldInTables, fold_in
from streamseg.model.online.minibatch import (
    BATCH,
    BATCH_SIZE,
    WEIGHT,
    follow,
    likeliest,
    nearest,
    next_batch,
    record,
    step,
    weigh,
)
from streamseg.model.online.points import expand
from streamseg.model.pools.cells import Cells
from streamseg.model.sample import UNASSIGNED

_CELLS_AN_EVENT = 32
"""A user with more cells is placed every few events, so that an event's cost stays bounded."""
_CREDIT_PRIOR = 10.0
"""Pseudo-observations at the pool's rates, so that a segment's first few are no surprise."""


class AssignerArrays(NamedTuple):
    """Segments are numbered by their place in ``ids``, except in ``segment``."""

    segment: Int16s
    """(users,): ids, or ``UNASSIGNED``."""
    placed: Float32s
    """(users, width): each one's point in ``sums``, with its weight there in place of the 1."""
    deferred: Bytes
    """(users,): events since a user with many cells was last placed."""
    choice_sums: Float32s
    """(users, dimensions + 1): the sum of the rows of each one's choices, and their number. It is
    empty under ``--by labels``."""
    ids: Int16s
    index_of: Int16s
    """The inverse of ``ids``."""
    members: Int64s
    centroids: Floats
    """(segments, rank)"""
    terms: Floats
    """(segments, width): the centroids, expanded."""
    anchors: Floats
    """(segments, width): the snapshot's centroids, expanded."""
    class_gaps: Floats
    """(segments, segments): the squared distance between two classes' label rates, for a user
    whose metric has the size 1."""
    shares: Floats
    """(segments,): of the users, at the snapshot."""
    sums: Floats
    """(2, segments, width): weighted sums of this shard's points, and of the other shards'."""
    clock: Floats
    """Where the mini-batches stand: see ``minibatch``."""
    credited: Floats
    """(model's categories + 1, segments, labels): the last row is for all new categories."""
    credited_events: float
    """A user's events beyond so many are not credited."""
    rates: Floats
    """(model's categories + 1, labels): the pool's, and last the ones for a new category."""
    tables: FoldInTables
    """To a point unless ``refined``, and then to the classes' log-odds if the model uses those."""
    choices: ChoiceArrays
    by_likelihood: bool
    """Whether folding in gives log-odds, as it always does for choices."""
    refined: bool
    work: Floats
    """Scratch for one user's point and log-odds."""


@inlined
def warm(assigner: AssignerArrays, user: Any, item: Any) -> None:
    """Start loading what an event will need of its user and item."""
    prefetch(assigner.segment, user)
    prefetch(assigner.placed, user)
    prefetch(assigner.placed, user + 1)  # a row often ends in the next line
    if assigner.choice_sums.shape[1]:
        prefetch(assigner.choice_sums, user)
        prefetch(assigner.choice_sums, user + 1)
        prefetch(assigner.choices.item_row, item)
        prefetch(assigner.choices.choosers, item)


@inlined
def choose(
    assigner: AssignerArrays, user: Any, item: Any, category: Any, old: Any, new: Any
) -> None:
    """Move a user by a choice whose label was ``old``, or -1 if it is their first of the item."""
    if assigner.choice_sums.shape[1] and old != new:
        tables, sums = assigner.choices, assigner.choice_sums
        row = row_of(tables, item, assigner.tables.row[category])
        if old < 0:
            learn_choice(tables, sums, user, item, row)
        else:
            add_rating(tables, sums, user, row, old, -1)
        add_rating(tables, sums, user, row, new, 1)


@inlined
def credit(
    assigner: AssignerArrays, user: Any, category: Any, label: Any, events: Any = 0
) -> float:
    """Count an observation for the segment that its user held before it, and return its surprise.

    The surprise is under that segment's counts so far, or under the pool for a user without one.
    ``events`` is how many the user has had.
    """
    row = assigner.tables.row[category]
    row = row if row >= 0 else len(assigner.rates) - 1
    rate = assigner.rates[row, label]
    if assigner.segment[user] != UNASSIGNED:
        index, total = assigner.index_of[assigner.segment[user]], _CREDIT_PRIOR
        for other in range(assigner.tables.labels):
            total += assigner.credited[row, index, other]
        rate = (assigner.credited[row, index, label] + _CREDIT_PRIOR * rate) / total
        assigner.credited[row, index, label] += events <= assigner.credited_events
    return -math.log(rate)


@inlined
def place(assigner: AssignerArrays, cells: Cells, user: Any) -> None:
    """After an event: fold the user in, assign them, and step when a mini-batch is full."""
    is_costly = cells.size[user] > _CELLS_AN_EVENT and assigner.tables.by_feature.shape[1] > 0
    if is_costly and assigner.segment[user] != UNASSIGNED:
        if assigner.deferred[user] < min(cells.size[user] // _CELLS_AN_EVENT, 255):
            assigner.deferred[user] += 1
            return
        assigner.deferred[user] = 0
    _assign(assigner, cells, user, is_active=True)
    if assigner.clock[BATCH] >= assigner.clock[BATCH_SIZE]:
        step(
            assigner.sums,
            assigner.shares,
            assigner.clock[WEIGHT],
            assigner.work,
            assigner.centroids,
        )
        expand(assigner.centroids, assigner.terms)
        next_batch(assigner.clock, assigner.members, assigner.placed, assigner.sums)


@kernel
def place_all(assigner: AssignerArrays, cells: Cells, users: Int32s) -> None:
    """Assign those of ``users`` who have cells, under the centroids as they stand.

    One who keeps their segment keeps their point too. As a group's observations expire its points
    shrink towards the pool, and would pull its centroid in among other people.
    """
    for at, user in enumerate(users):
        later = cells.start[users[min(at + AHEAD, len(users) - 1)]]
        prefetch(cells.category, later)
        prefetch(cells.counts, later)
        prefetch(cells.sums, later)
        if cells.size[user] > 0:
            _assign(assigner, cells, user, is_active=False)


@kernel
def remove_all(assigner: AssignerArrays, users: Int32s) -> None:
    """Leave ``users`` without a segment, and without a trace in any centroid."""
    for user in users:
        if assigner.segment[user] == UNASSIGNED:
            continue
        index = assigner.index_of[assigner.segment[user]]
        weigh(assigner.placed, assigner.sums, user, index, -1.0)
        assigner.members[index] -= 1
        assigner.segment[user], assigner.deferred[user] = UNASSIGNED, 0
        for entry in range(assigner.placed.shape[1]):
            assigner.placed[user, entry] = 0.0
        for entry in range(assigner.choice_sums.shape[1]):
            assigner.choice_sums[user, entry] = 0.0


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
            out[entry] = _posterior(odds, held[entry])


@brief_kernel
def choice_confidences(assigner: AssignerArrays, cells: Cells, users: Int32s, out: Floats) -> None:
    """As ``confidences``, for a model of choices. The scratch is like ``work``."""
    work = out[len(users) :]
    for entry in range(len(users)):
        out[entry], user = np.nan, users[entry]
        if assigner.segment[user] != UNASSIGNED:
            _fold_in(assigner, cells, user, work)
            follow(work, assigner.terms, assigner.anchors)
            odds = work[assigner.terms.shape[1] :]
            out[entry] = _posterior(odds, assigner.index_of[assigner.segment[user]])


@inlined
def _posterior(odds: Floats, held: Any) -> float:
    total = 1.0
    for index in range(len(odds)):
        if index != held:
            total += math.exp(min(odds[index] - odds[held], 700.0))
    return 1 / total


@inlined
def _fold_in(assigner: AssignerArrays, cells: Cells, user: Any, work: Floats) -> None:
    fold_in(assigner.tables, cells, user, work)
    if assigner.choice_sums.shape[1]:
        # The point is not yet divided by its last entry, so these coordinates are not either.
        at, size = assigner.tables.by_feature.shape[1], work[assigner.terms.shape[1] - 1]
        write_position(assigner.choices, assigner.choice_sums, user, work, at, size)
        write_odds(assigner.choices, assigner.choice_sums, user, work)


@inlined
def _assign(assigner: AssignerArrays, cells: Cells, user: Any, is_active: Any) -> None:
    held = assigner.index_of[assigner.segment[user]] if assigner.segment[user] != UNASSIGNED else -1
    _fold_in(assigner, cells, user, assigner.work)
    if assigner.refined or assigner.by_likelihood:
        first = 0 if assigner.refined else assigner.terms.shape[1]
        if first:
            follow(assigner.work, assigner.terms, assigner.anchors)
        gaps, ridge = assigner.class_gaps, assigner.tables.start[max(first - 1, 0)]
        index = likeliest(assigner.work, first, assigner.centroids, gaps, ridge, held)
    else:
        index = nearest(assigner.work, assigner.terms, assigner.centroids, held)
    if not assigner.refined and (is_active or index != held):
        if held >= 0:
            weigh(assigner.placed, assigner.sums, user, held, -1.0)
        record(assigner.work, assigner.placed, assigner.clock, user)
        weigh(assigner.placed, assigner.sums, user, index, 1.0)
    if index != held:
        assigner.segment[user] = assigner.ids[index]
        assigner.members[index] += 1
        if held >= 0:
            assigner.members[held] -= 1
