"""Observations, and how each one enters and leaves the pool and its user's cell."""

from typing import Any, NamedTuple

import numpy as np

from streamseg.columnar.arrays import Float32s, Floats, Int16s, Int32s, Int64s, UInt32s
from streamseg.columnar.jit import inlined, kernel
from streamseg.events.batch import NO_TIME
from streamseg.model.pools.counts import Pool, count, evaluate, total
from streamseg.model.pools.features import NLL
from streamseg.state.accumulators import Accumulators, close_cell, find_cell, open_cell

ABSENT = 0


class Observations(NamedTuple):
    """One row for each (user, copy of an item); with ``--repeats all``, for each event on one."""

    mark: Int16s
    """The label plus one, or ``ABSENT``."""
    time: Int64s
    events: UInt32s
    """The events behind it. An event in several categories is entered under its first."""
    nll: Float32s
    """Its share of its cell's running NLL, to be undone if it is relabelled."""


def no_observations() -> Observations:
    return Observations(
        np.zeros(0, np.int16), np.zeros(0, np.int64), np.zeros(0, np.uint32), np.zeros(0, "f4")
    )


class StateArrays(NamedTuple):
    """The arrays that an observation is entered in, as kernels see them."""

    observations: Observations
    accumulators: Accumulators
    pool: Pool
    strength: Int32s
    """(labels,): which label outranks which on a repeat; all equal but for ``strongest``."""
    terms: Floats
    """(2 + labels,): scratch for ``evaluate``."""


class Entry(NamedTuple):
    """Where one observation belongs."""

    row: Any
    user: Any
    category: Any
    copy: Any


@inlined
def prevails(state: StateArrays, row: Any, label: Any, time: Any) -> Any:
    """Whether an event takes the row. Of equal times, or with none, the later arrival does."""
    held = state.observations.mark[row]
    if held == ABSENT:
        return True
    if state.strength[label] != state.strength[held - 1]:
        return state.strength[label] > state.strength[held - 1]
    return time >= state.observations.time[row] or time == NO_TIME


@inlined
def enter(state: StateArrays, entry: Entry, label: Any, time: Any) -> None:
    """Count a new observation, or relabel the one in its row."""
    observations, pool, cells = state.observations, state.pool, state.accumulators.cells
    old = observations.mark[entry.row] - 1
    if old < 0 or time != NO_TIME:
        observations.time[entry.row] = time
    if old == label:
        return
    observations.mark[entry.row] = label + 1
    cell = open_cell(state.accumulators, entry.user, entry.category)
    cells.counts[cell, label] += 1
    count(pool, entry.category, entry.copy, label, 1)
    if old >= 0:
        cells.counts[cell, old] -= 1
        count(pool, entry.category, entry.copy, old, -1)
    if not pool.kind.has_sums:
        return
    evaluate(pool, entry.category, entry.copy, label, state.terms)
    if old >= 0:
        # The item is the same, and so is all that the pool expected of it.
        cells.sums[cell, NLL] += state.terms[NLL] - observations.nll[entry.row]
    else:
        for column in range(cells.sums.shape[1]):
            cells.sums[cell, column] += state.terms[column]
    observations.nll[entry.row] = state.terms[NLL]


@kernel
def withdraw(state: StateArrays, keys: Int32s, copies: Int32s, rows: Int64s) -> None:
    """Take observations out of all counts.

    ``keys`` (observations, 2) holds (user, copy), and ``copies`` (copies, 2) (item, category).
    """
    observations, accumulators, pool = state.observations, state.accumulators, state.pool
    cells = accumulators.cells
    for row in rows:
        user, copy, label = keys[row, 0], keys[row, 1], observations.mark[row] - 1
        category = copies[copy, 1]
        cell = find_cell(cells, user, category)
        if pool.kind.has_sums:
            evaluate(pool, category, copy, label, state.terms)
            state.terms[NLL] = observations.nll[row]
            for column in range(cells.sums.shape[1]):
                cells.sums[cell, column] -= state.terms[column]
        count(pool, category, copy, label, -1)
        cells.counts[cell, label] -= 1
        if total(cells.counts, cell) == 0:
            close_cell(accumulators, user, cell)
        accumulators.events[user] -= observations.events[row]
        observations.mark[row], observations.events[row] = ABSENT, 0
