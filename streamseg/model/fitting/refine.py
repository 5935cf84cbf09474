"""Latent-class EM started from the projection, and written so that it serves all three pools."""

from dataclasses import dataclass, replace

import numpy as np

from streamseg.columnar.arrays import Bools, Floats, Int64s
from streamseg.model.fitting.blocks import Blocks
from streamseg.model.fitting.factorize import Factors
from streamseg.model.fitting.latent import Classes, class_shares, run_em
from streamseg.model.fitting.standardize import Standard

_ITERATIONS = 100
_TOLERANCE = 3e-5
_CLEARLY_LIKELIER = 0.003
"""In nats a user. Smaller gains are chance, and chasing them makes segments worse."""
_STRENGTH = (2.0, 1000.0)
"""The range of pseudo-observations that tie a class's rates in one category to those in all."""
_TINY = 1e-6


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

    def classes(
        self, cluster: Int64s, count: int, iterations: int, tolerance: float = _TOLERANCE
    ) -> Classes:
        """EM from a partition, until a step gains less than ``tolerance`` nats a user."""
        start = self._maximize(np.eye(count)[cluster])
        return run_em(self.features, start, self._maximize, iterations, tolerance)[0]

    def refine(self, cluster: Int64s, finer: Int64s, count: int) -> Classes:
        """The likelier of EM from ``cluster``, and from ``finer``, which has one cluster more.

        k-means would rather split a large segment than set a small one apart, and EM cannot undo
        that. With a cluster to spare both happen, and the class that is missed least can go.
        """
        plain = self.classes(cluster, count, _ITERATIONS)
        spare = self.classes(finer, count + 1, _ITERATIONS // 5)
        membership = np.minimum(spare.posterior(self.features)[0], 1 - _TINY)
        missed = np.log1p(-np.exp(spare.prior)) - np.log1p(-membership).mean(axis=0)
        start = spare.take(np.delete(np.arange(count + 1), missed.argmin()))
        pruned, likelihood = run_em(self.features, start, self._maximize, _ITERATIONS, _TOLERANCE)
        gain = likelihood - plain.posterior(self.features)[1].mean()
        return pruned if gain > _CLEARLY_LIKELIER else plain

    def _maximize(self, membership: Floats) -> Classes:
        standard, labels = self.standard, self.standard.labels
        totals = self.features.totals(membership * self.weight[:, None])
        table = np.zeros_like(totals)
        if standard.pool.predicts_labels:
            expected = standard.expected.transpose(0, 2, 1) @ totals
            lift = _lift(totals[:, :labels], expected, standard.rates[:, :, None])
            table[:, :labels] = np.log(lift)
            table -= standard.expected @ (lift - 1)
            table /= standard.dispersion
        if standard.pool.has_sums:
            surprise = standard.surprise[:, None, :] @ totals
            shift = _shift(surprise, totals[:, :labels].sum(axis=1, keepdims=True))
            table += standard.surprise[:, :, None] * shift
            table[:, :labels] -= shift**2 / 2
        return Classes(np.log(class_shares(membership)), table)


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


def _strength(misfit: Floats, size: Floats) -> float:
    """Empirical Bayes: a standardized sum of n terms has the variance n + n^2 / strength."""
    return float(np.clip((size**2).sum() / max((misfit - size).sum(), _TINY), *_STRENGTH))
