"""Running sums go stale as the pool moves. This rebuilds them from the observations."""

import numpy as np

from streamseg.columnar.arrays import Bools, Floats, Int32s, Int64s
from streamseg.columnar.jit import kernel, prefetch
from streamseg.columnar.slots import AHEAD
from streamseg.columnar.threads import side_by_side
from streamseg.model.pools.counts import evaluate, total
from streamseg.model.pools.features import ENTROPY, EXPECTED, NLL
from streamseg.model.sample import NOISE_CAP
from streamseg.state.accumulators import find_cell
from streamseg.state.ledger import Ledger
from streamseg.state.observations import ABSENT, StateArrays

_ROWS = 1 << 17


def rescore(ledger: Ledger, sampled: Int32s) -> tuple[Floats, Floats]:
    """Exact ``Cells.sums`` under the current pool, and the sampled users' ``Sample.noise``.

    The sums are a new array, so lookups can go on reading the old one meanwhile.
    """
    ledger.settle_pool()
    sums, categories = np.zeros(ledger.cells.sums.shape), len(ledger.categories)
    if not ledger.pool.kind.has_sums:
        return sums, np.zeros((categories, 0, 0))
    width = ledger.layout.deviations
    in_sample = np.zeros(len(ledger.users), np.bool_)
    in_sample[sampled] = True

    def half(parity: int) -> Floats:
        """Users go to the halves in runs of 64, so the cores seldom share a cache line."""
        noise = np.zeros((categories, width, width))
        keys, copies = ledger.keys.rows, ledger.copies.rows
        # From opposite ends, as both write to the observations.
        for start in range(0, len(keys), _ROWS)[:: 1 - 2 * parity]:
            rows = start + np.flatnonzero(keys[start : start + _ROWS, 0] >> 6 & 1 == parity)
            _rescore(ledger.arrays(), keys, copies, rows, in_sample, sums, noise)
        return noise

    even, odd = side_by_side(lambda: half(0), lambda: half(1))
    return sums, even + odd


@kernel
def _rescore(
    state: StateArrays,
    keys: Int32s,
    copies: Int32s,
    rows: Int64s,
    in_sample: Bools,
    sums: Floats,
    noise: Floats,
) -> None:
    """Add these ``rows`` to ``sums`` (cells, width) and ``noise`` (categories, d, d)."""
    cells, terms = state.accumulators.cells, state.terms
    for at, row in enumerate(rows):
        if at + 2 * AHEAD < len(rows):
            far, near = rows[at + 2 * AHEAD], rows[at + AHEAD]
            prefetch(in_sample, keys[far, 0])
            prefetch(cells.start, keys[far, 0])
            prefetch(cells.size, keys[far, 0])
            prefetch(copies, keys[far, 1])
            prefetch(state.pool.by_copy, keys[far, 1])
            prefetch(cells.category, cells.start[keys[near, 0]])
            prefetch(sums, cells.start[keys[near, 0]])
            prefetch(sums, cells.start[keys[near, 0]] + 1)  # a row often ends in the next line
            prefetch(cells.counts, cells.start[keys[near, 0]] * in_sample[keys[near, 0]])
        if state.observations.mark[row] == ABSENT:
            continue
        user, copy, label = keys[row, 0], keys[row, 1], state.observations.mark[row] - 1
        category = copies[copy, 1]
        evaluate(state.pool, category, copy, label, terms)
        cell = find_cell(cells, user, category)
        for column in range(sums.shape[1]):
            sums[cell, column] += terms[column]
        state.observations.nll[row] = terms[NLL]
        if in_sample[user]:
            # From `ENTROPY` on, the terms becomes the observation's deviation from it.
            terms[ENTROPY] = terms[NLL] - terms[ENTROPY]
            for column in range(EXPECTED, sums.shape[1]):
                terms[column] = (column == EXPECTED + label) - terms[column]
            weight = min(NOISE_CAP / total(cells.counts, cell), 1.0)
            for one in range(noise.shape[1]):
                for other in range(noise.shape[1]):
                    product = terms[ENTROPY + one] * terms[ENTROPY + other]
                    noise[category, one, other] += weight * product
