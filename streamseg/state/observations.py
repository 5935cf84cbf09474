"""Observations, and how each one enters and leaves the pool and its user's cell."""

from typing import Any, NamedTuple

import numpy as np

from streamseg.columnar.arrays import Float32s, Floats, Int16s, Int32s, Int64s, UInt32s
from streamseg.columnar.jit import inlined, kernel
from streamseg.events.batch import NO_TIME
from streamseg.model.pools.counts import Pool, count, evaluate, total
from streamseg.model.pools.features import EXPECTED, NLL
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
    probability: Floats
    """(rows, labels) under a given pool, and else (rows, 0)."""
    arrival: Int64s
    """(rows, 1) where visitors log in, and else (rows, 0): the number of the event that took the
    row, which settles a tie when a visitor's observations meet the customer's."""


def no_observations() -> Observations:
    return Observations(
        mark=np.zeros(0, np.int16),
        time=np.zeros(0, np.int64),
        events=np.zeros(0, np.uint32),
        nll=np.zeros(0, np.float32),
        probability=np.zeros((0, 0)),
        arrival=np.zeros((0, 0), np.int64),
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
def enter(state: StateArrays, entry: Entry, label: Any, time: Any, given: Floats, at: Any) -> None:
    """Count a new observation, or relabel the one in its row.

    Under a given pool, ``given[at]`` has its probabilities.
    """
    observations, pool, cells = state.observations, state.pool, state.accumulators.cells
    old = observations.mark[entry.row] - 1
    if old < 0 or time != NO_TIME:
        observations.time[entry.row] = time
    if old == label and not pool.kind.is_given:
        return
    cell = open_cell(state.accumulators, entry.user, entry.category)
    if pool.kind.is_given:
        if old >= 0:
            evaluate_row(state, entry)
            _add_terms(cells.sums, cell, state.terms, -1.0)
        for other in range(given.shape[1]):
            observations.probability[entry.row, other] = given[at, other]
    observations.mark[entry.row] = label + 1
    cells.counts[cell, label] += 1
    count(pool, entry.category, entry.copy, label, 1)
    if old >= 0:
        cells.counts[cell, old] -= 1
        count(pool, entry.category, entry.copy, old, -1)
    if not pool.kind.has_sums:
        return
    evaluate_row(state, entry)
    if old >= 0 and not pool.kind.is_given:
        # The item is the same, and so is all that the pool expected of it.
        cells.sums[cell, NLL] += state.terms[NLL] - observations.nll[entry.row]
    else:
        _add_terms(cells.sums, cell, state.terms, 1.0)
    observations.nll[entry.row] = state.terms[NLL]


@inlined
def evaluate_row(state: StateArrays, entry: Entry) -> None:
    """Write what the pool says of a stored observation to ``state.terms``."""
    observations = state.observations
    for label in range(observations.probability.shape[1]):
        state.terms[EXPECTED + label] = observations.probability[entry.row, label]
    evaluate(state.pool, entry.category, entry.copy, observations.mark[entry.row] - 1, state.terms)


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
            evaluate_row(state, Entry(row, user, category, copy))
            if not pool.kind.is_given:  # the pool has moved since
                state.terms[NLL] = observations.nll[row]
            _add_terms(cells.sums, cell, state.terms, -1.0)
        count(pool, category, copy, label, -1)
        cells.counts[cell, label] -= 1
        if total(cells.counts, cell) == 0:
            close_cell(accumulators, user, cell)
        accumulators.events[user] -= observations.events[row]
        observations.mark[row], observations.events[row] = ABSENT, 0


@kernel
def reenter(
    state: StateArrays, keys: Int32s, copies: Int32s, rows: Int32s, moved: Observations
) -> None:
    """Enter a visitor's observations in a customer's ``rows``, as if they had been there always."""
    observations = state.observations
    for at, row in enumerate(rows):
        user, copy, label, time = keys[row, 0], keys[row, 1], moved.mark[at] - 1, moved.time[at]
        observations.events[row] += moved.events[at]
        state.accumulators.events[user] += moved.events[at]
        held, then = observations.mark[row] - 1, observations.time[row]
        wins = prevails(state, row, label, time)
        tied = held >= 0 and state.strength[label] == state.strength[held]
        if tied and (time == then or min(time, then) == NO_TIME):
            wins = moved.arrival[at, 0] > observations.arrival[row, 0]
        if wins:
            enter(
                state, Entry(row, user, copies[copy, 1], copy), label, time, moved.probability, at
            )
            observations.arrival[row, 0] = moved.arrival[at, 0]


@inlined
def _add_terms(sums: Floats, cell: Any, terms: Floats, sign: float) -> None:
    for column in range(sums.shape[1]):
        sums[cell, column] += sign * terms[column]
