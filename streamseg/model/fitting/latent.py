"""Latent classes: each user belongs to one class, and each class has its own rates.

Class k has the share s_k, and a user's log-likelihood in it is linear in their cells' features:

    E-step   r_uk = s_k exp(sum over u's cells of features . table_bk), scaled to add up to 1
    M-step   s_k and table_bk from each class's totals, the sum over users of r_uk features

``Evidence`` has the M-step that serves every pool. ``latent_classes`` is the plain EM that the
paper compares itself with.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamseg.columnar.arrays import Bools, Floats, Int64s
from streamseg.columnar.jit import kernel
from streamseg.model.fitting.blocks import Blocks
from streamseg.model.fitting.factorize import Factors
from streamseg.model.fitting.standardize import Standard
from streamseg.model.pools.cells import Cells

_SHARE_PRIOR = 0.5
"""Pseudo-users in each class: the mode of the paper's Dirichlet(1.5) prior."""
_PSEUDO_USERS = 3.0
"""In each class of ``Evidence``. Where classes overlap, the likelihood hardly decides their shares,
and this keeps one from withering by chance. More costs small segments their accuracy."""
_STRENGTH = (2.0, 1000.0)
"""The range of pseudo-observations that tie a class's rates in one category to those in all."""
_TINY = 1e-6
"""Keeps a divisor or a logarithm's argument off zero."""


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

    def log_odds(self, features: Blocks) -> Floats:
        """(users, classes)"""
        return features.times(self.table) + self.prior

    def padded(self, count: int) -> "Classes":
        """With further classes up to ``count``, in which nobody can be."""
        more = 0, count - len(self.prior)
        prior = np.pad(self.prior, more, constant_values=-np.inf)
        return Classes(prior, np.pad(self.table, ((0, 0), (0, 0), more)))

    def take(self, order: Int64s) -> "Classes":
        """These classes alone, in this order."""
        prior = self.prior[order]
        return Classes(
            prior - np.logaddexp.reduce(prior), np.ascontiguousarray(self.table[:, :, order])
        )


@dataclass(frozen=True)
class Evidence:
    """Users' features, ready for EM.

    A class multiplies the rate that the pool expects of each label by a *lift*. For the
    ``category`` pool that is exactly the paper's multinomial, and for ``item`` its Poisson form.
    Where the pool has a surprise of its own, a class also shifts that, as a normal variable. With
    n_l, e_l and z a cell's label counts, expected counts and surprise, and n its observations:

        log-likelihood = sum over l of (n_l log lift_l - e_l (lift_l - 1)) / dispersion
                         + z shift - n shift^2 / 2
        lift_l = the class's total of n_l / its total of e_l
        shift  = the class's total of z / its total of n

    Both estimates are drawn towards the class's own over all categories.
    """

    features: Blocks
    """Damped, as for the factorization, so that no one cell is taken for certainty."""
    standard: Standard
    weight: Floats

    @classmethod
    def of(
        cls, features: Blocks, standard: Standard, weight: Floats, factors: Factors
    ) -> "Evidence":
        damping = 1 / (factors.overlap + factors.overdispersion * standard.observations(features))
        return cls(features.holding(features.values * damping[:, None]), standard, weight)

    def scaled(self, by_user: Floats) -> "Evidence":
        values = self.features.values * self.features.to_cells(by_user)[:, None]
        return replace(self, features=self.features.holding(values))

    def head(self, users: int) -> "Evidence":
        return replace(self, features=self.features.head(users), weight=self.weight[:users])

    def select(self, keep: Bools) -> "Evidence":
        return replace(self, features=self.features.select(keep), weight=self.weight[keep])

    def maximize(self, membership: Floats) -> Classes:
        """The M-step, from each user's class probabilities (users, classes)."""
        standard, labels = self.standard, self.standard.labels
        lift, shift = self.estimate(membership)
        table = np.zeros((len(lift), self.features.values.shape[1], membership.shape[1]))
        if standard.pool.predicts_labels:
            table[:, :labels] = np.log(lift)
            table -= standard.expected @ (lift - 1)
            table /= standard.dispersion
        if standard.pool.has_sums:
            table += standard.surprise[:, :, None] * shift
            table[:, :labels] -= shift**2 / 2
        return Classes(np.log(_shares(membership, _PSEUDO_USERS)), table)

    def estimate(self, membership: Floats) -> tuple[Floats, Floats]:
        """The lifts (categories, labels, classes) and the shifts (categories, 1, classes)."""
        standard = self.standard
        totals = self.features.totals(membership * self.weight[:, None])
        counts = totals[:, : standard.labels]
        lift, shift = np.ones_like(counts), np.zeros_like(counts[:, :1])
        if standard.pool.predicts_labels:
            expected = standard.expected.transpose(0, 2, 1) @ totals
            lift = _lift(counts, expected, standard.rates[:, :, None])
        if standard.pool.has_sums:
            shift = _shift(standard.surprise[:, None] @ totals, counts.sum(axis=1, keepdims=True))
        return lift, shift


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
        return Classes(np.log(_shares(membership, _SHARE_PRIOR)), np.log(rates))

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


def _shares(membership: Floats, pseudo_users: float) -> Floats:
    sizes: Floats = np.ones(len(membership)) @ membership + pseudo_users
    return sizes / float(sizes.sum())


def _lift(counts: Floats, expected: Floats, rates: Floats) -> Floats:
    """(categories, labels, classes): counts over expectations, drawn to each class's overall."""
    expected, rates = np.maximum(expected, 0), np.maximum(rates, _TINY)
    overall = (counts.sum(axis=0) + 1) / (expected.sum(axis=0) + 1)
    usual = overall * rates
    usual /= usual.sum(axis=1, keepdims=True)
    misfit = ((counts - expected * usual / rates) ** 2).sum(axis=1)
    noise = np.maximum(1 - (usual**2).sum(axis=1), _TINY)
    strength = _strength(misfit / noise, counts.sum(axis=1))
    lift: Floats = (counts + strength * usual) / (expected + strength * rates)
    return lift


def _shift(surprise: Floats, size: Floats) -> Floats:
    """(categories, 1, classes): mean surprises, drawn towards each class's overall mean."""
    overall = surprise.sum(axis=0) / (size.sum(axis=0) + 1)
    strength = _strength((surprise - size * overall) ** 2, size)
    shift: Floats = (surprise + strength * overall) / (size + strength)
    return shift


def _strength(misfit: Floats, size: Floats) -> Floats:
    """Empirical Bayes: a standardized sum of n terms has the variance n + n^2 / strength.

    Each class has its own. A large class is near the pool everywhere, and a common strength would
    flatten the small ones to match.
    """
    excess = np.maximum((misfit - size).sum(axis=0), _TINY)
    strength: Floats = np.clip((size**2).sum(axis=0) / excess, *_STRENGTH)
    return strength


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
