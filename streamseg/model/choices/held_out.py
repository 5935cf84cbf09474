"""Segments by choice, tried on users whom they were not fitted to: how many, and how sure."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import cache

import numpy as np

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.model.choices.matrix import ChoiceMatrix
from streamseg.model.choices.online import TINY
from streamseg.model.choices.projection import Part
from streamseg.model.fitting.kmeans import Cloud, kmeans, lloyd
from streamseg.model.fitting.latent import Evidence
from streamseg.model.fitting.segment_count import choose_count
from streamseg.model.fitting.standardize import influence
from streamseg.model.online.points import expand

_SMOOTHING = (0.3, 3.0, 30.0)
"""Pseudo-choices for each item that draw a segment's shares to the pool's. The best is used."""
_PRIOR = 10.0
"""Pseudo-choices that do so for a segment's lift of a category, and its mean rating of an item."""
_STARTS = 3
"""Of k-means, for each number that is tried."""
_ACTIVITY_GROUPS = 3
"""Light, usual and heavy users."""
_BEYOND_ACTIVITY = 1.5
"""Segments must explain so many times what those groups do. Heavy users run out of popular items,
so even where choices are random, theirs are rarer ones."""
_NEARLY_ALL = 0.95
"""The segments must explain this share of what the best number does, which is itself noisy."""
_WORTH_ADDING, _WORTH_KEEPING = 0.06, 0.002
"""Once there are segments: the share of all that is explained which a further one must add, and
which a present one must. Without this gap, real tastes get another number in each fit."""
_SHARPNESS = np.geomspace(1e-3, 1e3, 61)
"""The values that are tried, each a quarter more than the last."""
_CALIBRATED = 4_000
"""Users enough to tell those apart."""


class HeldOut:
    """A mixture with a class for each cluster, fitted to half of the users and tried on the rest.

    A class has its own shares of items (multinomial), mean ratings of items (normal) and label
    rates by category, as far as each of these parts is in use.
    """

    def __init__(
        self, matrix: ChoiceMatrix, parts: Sequence[Part | None], rates: Evidence | None
    ) -> None:
        halves = np.arange(matrix.users) % 2 == np.arange(2)[:, None]
        self._matrix, self._by_choices = matrix, parts[0] is not None
        self.weight = influence(matrix.activity)
        self._chosen = [matrix.chosen[half::2] for half in (0, 1)]
        self._ratings = [parts[1].entries[half::2] for half in (0, 1)] if parts[1] else None
        self._rates = [rates.select(half) for half in halves] if rates else None
        self._only_choices = not (self._rates or self._ratings)

    def count(
        self, cloud: Cloud, most: int, present: Floats | None, random: np.random.Generator
    ) -> int:
        """How many segments the users form: at most ``most``, given the ``present`` centroids."""
        held_out = cache(
            lambda count: self.likelihood(kmeans(cloud, count, random, restarts=_STARTS).cluster)
        )
        count = choose_count(held_out, range(1, most + 1))
        if count > 1 and self._only_choices:
            # One lucky local optimum ends that search early, so all larger numbers get a say too.
            # With labels they would win unduly: the mixture counts a label in two of its parts.
            totals = np.array([(held_out(k) - held_out(1)).sum() for k in range(count, most + 1)])
            count += int(np.argmax(totals >= _NEARLY_ALL * totals.max()))
        explained = (held_out(count) - held_out(1)).sum()
        if self.is_trivial(explained):
            return 1
        if count == 1 or present is None or len(present) > most:
            return count
        # The present number gets two tries, since local optima differ by more than the bar.
        tries = self.likelihood(lloyd(cloud, present).cluster), held_out(len(present))
        gain = held_out(count).sum() - max(one.sum() for one in tries)
        more = count - len(present)
        bar = explained * more * (_WORTH_ADDING if more > 0 else _WORTH_KEEPING)
        return count if gain > bar else len(present)

    def is_trivial(self, explained: float) -> bool:
        """Whether a gain in log-likelihood over one segment is no more than activity gives."""
        if not self._only_choices:
            return False
        activity = self._matrix.activity
        cuts = np.quantile(activity, np.arange(1, _ACTIVITY_GROUPS) / _ACTIVITY_GROUPS)
        group = np.searchsorted(cuts, activity)
        trivial = (self.likelihood(group) - self.likelihood(np.zeros_like(group))).sum()
        return bool(explained <= _BEYOND_ACTIVITY * trivial)

    def sharpness(self, cloud: Cloud, centroids: Floats, cluster: Int64s) -> float:
        """The ``ChoiceModel.sharpness`` whose probabilities come closest to the mixture's."""
        odds = self._log_odds(cluster)[:_CALIBRATED]
        posterior = np.exp(normalized(odds))
        terms = np.empty((odds.shape[1], cloud.points.shape[1]))
        expand(centroids[: len(terms)], terms)
        costs = cloud.points[:_CALIBRATED] @ terms.T
        costs *= np.sqrt(self._matrix.made[:_CALIBRATED, None])
        fit = cache(lambda at: (posterior * normalized(-_SHARPNESS[at] * costs)).sum())
        # The fit has one peak, so bisection finds where it stops rising.
        peak = bisect_left(range(len(_SHARPNESS) - 1), True, key=lambda at: fit(at + 1) <= fit(at))
        return float(_SHARPNESS[peak])

    def likelihood(self, cluster: Int64s) -> Floats:
        """(users,)"""
        return self.total(self._log_odds(cluster))

    def total(self, odds: Floats) -> Floats:
        """(users,): log-likelihoods from log-odds, with heavy users held down."""
        likelihood: Floats = np.logaddexp.reduce(odds, axis=1) * self.weight
        return likelihood

    def _log_odds(self, cluster: Int64s) -> Floats:
        """(users, clusters)"""
        members = np.eye(cluster.max() + 1)[cluster]
        odds = np.empty_like(members)
        for half in (0, 1):
            odds[half::2] = self.tried(half, members[1 - half :: 2])
        return odds

    def tried(self, half: int, members: Floats) -> Floats:
        """The log-odds of the even or odd users, given the others' ``members`` (users, classes)."""
        other, chosen = 1 - half, self._chosen[half]
        weighted, shares = members * self.weight[other::2, None], members.sum(axis=0) + 1
        counts = self._chosen[other].T @ weighted
        odds = np.tile(np.log(shares / shares.sum()), (chosen.shape[0], 1))
        if not (len(members) and len(odds)):
            return odds
        if self._rates:
            odds += self._rates[half].features.times(self._rates[other].maximize(members).table)
        if self._ratings:
            ratings = self._ratings[half]
            means = self._ratings[other].T @ weighted / (counts + _PRIOR)
            odds += (ratings @ means - chosen @ means**2 / 2) / ((ratings.data**2).mean() + TINY)
        if not self._by_choices:
            return odds
        options = (odds + chosen @ lifts for lifts in self._log_lifts(counts))
        weight = self.weight[half::2]
        best: Floats = max(options, key=lambda one: np.logaddexp.reduce(one, axis=1) @ weight)
        return best

    def _log_lifts(self, counts: Floats) -> list[Floats]:
        """(columns, clusters) for each smoothing: a cluster's share of an item, over the pool's.

        An item is drawn towards its category's lift, which far more choices bear out.
        """
        totals = counts.sum(axis=1) + 1
        pool = (totals / totals.sum())[:, None]
        seen = np.transpose([np.bincount(self._matrix.category, own) for own in counts.T])
        due = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / seen.sum()
        prior = pool * ((seen + _PRIOR) / (due + _PRIOR))[self._matrix.category]
        smoothed = (counts + by * len(pool) * prior / prior.sum(axis=0) for by in _SMOOTHING)
        return [np.log(shares / shares.sum(axis=0) / pool) for shares in smoothed]


def normalized(odds: Floats) -> Floats:
    """The logarithms of probabilities, from each row's log-odds."""
    odds = odds - odds.max(axis=1, keepdims=True)
    result: Floats = odds - np.log(np.exp(odds).sum(axis=1, keepdims=True))
    return result
