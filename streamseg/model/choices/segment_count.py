"""The number of segments by choice: as many as predict users whom they were not fitted to."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.model.choices.matrix import ChoiceMatrix
from streamseg.model.choices.online import TINY
from streamseg.model.choices.projection import Part
from streamseg.model.fitting.kmeans import Cloud, kmeans
from streamseg.model.fitting.latent import Evidence
from streamseg.model.fitting.segment_count import choose_count
from streamseg.model.fitting.standardize import influence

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


def supported_count(
    cloud: Cloud,
    matrix: ChoiceMatrix,
    parts: Sequence[Part | None],
    rates: Evidence | None,
    most: int,
    current: int,
    random: np.random.Generator,
) -> int:
    """At most ``most``, given ``current`` ones. ``rates`` are the label part's, if there is one."""
    mixture = _HeldOut(matrix, parts, rates)
    held_out = cache(lambda k: mixture(kmeans(cloud, k, random, restarts=_STARTS).cluster, k))
    count = choose_count(held_out, range(1, most + 1), current)
    if rates or parts[1]:
        return count
    cuts = np.quantile(matrix.activity, np.arange(1, _ACTIVITY_GROUPS) / _ACTIVITY_GROUPS)
    by_activity = mixture(np.searchsorted(cuts, matrix.activity), _ACTIVITY_GROUPS)
    gain, trivial = ((one - held_out(1)).sum() for one in (held_out(count), by_activity))
    return count if gain > _BEYOND_ACTIVITY * trivial else 1


class _HeldOut:
    """A mixture with a class for each cluster, fitted to half of the users and tried on the rest.

    A class has its own shares of items (multinomial), mean ratings of items (normal) and label
    rates by category, as far as each of these parts is in use.
    """

    def __init__(
        self, matrix: ChoiceMatrix, parts: Sequence[Part | None], rates: Evidence | None
    ) -> None:
        halves = np.arange(matrix.users) % 2 == np.arange(2)[:, None]
        self._category, self._by_choices = matrix.category, parts[0] is not None
        self._weight = influence(matrix.activity)
        self._chosen = [matrix.chosen[half::2] for half in (0, 1)]
        self._ratings = [parts[1].entries[half::2] for half in (0, 1)] if parts[1] else None
        self._rates = [rates.select(half) for half in halves] if rates else None

    def __call__(self, cluster: Int64s, count: int) -> Floats:
        """(users,): log-likelihoods."""
        members = np.eye(count)[cluster]
        return np.concatenate([self._tried(half, members[1 - half :: 2]) for half in (0, 1)])

    def _tried(self, half: int, members: Floats) -> Floats:
        other, chosen = 1 - half, self._chosen[half]
        counts, shares = self._chosen[other].T @ members, members.sum(axis=0) + 1
        odds = np.tile(np.log(shares / shares.sum()), (chosen.shape[0], 1))
        if self._rates:
            odds += self._rates[half].features.times(self._rates[other].maximize(members).table)
        if self._ratings:
            ratings, means = (
                self._ratings[half],
                self._ratings[other].T @ members / (counts + _PRIOR),
            )
            odds += (ratings @ means - chosen @ means**2 / 2) / ((ratings.data**2).mean() + TINY)
        options = [odds]
        if self._by_choices:
            options = [odds + chosen @ lifts for lifts in self._log_lifts(counts)]
        likelihoods = (np.logaddexp.reduce(one, axis=1) * self._weight[half::2] for one in options)
        best: Floats = max(likelihoods, key=np.sum)
        return best

    def _log_lifts(self, counts: Floats) -> list[Floats]:
        """(columns, clusters) for each smoothing: a cluster's share of an item, over the pool's.

        An item is drawn towards its category's lift, which far more choices bear out.
        """
        totals = counts.sum(axis=1) + 1
        pool = (totals / totals.sum())[:, None]
        seen = np.transpose([np.bincount(self._category, own) for own in counts.T])
        due = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / seen.sum()
        prior = pool * ((seen + _PRIOR) / (due + _PRIOR))[self._category]
        smoothed = (counts + by * len(pool) * prior / prior.sum(axis=0) for by in _SMOOTHING)
        return [np.log(shares / shares.sum(axis=0) / pool) for shares in smoothed]
