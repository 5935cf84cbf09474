"""Latent classes: each user belongs to one class, and each class has its own rates.

``latent_classes`` is the EM that the paper compares itself with.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.columnar.jit import kernel
from streamseg.model.fitting.blocks import Blocks
from streamseg.model.pools.cells import Cells

_SHARE_PRIOR = 0.5
"""Pseudo-users in each class: the mode of the paper's Dirichlet(1.5) prior."""


@dataclass(frozen=True)
class Classes:
    """A user's log-odds of each class are ``prior`` plus, for each cell, ``features @ table``."""

    prior: Floats
    """(classes,): the logarithms of the classes' shares."""
    table: Floats
    """(categories, features, classes)"""

    def posterior(self, features: Blocks) -> tuple[Floats, Floats]:
        """Each user's class probabilities (users, classes) and log-likelihood (users,)."""
        odds = features.times(self.table)
        peak = np.empty(len(odds))
        _subtract_peak(odds, self.prior, peak)
        np.exp(odds, out=odds)
        total = odds @ np.ones(len(self.prior))
        odds /= total[:, None]
        return odds, peak + np.log(total)

    def take(self, order: Int64s) -> "Classes":
        """These classes alone, in this order."""
        prior = self.prior[order]
        return Classes(
            prior - np.logaddexp.reduce(prior), np.ascontiguousarray(self.table[:, :, order])
        )


def latent_classes(
    cells: Cells,
    categories: int,
    classes: int,
    *,
    seed: int = 0,
    restarts: int = 10,
    iterations: int = 200,
) -> tuple[Floats, Floats]:
    """The paper's EM on packed cells: shares (classes,) and rates (classes, categories, labels).

    Rates have its Beta(2, 2) prior, and the likeliest of the random restarts wins.
    """
    counts = Blocks.of(cells, categories).holding(cells.counts.astype(np.float64))
    random = np.random.default_rng(seed)

    def maximize(membership: Floats) -> Classes:
        totals = counts.totals(membership) + 1
        rates = totals / totals.sum(axis=1, keepdims=True)
        return Classes(np.log(class_shares(membership)), np.log(rates))

    def attempt() -> tuple[Classes, float]:
        rates = random.dirichlet(np.full(cells.counts.shape[1], 2.0), (categories, classes))
        start = Classes(np.full(classes, -np.log(classes)), np.log(rates).transpose(0, 2, 1))
        return run_em(counts, start, maximize, iterations, 1e-5)

    best, _ = max((attempt() for _ in range(restarts)), key=lambda fitted: fitted[1])
    return np.exp(best.prior), np.exp(best.table).transpose(2, 0, 1)


def run_em(
    features: Blocks,
    classes: Classes,
    maximize: Callable[[Floats], Classes],
    iterations: int,
    tolerance: float,
) -> tuple[Classes, float]:
    """EM, until a step gains less than ``tolerance``. Also returns the mean log-likelihood."""
    likelihood = -np.inf
    for _ in range(iterations):
        membership, by_user = classes.posterior(features)
        before, likelihood = likelihood, float(by_user.mean())
        if likelihood - before < tolerance:
            break
        classes = maximize(membership)
    return classes, likelihood


def class_shares(membership: Floats) -> Floats:
    sizes: Floats = np.ones(len(membership)) @ membership + _SHARE_PRIOR
    return sizes / float(sizes.sum())


@kernel
def _subtract_peak(odds: Floats, prior: Floats, peak: Floats) -> None:
    """Add ``prior`` to each row of log-odds, and move its maximum out to ``peak``."""
    for user in range(len(odds)):
        highest = -np.inf
        for index in range(len(prior)):
            odds[user, index] += prior[index]
            highest = max(highest, odds[user, index])
        for index in range(len(prior)):
            # Any lower, and the exponential leaves its fast path for nothing.
            odds[user, index] = max(odds[user, index] - highest, -100.0)
        peak[user] = highest
