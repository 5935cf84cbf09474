"""The layout of a cell's *features*, the numbers that go into a fit.

A cell has its label counts, and after them the ``sums`` that its pool needs:

    counts (labels) | NLL | entropy | expected counts (labels)
                    |-- has_sums ---|-- and predicts_labels --|

A cell's *deviation* is what it holds less what the pool expected: NLL - entropy, which is its
*surprise*, and counts - expected counts. A pool without sums has only the counts to compare.
"""

from typing import NamedTuple

import numpy as np

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.model.pools.kinds import PoolKind

# Columns of `Cells.sums`.
NLL = 0
ENTROPY = 1
EXPECTED = 2


class Layout(NamedTuple):
    """Methods that take ``labels`` (n,) say where things are for those labels, in that order.

    A label may be -1 for one that this layout lacks, and so are its columns then.
    """

    pool: PoolKind
    labels: int

    @property
    def has_expected(self) -> bool:
        return self.pool.has_sums and self.pool.predicts_labels

    @property
    def sums(self) -> int:
        """How many running sums a cell has."""
        return EXPECTED * self.pool.has_sums + self.labels * self.has_expected

    @property
    def width(self) -> int:
        return self.labels + self.sums

    @property
    def deviations(self) -> int:
        """The length of one observation's deviation, where the pool has sums."""
        return max(self.sums - 1, 0)

    def sum_columns(self, labels: Int64s) -> Int64s:
        expected = np.where(labels < 0, -1, EXPECTED + labels) if self.has_expected else labels[:0]
        return np.concatenate([np.arange(EXPECTED * self.pool.has_sums), expected])

    def deviation_columns(self, labels: Int64s) -> Int64s:
        return self.sum_columns(labels)[ENTROPY:] - ENTROPY

    def columns(self, labels: Int64s) -> Int64s:
        sums = self.sum_columns(labels)
        return np.concatenate([labels, np.where(sums < 0, -1, self.labels + sums)])

    def to_counts(self) -> Floats:
        """(width, labels): picks the label counts out of features."""
        return np.eye(self.width, self.labels)

    def to_expected(self) -> Floats:
        """(width, labels): picks the expected counts; all zero where cells have none."""
        return np.eye(self.width, self.labels, -self.labels - EXPECTED)

    def to_deviation(self) -> Floats:
        """(width, deviations): from features to the deviation. Without sums, to the counts."""
        if not self.pool.has_sums:
            return self.to_counts()
        surprise = np.zeros((self.width, 1))
        surprise[self.labels + NLL], surprise[self.labels + ENTROPY] = 1, -1
        excess = self.to_counts() - self.to_expected()
        return np.hstack([surprise, excess]) if self.has_expected else surprise

    def basis(self) -> Floats:
        """An orthonormal basis of what varies in ``to_deviation``'s result.

        Label counts add up to the cell's size, so they vary in Helmert's contrasts alone. Those
        come first, and the surprise last.
        """
        if not self.pool.predicts_labels:
            return np.ones((1, 1))
        contrasts = np.zeros((self.labels, max(self.labels - 1, 1)))
        for label in range(1, self.labels):
            contrasts[:label, label - 1], contrasts[label, label - 1] = -1, label
            contrasts[:, label - 1] /= np.sqrt(label * (label + 1))
        if not self.pool.has_sums:
            return contrasts
        basis = np.zeros((1 + self.labels, contrasts.shape[1] + 1))
        basis[1:, :-1], basis[0, -1] = contrasts, 1
        return basis
