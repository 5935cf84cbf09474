"""Running sums go stale as the pool moves. This rebuilds them from the observations."""

import numpy as np

from streamseg.columnar.arrays import Bools, Floats, Int32s
from streamseg.columnar.jit import kernel, prefetch
from streamseg.columnar.slots import AHEAD
from streamseg.model.cells import ENTROPY, EXPECTED, NLL
from streamseg.model.pool import CATEGORY, judge, total
from streamseg.model.sample import NOISE_CAP
from streamseg.state.accumulators import find_cell
from streamseg.state.ledger import Ledger
from streamseg.state.observations import ABSENT, Books


def rescore(ledger: Ledger, sampled: Int32s) -> tuple[Floats, Floats]:
    """Exact ``Cells.sums`` under the current pool, and the sampled users' ``Sample.noise``.

    The sums are a new array, so lookups can go on reading the old one meanwhile.
    """
    ledger.settle_pool()
    sums = np.zeros(ledger.cells.sums.shape)
    width = max(ledger.cells.sums.shape[1] - 1, 0)
    noise = np.zeros((len(ledger.categories), width, width))
    if ledger.pool.kind != CATEGORY:
        in_sample = np.zeros(len(ledger.users), np.bool_)
        in_sample[sampled] = True
        _rescore(ledger.books(), ledger.keys.rows, ledger.copies.rows, in_sample, sums, noise)
    return sums, noise


@kernel
def _rescore(
    books: Books, keys: Int32s, copies: Int32s, in_sample: Bools, sums: Floats, noise: Floats
) -> None:
    """Add each observation to ``sums`` (cells, width) and ``noise`` (categories, d, d)."""
    cells, verdict = books.accumulators.cells, books.verdict
    for row in range(len(keys)):
        if row + 2 * AHEAD < len(keys):
            far, near = row + 2 * AHEAD, row + AHEAD
            prefetch(cells.start, keys[far, 0])
            prefetch(cells.size, keys[far, 0])
            prefetch(copies, keys[far, 1])
            prefetch(books.pool.by_copy, keys[far, 1])
            prefetch(cells.category, cells.start[keys[near, 0]])
            prefetch(sums, cells.start[keys[near, 0]])
        if books.observations.mark[row] == ABSENT:
            continue
        user, copy, label = keys[row, 0], keys[row, 1], books.observations.mark[row] - 1
        category = copies[copy, 1]
        judge(books.pool, category, copy, label, verdict)
        cell = find_cell(cells, user, category)
        for column in range(sums.shape[1]):
            sums[cell, column] += verdict[column]
        books.observations.nll[row] = verdict[NLL]
        if in_sample[user]:
            # From `ENTROPY` on, the verdict becomes the observation's deviation from it.
            verdict[ENTROPY] = verdict[NLL] - verdict[ENTROPY]
            for column in range(EXPECTED, sums.shape[1]):
                verdict[column] = (column == EXPECTED + label) - verdict[column]
            weight = min(NOISE_CAP / total(cells.counts, cell), 1.0)
            for one in range(noise.shape[1]):
                for other in range(noise.shape[1]):
                    product = verdict[ENTROPY + one] * verdict[ENTROPY + other]
                    noise[category, one, other] += weight * product
