"""A users-by-categories matrix with a short vector in each observed cell, and its two products."""

from typing import NamedTuple

import numpy as np

from streamseg.columnar.arrays import Bools, Floats, Int32s, Int64s
from streamseg.columnar.jit import kernel
from streamseg.model.pools.cells import Cells

_NARROW = 6
"""Wider cells are mostly zeros, and skipping those saves more than the branch costs."""


class Blocks(NamedTuple):
    """User ``u`` has the cells ``bounds[u]`` to ``bounds[u + 1]``."""

    bounds: Int64s
    """(users + 1,)"""
    category: Int32s
    """(cells,)"""
    values: Floats
    """(cells, width)"""
    categories: int

    @classmethod
    def of(cls, cells: Cells, categories: int, users: int | None = None) -> "Blocks":
        """The first ``users`` of packed cells, with their counts and then their sums as values."""
        bounds = np.concatenate([[0], np.cumsum(cells.size[:users], dtype=np.int64)])
        end = bounds[-1]
        values = np.hstack([cells.counts[:end], cells.sums[:end]], dtype=np.float64)
        return cls(bounds, cells.category[:end], values, categories)

    @property
    def users(self) -> int:
        return len(self.bounds) - 1

    def holding(self, values: Floats) -> "Blocks":
        """The same cells with other values."""
        return self._replace(values=np.ascontiguousarray(values, np.float64))

    def head(self, users: int) -> "Blocks":
        bounds = self.bounds[: users + 1]
        end = bounds[-1]
        return Blocks(bounds, self.category[:end], self.values[:end], self.categories)

    def select(self, keep: Bools) -> "Blocks":
        sizes = np.diff(self.bounds)
        cells = np.repeat(keep, sizes)
        bounds = np.concatenate([[0], np.cumsum(sizes[keep])])
        return Blocks(bounds, self.category[cells], self.values[cells], self.categories)

    def to_cells(self, by_user: Floats) -> Floats:
        """Each user's value, once for each of their cells."""
        return np.repeat(by_user, np.diff(self.bounds))

    def by_user(self, by_cell: Floats) -> Floats:
        """(users,): sums over each user's cells."""
        return self.holding(by_cell[:, None]).times(np.ones((self.categories, 1, 1)))[:, 0]

    def by_category(self, by_cell: Floats) -> Floats:
        """(categories,): sums over each category's cells."""
        return np.bincount(self.category, by_cell, self.categories).astype(np.float64)

    def times(self, table: Floats) -> Floats:
        """(users, n): the product with ``table`` (categories, width, n)."""
        product = np.zeros((self.users, table.shape[2]))
        _times(self, np.ascontiguousarray(table), product)
        return product

    def each_times(self, table: Floats) -> Floats:
        """(cells, n): each cell's values times its category's matrix in ``table``."""
        return self._replace(bounds=np.arange(len(self.category) + 1)).times(table)

    def totals(self, weights: Floats) -> Floats:
        """(categories, width, n): the transpose's product with ``weights`` (users, n)."""
        product = np.zeros((self.categories, self.values.shape[1], weights.shape[1]))
        _totals(self, np.ascontiguousarray(weights, np.float64), product)
        return product


@kernel
def _times(blocks: Blocks, table: Floats, product: Floats) -> None:
    for user in range(len(product)):
        for cell in range(blocks.bounds[user], blocks.bounds[user + 1]):
            category = blocks.category[cell]
            for entry in range(table.shape[1]):
                value = blocks.values[cell, entry]
                if table.shape[1] <= _NARROW or value != 0:
                    for column in range(product.shape[1]):
                        product[user, column] += value * table[category, entry, column]


@kernel
def _totals(blocks: Blocks, weights: Floats, product: Floats) -> None:
    for user in range(len(weights)):
        for cell in range(blocks.bounds[user], blocks.bounds[user + 1]):
            category = blocks.category[cell]
            for entry in range(product.shape[1]):
                value = blocks.values[cell, entry]
                if product.shape[1] <= _NARROW or value != 0:
                    for column in range(weights.shape[1]):
                        product[category, entry, column] += value * weights[user, column]
