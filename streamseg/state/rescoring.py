"""Running sums go stale as the pool moves. This rebuilds them from the observations."""

from functools import partial
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Bools, Floats, Int32s
from streamseg.columnar.intrinsics import prefetch
from streamseg.columnar.jit import inlined, kernel
from streamseg.columnar.slots import AHEAD
from streamseg.columnar.threads import side_by_side
from streamseg.model.pools.counts import total
from streamseg.model.pools.features import ENTROPY, EXPECTED, NLL
from streamseg.model.sample import NOISE_CAP
from streamseg.state.accumulators import ROWS_USED, find_cell
from streamseg.state.ledger import Ledger
from streamseg.state.observations import ABSENT, Entry, StateArrays, evaluate_row

_SCANNED = 1 << 16
"""Rows that ``rescore_all`` looks through at a time."""


def rescore(ledger: Ledger, users: Int32s, sampled: Bools, noise: Floats) -> None:
    """Make these users' sums exact under the current pool.

    Those who are ``sampled``, which is by id, are added to ``noise``: see ``Sample.noise``.
    """
    keys, copies, rows = ledger.keys.rows, ledger.copies.rows, ledger.rows_of(users)
    _rescore(ledger.arrays(), keys, copies, users, rows, sampled, noise)


def rescore_all(ledger: Ledger, sampled: Bools, noise: Floats) -> None:
    """The same for everyone, while nobody reads. In order, rows are faster and need no index."""
    keys, copies, mark = ledger.keys.rows, ledger.copies.rows, ledger.observations.mark

    def half(parity: int, noise: Floats) -> None:
        state = ledger.arrays()
        for start in range(0, len(keys), _SCANNED):
            # Users are dealt out in runs, so that the two threads seldom write to one cache line.
            is_own = keys[start : start + _SCANNED, 0] >> 6 & 1 == parity
            rows = np.flatnonzero(is_own & (mark[start : start + len(is_own)] != ABSENT)) + start
            _add_rows(state, keys, copies, rows.astype(np.int32), sampled, noise)

    ledger.cells.sums[: ledger.accumulators.totals[ROWS_USED]] = 0
    other = np.zeros_like(noise)
    side_by_side(partial(half, 0, noise), partial(half, 1, other))
    noise += other


@kernel
def _rescore(
    state: StateArrays,
    keys: Int32s,
    copies: Int32s,
    users: Int32s,
    rows: Int32s,
    sampled: Bools,
    noise: Floats,
) -> None:
    """One kernel both clears and adds, since a reader may get the lock between two."""
    cells = state.accumulators.cells
    for user in users:
        for cell in range(cells.start[user], cells.start[user] + cells.size[user]):
            for column in range(cells.sums.shape[1]):
                cells.sums[cell, column] = 0.0
    _add_rows(state, keys, copies, rows, sampled, noise)


@kernel
def _add_rows(
    state: StateArrays, keys: Int32s, copies: Int32s, rows: Int32s, sampled: Bools, noise: Floats
) -> None:
    """Add these observations to their cells' sums. ``noise`` is (categories, d, d)."""
    cells, terms = state.accumulators.cells, state.terms
    for at, row in enumerate(rows):
        if at + 3 * AHEAD < len(rows):
            _fetch_ahead(state, keys, copies, rows, at)
        user, copy = keys[row, 0], keys[row, 1]
        category = copies[copy, 1]
        evaluate_row(state, Entry(row, user, category, copy))
        cell = find_cell(cells, user, category)
        for column in range(cells.sums.shape[1]):
            cells.sums[cell, column] += terms[column]
        state.observations.nll[row] = terms[NLL]
        if sampled[user]:
            weight = min(NOISE_CAP / total(cells.counts, cell), 1.0)
            of = min(category, len(noise) - 1)
            _add_noise(terms, state.observations.mark[row] - 1, weight, noise, of)


@inlined
def _fetch_ahead(state: StateArrays, keys: Int32s, copies: Int32s, rows: Int32s, at: int) -> None:
    """Start loading a later row's key, then where its user's cells are, and then the cells."""
    cells, far = state.accumulators.cells, rows[at + 3 * AHEAD]
    prefetch(keys, far)
    prefetch(state.observations.nll, far)
    user, copy = keys[rows[at + 2 * AHEAD], 0], keys[rows[at + 2 * AHEAD], 1]
    prefetch(cells.start, user)
    prefetch(cells.size, user)
    prefetch(copies, copy)
    prefetch(state.pool.by_copy, copy)
    cell = cells.start[keys[rows[at + AHEAD], 0]]
    prefetch(cells.category, cell)
    prefetch(cells.sums, cell)
    prefetch(cells.sums, cell + 1)  # a row often ends in the next line


@inlined
def _add_noise(terms: Floats, label: Any, weight: float, noise: Floats, category: Any) -> None:
    # From `ENTROPY` on, the terms become the observation's deviation from them.
    terms[ENTROPY] = terms[NLL] - terms[ENTROPY]
    for column in range(EXPECTED, ENTROPY + noise.shape[1]):
        terms[column] = (column == EXPECTED + label) - terms[column]
    for one in range(noise.shape[1]):
        for other in range(noise.shape[1]):
            noise[category, one, other] += weight * terms[ENTROPY + one] * terms[ENTROPY + other]
