"""Running sums go stale as the pool moves. This rebuilds them from the observations."""

from typing import Any

import numpy as np

from streamseg.columnar.arrays import Bools, Floats, Int32s
from streamseg.columnar.jit import inlined, kernel, prefetch
from streamseg.columnar.slots import AHEAD
from streamseg.columnar.threads import side_by_side
from streamseg.model.pools.counts import total
from streamseg.model.pools.features import ENTROPY, EXPECTED, NLL
from streamseg.model.sample import NOISE_CAP
from streamseg.state.accumulators import find_cell
from streamseg.state.ledger import Ledger
from streamseg.state.observations import Entry, StateArrays, evaluate_row

_ALONE = 4096
"""Fewer users than this are not worth a second thread."""


def rescore(ledger: Ledger, users: Int32s, sampled: Bools, noise: Floats) -> None:
    """Make these users' sums exact under the current pool.

    Those who are ``sampled`` (users,) are added to ``noise``: see ``Sample.noise``.
    """

    def some(part: slice, noise: Floats) -> None:
        rows, keys, copies = ledger.rows_of(users[part]), ledger.keys.rows, ledger.copies.rows
        _rescore(ledger.arrays(), keys, copies, users[part], sampled[part], rows, noise)

    ledger.index()
    if len(users) < _ALONE:
        some(slice(None), noise)
        return
    half, other = len(users) // 2, np.zeros_like(noise)
    side_by_side(lambda: some(slice(half), noise), lambda: some(slice(half, None), other))
    noise += other


@kernel
def _rescore(
    state: StateArrays,
    keys: Int32s,
    copies: Int32s,
    users: Int32s,
    sampled: Bools,
    rows: Int32s,
    noise: Floats,
) -> None:
    """``rows`` are the observations of ``users``, user by user. ``noise`` is (categories, d, d)."""
    cells, terms, at = state.accumulators.cells, state.terms, 0
    for place, user in enumerate(users):
        for cell in range(cells.start[user], cells.start[user] + cells.size[user]):
            for column in range(cells.sums.shape[1]):
                cells.sums[cell, column] = 0.0
        while at < len(rows) and keys[rows[at], 0] == user:
            if at + 2 * AHEAD < len(rows):
                far, near = rows[at + 2 * AHEAD], rows[at + AHEAD]
                prefetch(keys, far)
                prefetch(state.observations.nll, far)
                prefetch(copies, keys[near, 1])
                prefetch(state.pool.by_copy, keys[near, 1])
                prefetch(cells.category, cells.start[keys[near, 0]])
                prefetch(cells.sums, cells.start[keys[near, 0]])
            row, copy, at = rows[at], keys[rows[at], 1], at + 1
            category = copies[copy, 1]
            evaluate_row(state, Entry(row, user, category, copy))
            cell = find_cell(cells, user, category)
            for column in range(cells.sums.shape[1]):
                cells.sums[cell, column] += terms[column]
            state.observations.nll[row] = terms[NLL]
            if sampled[place]:
                weight = min(NOISE_CAP / total(cells.counts, cell), 1.0)
                of = min(category, len(noise) - 1)
                _add_noise(terms, state.observations.mark[row] - 1, weight, noise, of)


@inlined
def _add_noise(terms: Floats, label: Any, weight: float, noise: Floats, category: Any) -> None:
    # From `ENTROPY` on, the terms become the observation's deviation from them.
    terms[ENTROPY] = terms[NLL] - terms[ENTROPY]
    for column in range(EXPECTED, ENTROPY + noise.shape[1]):
        terms[column] = (column == EXPECTED + label) - terms[column]
    for one in range(noise.shape[1]):
        for other in range(noise.shape[1]):
            noise[category, one, other] += weight * terms[ENTROPY + one] * terms[ENTROPY + other]
