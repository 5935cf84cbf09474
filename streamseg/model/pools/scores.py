"""The paper's projection score: how badly the pool explains a user's labels in a category."""

import math
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Floats
from streamseg.columnar.jit import inlined, kernel
from streamseg.model.pools.cells import Cells
from streamseg.model.pools.counts import Pool, label_rates, total
from streamseg.model.pools.features import ENTROPY, EXPECTED, NLL

# Rounding in running sums can leave this much an observation where the entropy is really 0.
_NO_ENTROPY = 1e-13


def scores(pool: Pool, cells: Cells, by_entropy: bool) -> Floats:
    """(cells,): the score of each of the packed cells."""
    result = np.empty(len(cells.category))
    _score_all(pool, cells, by_entropy, np.empty(EXPECTED + len(pool.overall)), result)
    return result


@inlined
def score(pool: Pool, cells: Cells, cell: Any, by_entropy: bool, scratch: Floats) -> Any:
    """A cell's negative log-likelihood over its entropy, or over its number of observations.

    ``scratch`` has the shape (2 + labels,).
    """
    degree = total(cells.counts, cell)
    if not pool.kind.has_sums:
        # Label counts say all there is to say, so these never go stale as the pool moves.
        label_rates(pool, cells.category[cell], 0, scratch)
        nll = entropy = 0.0
        for label in range(len(pool.overall)):
            rate = scratch[EXPECTED + label]
            if rate > 0:
                surprise = -math.log(rate)
                nll += cells.counts[cell, label] * surprise
                entropy += degree * rate * surprise
    else:
        nll, entropy = cells.sums[cell, NLL], cells.sums[cell, ENTROPY]
    if not by_entropy:
        return nll / degree
    return nll / entropy if entropy > _NO_ENTROPY * degree else 1.0


@kernel
def _score_all(pool: Pool, cells: Cells, by_entropy: bool, scratch: Floats, result: Floats) -> None:
    for cell in range(len(result)):
        result[cell] = score(pool, cells, cell, by_entropy, scratch)
