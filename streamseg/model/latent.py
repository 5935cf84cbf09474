"""Latent classes: each user belongs to one class, and each class has its own rates.

``latent_classes`` is the paper's benchmark. ``Evidence.refine`` is the same EM, started from the
projection and written relative to the pool, so that it serves all three pools.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamseg.columnar.arrays import Bools, Floats, Int64s
from streamseg.columnar.jit import kernel
from streamseg.model.blocks import Blocks
from streamseg.model.cells import Cells
from streamseg.model.standardize import Standard

_SHARE_PRIOR = 0.5
"""Pseudo-users in each class: the mode of the paper's Dirichlet(1.5) prior."""
_STRENGTH = (2.0, 1000.0)
"""The range of pseudo-observations that tie a class's rates in one category to those in all."""
_TINY = 1e-6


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

    def reordered(self, order: Int64s) -> "Classes":
        return Classes(self.prior[order], np.ascontiguousarray(self.table[:, :, order]))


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
        return Classes(np.log(_shares(membership)), np.log(rates))

    def attempt() -> tuple[Classes, float]:
        rates = random.dirichlet(np.full(cells.counts.shape[1], 2.0), (categories, classes))
        start = Classes(np.full(classes, -np.log(classes)), np.log(rates).transpose(0, 2, 1))
        return _climb(counts, start, maximize, iterations, 1e-5)

    best, _ = max((attempt() for _ in range(restarts)), key=lambda fitted: fitted[1])
    return np.exp(best.prior), np.exp(best.table).transpose(2, 0, 1)


@dataclass(frozen=True)
class Evidence:
    """Users' features, ready for EM.

    A class multiplies the rate that the pool expects of each label by a *lift*. For the
    ``category`` pool that is exactly the paper's multinomial, and for ``item`` its Poisson form.
    Where the pool has a surprise of its own, a class also shifts that, as a normal variable.
    """

    features: Blocks
    """Damped, as for the factorization, so that no one cell is taken for certainty."""
    standard: Standard
    weight: Floats

    @classmethod
    def of(
        cls, features: Blocks, standard: Standard, weight: Floats, overdispersion: float
    ) -> "Evidence":
        damping = 1 / (1 + overdispersion * standard.observations(features))
        return cls(features.holding(features.values * damping[:, None]), standard, weight)

    def head(self, users: int) -> "Evidence":
        return replace(self, features=self.features.head(users), weight=self.weight[:users])

    def select(self, keep: Bools) -> "Evidence":
        return replace(self, features=self.features.select(keep), weight=self.weight[keep])

    def refine(
        self, cluster: Int64s, count: int, iterations: int, tolerance: float = 1e-4
    ) -> Classes:
        """EM from a partition, until a step gains less than ``tolerance`` nats a user."""
        start = self._maximize(np.eye(count)[cluster])
        return _climb(self.features, start, self._maximize, iterations, tolerance)[0]

    def _maximize(self, membership: Floats) -> Classes:
        standard, labels = self.standard, self.standard.labels
        totals = self.features.totals(membership * self.weight[:, None])
        table = np.zeros_like(totals)
        if standard.pool != "choice":
            expected = standard.expected.transpose(0, 2, 1) @ totals
            lift = _lift(totals[:, :labels], expected, standard.rates[:, :, None])
            table[:, :labels] = np.log(lift)
            table -= standard.expected @ (lift - 1)
            table /= standard.dispersion
        if standard.pool != "category":
            surprise = standard.surprise[:, None, :] @ totals
            shift = _shift(surprise, totals[:, :labels].sum(axis=1, keepdims=True))
            table += standard.surprise[:, :, None] * shift
            table[:, :labels] -= shift**2 / 2
        return Classes(np.log(_shares(membership)), table)


def _climb(
    features: Blocks,
    classes: Classes,
    maximize: Callable[[Floats], Classes],
    iterations: int,
    tolerance: float,
) -> tuple[Classes, float]:
    likelihood = -np.inf
    for _ in range(iterations):
        membership, by_user = classes.posterior(features)
        before, likelihood = likelihood, float(by_user.mean())
        if likelihood - before < tolerance:
            break
        classes = maximize(membership)
    return classes, likelihood


def _shares(membership: Floats) -> Floats:
    sizes: Floats = np.ones(len(membership)) @ membership + _SHARE_PRIOR
    return sizes / float(sizes.sum())


def _lift(counts: Floats, expected: Floats, rates: Floats) -> Floats:
    """(categories, labels, classes): counts over expectations, drawn to each class's overall."""
    expected, rates = np.maximum(expected, 0), np.maximum(rates, _TINY)
    overall = (counts.sum(axis=0) + 1) / (expected.sum(axis=0) + 1)
    usual = overall * rates
    usual /= usual.sum(axis=1, keepdims=True)
    size = counts.sum(axis=1, keepdims=True)
    predicted = expected * usual / rates
    misfit = (counts - predicted) ** 2 / np.maximum(predicted, 0.5) / max(rates.shape[1] - 1, 1)
    strength = _strength(misfit.sum(axis=1, keepdims=True), size)
    return (counts + strength * usual) / (expected + strength * rates)


def _shift(surprise: Floats, size: Floats) -> Floats:
    """(categories, 1, classes): mean surprises, drawn towards each class's overall mean."""
    overall = surprise.sum(axis=0) / (size.sum(axis=0) + 1)
    strength = _strength((surprise - size * overall) ** 2 / np.maximum(size, 1), size)
    shift: Floats = (surprise + strength * overall) / (size + strength)
    return shift


def _strength(chi_square: Floats, size: Floats) -> float:
    """Empirical Bayes: a chi-square exceeds 1 by its observations over the prior's strength."""
    excess = (chi_square - 1)[size >= 1].sum()
    return float(np.clip(size.sum() / max(excess, _TINY), *_STRENGTH))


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
