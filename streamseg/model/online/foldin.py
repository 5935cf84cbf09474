"""Folding in: from a user's cells to a point, and to the log-odds of each latent class.

Both are a sum of one term a cell, so one pass over the cells computes both.
"""

from typing import Any, NamedTuple

import numpy as np

from streamseg.columnar.arrays import Floats, Int32s
from streamseg.columnar.jit import inlined
from streamseg.model.fitting.factorize import Factors
from streamseg.model.fitting.latent import Evidence
from streamseg.model.pools.cells import Cells


class FoldInTables(NamedTuple):
    """A model's tables, as seen from cells that may number categories and labels otherwise."""

    row: Int32s
    """(the cells' categories,): each one's row in the tables, or -1 if the model lacks it."""
    start: Floats
    """(n + m,): the result for a user without cells: their point, and then their log-odds."""
    by_feature: Floats
    """(rows, n, features), in the cells' order of labels: the point's first entries, and then
    the log-odds."""
    by_observation: Floats
    """(rows, m): the rest of the point."""
    rank: int
    """A point's coordinates. Those that no cell adds to are plain, and come from choices."""
    labels: int
    overdispersion: float
    overlap: float


def metric_terms(factors: Factors) -> tuple[Floats, Floats]:
    """A point's ``start``, and what an observation in each category adds to its metric.

    The last entry is the metric's size, by which the whole is then divided.
    """
    i, j = np.tril_indices(factors.rank)
    ridge = factors.ridge_share * factors.ridge
    start = np.concatenate([np.zeros(factors.rank), np.diag(ridge)[i, j], ridge[:1]])
    size = np.trace(factors.gram, axis1=1, axis2=2)
    return start, np.ascontiguousarray(np.column_stack([factors.gram[:, i, j], size]))


def fold_in_all(evidence: Evidence, factors: Factors) -> Floats:
    """(users, width): every user's point."""
    features, (start, by_observation) = evidence.features, metric_terms(factors)
    sizes = features.holding(evidence.standard.observations(features)[:, None])
    points = np.hstack([features.times(factors.pull), sizes.times(by_observation[:, None])]) + start
    points /= points[:, -1:].copy()
    return points


@inlined
def fold_in(tables: FoldInTables, cells: Cells, user: Any, result: Floats) -> None:
    """Write the sum of a user's terms to the front of ``result``."""
    for entry in range(len(tables.start)):
        result[entry] = tables.start[entry]
    outputs, features = tables.by_feature.shape[1:]
    rank, metric = tables.rank, tables.by_observation.shape[1]
    if outputs == 0:  # labels have no part in these segments
        return
    for cell in range(cells.start[user], cells.start[user] + cells.size[user]):
        row = tables.row[cells.category[cell]]
        if row < 0:
            continue
        size = 0
        for label in range(tables.labels):
            size += cells.counts[cell, label]
        damping = 1 / (tables.overlap + size * tables.overdispersion)
        for entry in range(outputs):
            total = 0.0
            for label in range(tables.labels):
                total += cells.counts[cell, label] * tables.by_feature[row, entry, label]
            for feature in range(tables.labels, features):
                value = cells.sums[cell, feature - tables.labels]
                total += value * tables.by_feature[row, entry, feature]
            result[entry if entry < rank else entry + metric] += damping * total
        for entry in range(metric):
            result[rank + entry] += damping * size * tables.by_observation[row, entry]
