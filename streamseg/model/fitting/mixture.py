"""The search for latent classes that EM alone would not find.

k-means would rather split a large segment than set a small one apart, and EM cannot undo that.
With clusters to spare both happen. So the search starts with too many, and merges the two classes
that cost the least likelihood until few enough are left. Held-out users judge what it finds.
"""

from functools import cached_property
from typing import Protocol, Self

import numpy as np

from streamseg.columnar.arrays import Bools, Floats, Int64s
from streamseg.model.fitting.blocks import Blocks
from streamseg.model.fitting.latent import Classes, run_em

SPARE = 4
"""Clusters to spare at the start of a search: enough for the largest segments to be split twice."""
_SETTLED = 100, 3e-5
"""The most EM steps, and the gain in nats a user at which they stop. Going further follows noise
along ridges of the likelihood, and places no more users rightly."""
_ROUGH = 8, 1e-3
"""The same, between two merges."""
_HELD_OUT = 4, 1e-3
"""The same, for classes to forget the half of the users that will judge them."""
_ONE_AT_A_TIME = 16
"""Above so many classes, an eighth of them go at each step, which keeps the search's cost near
linear in their number."""
_LEAST_HELD = 0.5
"""Each class gets at least this part of the users that its share promises. One that lies in the
shadow of a larger class would be nobody's likeliest, and leave a segment empty."""
_TIE = 1e-9
"""Log-odds that differ by less are the same."""


class Likelihood(Protocol):
    """Users, and the M-step of some family of latent classes."""

    @property
    def features(self) -> Blocks: ...
    @property
    def weight(self) -> Floats: ...
    def select(self, keep: Bools) -> Self: ...
    def maximize(self, membership: Floats) -> Classes: ...


class Mixtures:
    """Fits and judges latent classes on one set of users, who are in random order."""

    def __init__(self, users: Likelihood) -> None:
        self.users = users

    def of_clusters(self, cluster: Int64s) -> Classes:
        """A class for each cluster that has users."""
        present, index = np.unique(cluster, return_inverse=True)
        return self.users.maximize(np.eye(len(present))[index])

    def settled(self, classes: Classes) -> Classes:
        return _em(self.users, classes, _SETTLED)

    def descend(self, classes: Classes, least: int = 1, via: int = 1) -> dict[int, Classes]:
        """Roughly fitted classes by their number, from these down through ``via`` to ``least``."""
        classes = _em(self.users, classes, _ROUGH)
        found = {}
        while True:
            classes = _em(self.users, classes, _ROUGH)
            count = len(classes.prior)
            found[count] = classes
            if count <= least:
                return found
            fewer = count - (count // 8 if count > _ONE_AT_A_TIME else 1)
            classes = self.merged(classes, max(fewer, least, via if count > via else 1))

    def merged(self, classes: Classes, count: int) -> Classes:
        """``count`` classes, by merging the pairs that cost the least likelihood."""
        features = self.users.features
        while (size := len(classes.prior)) > count:
            membership, likelihood = classes.posterior(features)
            # Each class is tried with the one that it shares its users with most.
            partner = sharing(membership).argmax(axis=1)
            pairs = np.unique(np.sort(np.c_[np.arange(size), partner]), axis=0)
            joint = membership[:, pairs[:, 0]] + membership[:, pairs[:, 1]]
            odds = features.times(self.users.maximize(joint).table) - likelihood[:, None]
            odds += np.logaddexp.reduce(classes.prior[pairs], axis=1)
            # The merged class takes the place of the pair's part in each user's likelihood.
            gain = np.log(np.maximum(1 - joint, _TIE) + np.exp(np.minimum(odds, 100))).sum(axis=0)
            is_free, is_kept = np.ones(size, np.bool_), np.ones(size, np.bool_)
            for index in np.argsort(-gain, kind="stable")[: size - count]:
                if is_free[pair := pairs[index]].all():
                    is_free[pair], is_kept[pair[1]] = False, False
                    membership[:, pair[0]] = joint[:, index]
            classes = self.users.maximize(membership[:, is_kept])
        return classes

    def held_out(self, classes: Classes) -> Floats:
        """(users,): log-likelihoods under these classes, fitted again to the other half."""
        likelihoods = [
            _em(fitted, classes, _HELD_OUT).posterior(other.features)[1] * other.weight
            for fitted, other in (self._halves, self._halves[::-1])
        ]
        return np.concatenate(likelihoods)

    def occupied(self, classes: Classes) -> Classes:
        """The same classes, with a higher prior for any that too few users would go to."""
        odds = classes.log_odds(self.users.features)
        prior = classes.prior + lifts_to_occupy(odds, np.exp(classes.prior))
        return Classes(prior - np.logaddexp.reduce(prior), classes.table)

    @cached_property
    def _halves(self) -> tuple[Likelihood, Likelihood]:
        is_even = np.arange(self.users.features.users) % 2 == 0
        return self.users.select(is_even), self.users.select(~is_even)


def lifts_to_occupy(odds: Floats, shares: Floats) -> Floats:
    """(classes,): what to add to ``odds`` (users, classes), for each class to get enough users."""
    wanted, lifts = np.ceil(_LEAST_HELD * len(odds) * shares).astype(np.int64), 0 * shares
    for _ in shares:
        lifted = odds + lifts
        short = np.bincount(lifted.argmax(axis=1), minlength=len(shares)) < wanted
        if not short.any():
            break
        index = short.argmax()
        behind = np.sort(np.delete(lifted, index, axis=1).max(axis=1) - lifted[:, index])
        last = behind[wanted[index] - 1]
        if not (beyond := behind[behind > last + _TIE]).size:
            break
        lifts[index] += (last + beyond[0]) / 2
    return lifts


def sharing(membership: Floats) -> Floats:
    """(classes, classes): the cosine between two classes' memberships, and -1 on the diagonal."""
    shared: Floats = membership.T @ membership
    shared /= np.sqrt(np.outer(shared.diagonal(), shared.diagonal())) + np.finfo(float).tiny
    np.fill_diagonal(shared, -1)
    return shared


def _em(users: Likelihood, classes: Classes, until: tuple[int, float]) -> Classes:
    return run_em(users.features, classes, users.maximize, *until)[0]
