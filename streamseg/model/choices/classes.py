"""Latent classes of choices, for users who form groups and not a continuum.

k-means ignores the groups' sizes, so it splits a large one and lends its users to small ones. As
under labels, the search therefore starts with clusters to spare and merges them. Each EM step
places one half of the users by the other half's counts, since a user's own choices would hold them
in whatever class they began in. A logistic regression on users' points then stands in for the
classes, so that a user is still the sum of a few short rows.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import entr

from streamseg.columnar.arrays import Floats, Int16s, Int64s
from streamseg.model.choices.held_out import HeldOut, normalized
from streamseg.model.fitting.kmeans import Cloud, kmeans
from streamseg.model.fitting.mixture import SPARE, lifts_to_occupy, sharing
from streamseg.model.fitting.segment_count import choose_count

_STRONG = 1.25
"""Times the noise: the variance of a direction that is more than faint."""
_NOISE, _STAYING = 1.02, 1.1
"""The same, up to which a direction is noise, and still is for a model that has classes."""
_ROUGH, _SETTLED = 2, 8
"""EM steps between two merges, and for the classes that are kept."""
_PAIRS = 3
"""That are tried for each merge. The one that shares the most users is not always the best."""
_OVERLAP = 0.25
"""What a nat of doubt about a user's class costs a fit. The halves learn of each other as EM goes
on, so splitting a class by chance seems to gain about 0.15 for each nat of doubt that it adds."""
_WORTH_MOVING = 0.03
"""In nats a user: about what two chance splits of one class differ by."""
_RIDGE = 0.01
"""Keeps the regression finite where classes do not overlap at all."""
_ITERATIONS = 100
"""Of the regression. Further ones move next to nobody."""


class Mixture(NamedTuple):
    membership: Floats
    """(users, classes)"""
    likelihood: Floats
    """(users,): held out."""

    @property
    def merit(self) -> float:
        """In nats a user, for comparing mixtures with as many classes."""
        return float(np.mean(self.likelihood - _OVERLAP * entr(self.membership).sum(axis=1)))


def shows_groups(spectrum: Floats, *, so_far: bool) -> bool:
    """Whether the strong directions end in noise, with at most one faint one in between.

    K groups of like users differ in K - 1 directions. Real logs mostly have ever fainter ones.
    """
    beyond = spectrum[np.count_nonzero(spectrum > _STRONG) + 1 :]
    return bool(len(beyond) and beyond[0] <= (_STAYING if so_far else _NOISE))


def descend(
    held_out: HeldOut, cloud: Cloud, most: int, random: np.random.Generator
) -> dict[int, Mixture]:
    """Roughly fitted mixtures by their number of classes, from above ``most`` down to 1."""
    cluster = kmeans(cloud, most + SPARE, random, restarts=1).cluster
    present, cluster = np.unique(cluster, return_inverse=True)
    found = {len(present): _em(held_out, np.eye(len(present))[cluster], _ROUGH)}
    for count in range(len(present) - 1, 0, -1):
        merged = _likeliest(held_out, _merges(found[count + 1].membership), 1)
        found[count] = _em(held_out, merged.membership, _ROUGH)
    return found


def count_classes(
    held_out: HeldOut, mixtures: dict[int, Mixture], directions: int, most: int, current: int
) -> int:
    """How many classes the users form: at most ``most``, given the ``current`` number.

    EM flatters larger numbers (see ``_OVERLAP``), so the directions bound the number, with one to
    spare for a present class that is near the noise.
    """
    bound = current if current == directions + 2 else directions + 1
    tried = sorted(count for count in mixtures if count <= min(bound, most))
    count = choose_count(lambda count: mixtures[count].likelihood, tried, current)
    explained = (mixtures[count].likelihood - mixtures[1].likelihood).sum()
    return 1 if held_out.is_trivial(explained) else count


def settled(held_out: HeldOut, mixture: Mixture, cluster: Int64s, held: Int16s | None) -> Floats:
    """(users, classes): the membership after EM, from a mixture or from k-means' clusters.

    Or from the segments that users hold, unless that is clearly worse, since a change moves people.
    """
    count = mixture.membership.shape[1]
    best = _likeliest(held_out, (mixture.membership, np.eye(count)[cluster]), _SETTLED)
    if held is not None and len(ids := np.unique(held[held >= 0])) == count:
        kept = _em(held_out, (held[:, None] == ids).astype(np.float64), _ROUGH)
        if best.merit - kept.merit <= _WORTH_MOVING:
            return kept.membership
    return best.membership


def regress(features: Floats, membership: Floats, weight: Floats) -> Floats:
    """(classes, features + 1): slopes, and last an intercept, that give each class's log-odds."""
    unit = np.sqrt(np.average(features**2, axis=0, weights=weight).mean()) or 1.0
    inputs = np.column_stack([features / unit, np.ones(len(features))])

    def loss(flat: Floats) -> tuple[float, Floats]:
        table = flat.reshape(membership.shape[1], -1)
        predicted = normalized(inputs @ table.T)
        slope = (np.exp(predicted) - membership).T * weight @ inputs + _RIDGE * table
        fit = weight @ (membership * predicted).sum(axis=1)
        return _RIDGE / 2 * (flat @ flat) - fit, slope.ravel()

    start = np.zeros(membership.shape[1] * inputs.shape[1])
    best = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS})
    table: Floats = best.x.reshape(membership.shape[1], -1)
    table[:, -1] += lifts_to_occupy(inputs @ table.T, membership.mean(axis=0))
    table[:, :-1] /= unit
    return table


def _merges(membership: Floats) -> Iterator[Floats]:
    """With one class fewer, for each of the pairs that share the most users."""
    pairs = np.transpose(np.triu_indices(membership.shape[1], 1))
    for one, other in pairs[np.argsort(-sharing(membership)[*pairs.T], kind="stable")[:_PAIRS]]:
        merged = np.delete(membership, other, axis=1)
        merged[:, one] += membership[:, other]
        yield merged


def _likeliest(held_out: HeldOut, starts: Iterable[Floats], steps: int) -> Mixture:
    return max((_em(held_out, start, steps) for start in starts), key=lambda one: one.merit)


def _em(held_out: HeldOut, membership: Floats, steps: int) -> Mixture:
    """The halves take turns. Moved at once, they could each give a class to other people."""
    membership, odds = membership.copy(), np.empty_like(membership)
    for half in (0, 1) * steps:
        odds[half::2] = held_out.tried(half, membership[1 - half :: 2])
        membership[half::2] = np.exp(normalized(odds[half::2]))
    return Mixture(membership, held_out.total(odds))
