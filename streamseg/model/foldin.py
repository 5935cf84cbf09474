"""Folding in: from one user's cells to a position, or to the log-odds of each latent class."""

from typing import Any, NamedTuple

import numpy as np

from streamseg.columnar.arrays import Floats, Int32s
from streamseg.columnar.jit import inlined, kernel
from streamseg.model.cells import Cells
from streamseg.model.factorize import Factors


class Lens(NamedTuple):
    """A model's tables, as seen from cells that may number categories and labels otherwise."""

    row: Int32s
    """(the cells' categories,): each one's row in the tables, or -1 if the model lacks it."""
    table: Floats
    """(rows, n, features): ``Factors.pull`` or ``Classes.table``, in the cells' label order."""
    gram: Floats
    ridge: Floats
    labels: int
    overdispersion: float


def positions(cells: Cells, factors: Factors) -> Floats:
    """(users, rank): where users lie whose cells are numbered as the factors are."""
    row = np.arange(len(factors.pull), dtype=np.int32)
    table = np.ascontiguousarray(factors.pull.transpose(0, 2, 1))
    labels = cells.counts.shape[1]
    lens = Lens(row, table, factors.gram, factors.ridge, labels, factors.overdispersion)
    result = np.empty((len(cells.size), factors.rank))
    _fold_all(lens, cells, np.empty((factors.rank + 1, factors.rank)), result)
    return result


@inlined
def fold_in(lens: Lens, cells: Cells, user: Any, work: Floats) -> None:
    """Write a user's position to ``work[0]``. ``work`` is at least (rank + 1, rank)."""
    rank = len(lens.ridge)
    for i in range(rank):
        work[0, i] = 0.0
        for j in range(i):
            work[1 + i, j] = 0.0
        work[1 + i, i] = lens.ridge[i]
    for cell in range(cells.start[user], cells.start[user] + cells.size[user]):
        row = lens.row[cells.category[cell]]
        if row >= 0:
            weight = _add_cell(lens, cells, cell, row, work)
            for i in range(rank):
                for j in range(i + 1):
                    work[1 + i, j] += weight * lens.gram[row, i, j]
    _solve(work, rank)


@inlined
def log_odds(lens: Lens, prior: Floats, cells: Cells, user: Any, work: Floats) -> None:
    """Write a user's log-odds of each class to ``work[0]``."""
    for index in range(len(prior)):
        work[0, index] = prior[index]
    for cell in range(cells.start[user], cells.start[user] + cells.size[user]):
        row = lens.row[cells.category[cell]]
        if row >= 0:
            _add_cell(lens, cells, cell, row, work)


@inlined
def _add_cell(lens: Lens, cells: Cells, cell: Any, row: Any, work: Floats) -> Any:
    """Add the cell's damped features times its table to ``work[0]``, and return its weight."""
    size = 0
    for label in range(lens.labels):
        size += cells.counts[cell, label]
    damping = 1 / (1 + size * lens.overdispersion)
    for index in range(lens.table.shape[1]):
        total = 0.0
        for label in range(lens.labels):
            total += cells.counts[cell, label] * lens.table[row, index, label]
        for column in range(lens.table.shape[2] - lens.labels):
            total += cells.sums[cell, column] * lens.table[row, index, lens.labels + column]
        work[0, index] += damping * total
    return damping * size


@inlined
def _solve(work: Floats, rank: int) -> None:
    """Solve A x = work[0] in place, where ``work[1:]`` has the lower triangle of a positive A."""
    for pivot in range(rank):
        inverse = 1 / work[1 + pivot, pivot]
        work[1 + pivot, pivot] = inverse
        for i in range(pivot + 1, rank):
            factor = work[1 + i, pivot] * inverse
            work[0, i] -= factor * work[0, pivot]
            for j in range(pivot + 1, i + 1):
                work[1 + i, j] -= factor * work[1 + j, pivot]
    for pivot in range(rank - 1, -1, -1):
        total = work[0, pivot]
        for i in range(pivot + 1, rank):
            total -= work[1 + i, pivot] * work[0, i]
        work[0, pivot] = total * work[1 + pivot, pivot]


@kernel
def _fold_all(lens: Lens, cells: Cells, work: Floats, result: Floats) -> None:
    for user in range(len(result)):
        fold_in(lens, cells, user, work)
        for axis in range(result.shape[1]):
            result[user, axis] = work[0, axis]
