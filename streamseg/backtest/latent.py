"""The latent-class baseline: refitted on the past, with users' classes updated at each event."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from streamseg.backtest.trials import Keys, Trials
from streamseg.columnar.arrays import Bools, Floats, Int32s
from streamseg.columnar.jit import inlined, kernel, prefetch
from streamseg.engine.records import Revision
from streamseg.model.fitting.latent import latent_classes
from streamseg.model.pools.cells import Cells

_GROWTH = 1.5
"""EM is refitted at a snapshot once the log has grown so much, which keeps its cost linear."""

_FIT_USERS = 10_000
_RESTARTS, _ITERATIONS = 5, 100
_AHEAD = 16


def latent_class_rates(
    trials: Trials, history: Sequence[Revision], fallback: Floats, seed: int
) -> Floats:
    """The classes' rates of success, averaged by how likely the user is to be in each.

    There are as many classes as the engine had segments then. Before its first snapshot, the
    prediction is ``fallback``.
    """
    classes: dict[int, int] = {}
    for revision in history:
        if _GROWTH * max(classes, default=0) <= revision.events < len(trials):
            classes[revision.events] = len(revision.sizes)
    chance = fallback.copy()
    for start, stop in pairwise([*classes, len(trials)]):
        first = int(trials.since[start])
        if first == start:
            continue
        cells, categories = _cells_between(trials, first, start, seed)
        shares, rates = latent_classes(
            cells, categories, classes[start], seed=seed, restarts=_RESTARTS, iterations=_ITERATIONS
        )
        rates = np.ascontiguousarray(rates.transpose(1, 2, 0))
        odds = np.tile(np.log(shares), (trials.user[:stop].max() + 1, 1))
        events = trials.user, trials.categories, trials.success
        _follow(events, (first, start, stop), rates, np.log(rates), odds, chance)
    return chance


def _cells_between(trials: Trials, first: int, stop: int, seed: int) -> tuple[Cells, int]:
    """Failures and successes of a sample of users, and the number of categories until then."""
    offsets = trials.categories.offsets[first : stop + 1]
    keys = Keys(offsets, trials.categories.key[offsets[0] : offsets[-1]])
    width = int(keys.key.max()) + 1
    user = keys.spread(trials.user[first:stop])
    present = np.bincount(user) > 0
    chosen = np.random.default_rng(seed).random(len(present)) * present.sum() < _FIT_USERS
    rows = np.flatnonzero(chosen[user])
    pairs, cell = np.unique(user[rows] * np.int64(width) + keys.key[rows], return_inverse=True)
    outcome = keys.spread(trials.success[first:stop])[rows]
    counts = np.bincount(2 * cell + outcome, minlength=2 * len(pairs)).reshape(-1, 2)
    _, start, size = np.unique(pairs // width, return_index=True, return_counts=True)
    category, sums = (pairs % width).astype(np.int32), np.zeros((len(pairs), 0))
    return Cells(start, size.astype(np.int32), category, counts.astype(np.int32), sums), width


@inlined
def _expected_rate(odds: Floats, rates: Floats, categories: Int32s, unknown: float) -> float:
    """``unknown`` stands in for the categories that are newer than the fit."""
    peak = -math.inf
    for value in odds:
        peak = max(peak, value)
    rate = total = 0.0
    for index in range(len(odds)):
        weight = math.exp(max(odds[index] - peak, -50.0))
        total += weight * len(categories)
        for category in categories:
            rate += weight * (rates[category, 1, index] if category < len(rates) else unknown)
    return rate / total


@kernel
def _follow(
    events: tuple[Int32s, Keys, Bools],
    span: tuple[int, int, int],
    rates: Floats,
    log_rates: Floats,
    odds: Floats,
    chance: Floats,
) -> None:
    """Update users' log-``odds`` (users, classes) over a span, and predict from its middle on.

    ``rates`` is (categories, 2, classes). An event is one piece of evidence, shared out among
    its categories.
    """
    (user, keys, success), (first, start, stop) = events, span
    for event in range(first, stop):
        prefetch(odds, user[min(event + _AHEAD, stop - 1)])
        own, categories = odds[user[event]], keys.key[keys.offsets[event] : keys.offsets[event + 1]]
        if event >= start:
            chance[event] = _expected_rate(own, rates, categories, chance[event])
        for category in categories:
            if category < len(rates):
                for index in range(len(own)):
                    own[index] += log_rates[category, int(success[event]), index] / len(categories)
