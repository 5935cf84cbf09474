"""Each method's chance of success for every event, from earlier events alone.

The methods that group users share one estimator, so they differ in their groups and nothing else.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from streamseg.backtest.metrics import SUREST
from streamseg.backtest.rates import PREFETCHED, Trials, event_means, group_rates, smoothed_rates
from streamseg.backtest.timeline import Keys
from streamseg.columnar.arrays import Bools, Floats, Int16s, Int32s
from streamseg.columnar.intrinsics import prefetch
from streamseg.columnar.jit import inlined, kernel
from streamseg.columnar.pairs import Pairs
from streamseg.engine.records import Revision
from streamseg.model.fitting.latent import latent_classes
from streamseg.model.pools.cells import Cells
from streamseg.model.pools.kinds import POOLS
from streamseg.model.sample import UNASSIGNED
from streamseg.settings import Settings

_LEAST_SMOOTHING = 1.0
"""An unsmoothed pool would rule out whatever it has not seen yet."""

_LIFT_STEP, _GIVEN_STEP, _STEPS = 0.25, 1.0, 16
"""In log-odds, the width of a class of EM's predictions, and of a given pool's, which each group
divides further. Then the number of classes on each side of 0."""

_GROWTH = 1.5
"""EM is refitted at a snapshot once the log has grown so much, which keeps its cost linear."""

_FIT_USERS, _RESTARTS, _ITERATIONS = 10_000, 5, 100
"""EM's effort for one fit, bounded so that it costs less than the replay of a large log."""

_LEAST_LOG_WEIGHT = -50.0
"""A class's weight stops here, since the arithmetic of numbers near zero is slow."""


class Methods:
    def __init__(self, trials: Trials, settings: Settings, given: Floats | None = None) -> None:
        """``given`` is each event's chance of success under the user's own pooled model."""
        self._trials, self._seed = trials, settings.seed
        strength = max(settings.smoothing, _LEAST_SMOOTHING)
        everyone = Keys.single(np.zeros(len(trials), np.int32))
        self.majority = smoothed_rates(trials, everyone, np.full(len(trials), 0.5), 1.0)
        self._by_category = smoothed_rates(trials, trials.categories, self.majority, strength)
        self.category = event_means(trials.categories, self._by_category)
        self.pool = self.category
        self._usual = self.majority, self._by_category
        self._finer: list[Keys] = []
        """Further kinds of event, in each of which a group may differ in its own way."""
        if settings.by != "labels":  # groups may like opposite items within one category
            self._finer.append(Keys.single(trials.item))
        if given is not None:
            # The user's model is taken as it is, so no running rate says what is usual.
            self.pool = np.clip(given, SUREST, 1 - SUREST)
            self._usual = np.zeros(len(trials)), np.zeros(len(self._by_category))
            # A group may follow that model more or less closely, at the same overall rate.
            self._finer.append(Keys.single(_steps(_log_odds(self.pool), _GIVEN_STEP)))
        elif POOLS[settings.pool].predicts_labels and POOLS[settings.pool].counts_items:
            self.pool = smoothed_rates(trials, Keys.single(trials.item), self.category, strength)

    def segments(self, held: Int16s) -> Floats:
        """By the segment that the user held before the event; without one, as the pool."""
        return np.where(held == UNASSIGNED, self.pool, self._grouped(held.astype(np.int32) + 1))

    def baselines(self) -> dict[str, Floats]:
        """The methods that need nothing from the engine."""
        rates = {"pool": self.pool, "majority": self.majority}
        return rates | {"user": self.user(), "activity": self.activity()}

    def user(self) -> Floats:
        return self._grouped(self._trials.user)

    def activity(self) -> Floats:
        """By the user's number of earlier events: 0, 1, 2 to 3, 4 to 7 and so on."""
        return self._grouped(np.frexp(self._trials.user_history)[1])

    def em(self, history: Sequence[Revision]) -> Floats:
        """By how far latent classes expect the event to be from its category's rate.

        EM's own rates are counted in sample, and so are overconfident. Grouping events by them
        gives it rates counted out of sample, as the segments have.
        """
        rates = latent_class_rates(self._trials, history, self.category, self._seed)
        return self._grouped(_steps(_log_odds(rates) - _log_odds(self.category), _LIFT_STEP))

    def _grouped(self, group: Int32s) -> Floats:
        """From the pool to the group's rate, and from there to its rate in these categories."""
        trials, (usual, usual_by_category) = self._trials, self._usual
        overall = group_rates(trials, Keys.single(group), usual, self.pool, self.pool)
        cells = Keys(trials.categories.offsets, _cells(trials.categories, group))
        rates = group_rates(trials, cells, usual_by_category, self.pool, overall)
        for kinds in self._finer:  # each corrects what the estimate so far has left unexplained
            cells = Keys.single(_cells(kinds, group))
            rates = group_rates(trials, cells, np.zeros(len(trials)), rates, rates)
        return rates


def _log_odds(chance: Floats) -> Floats:
    return np.log(chance / (1 - chance))


def _steps(log_odds: Floats, width: float) -> Int32s:
    steps: Int32s = np.clip(np.rint(log_odds / width), -_STEPS, _STEPS).astype(np.int32) + _STEPS
    return steps


def _cells(categories: Keys, group: Int32s) -> Int32s:
    """A number for each pair of a group and a category, by hashing only where a grid is too big."""
    group, width = categories.spread(group), int(categories.key.max()) + 1
    if (int(group.max()) + 1) * width <= len(group):
        return group * np.int32(width) + categories.key
    return Pairs().intern(group, categories.key)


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
        weight = math.exp(max(odds[index] - peak, _LEAST_LOG_WEIGHT))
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
        prefetch(odds, user[min(event + PREFETCHED, stop - 1)])
        own, categories = odds[user[event]], keys.key[keys.offsets[event] : keys.offsets[event + 1]]
        if event >= start:
            chance[event] = _expected_rate(own, rates, categories, chance[event])
        for category in categories:
            if category < len(rates):
                for index in range(len(own)):
                    own[index] += log_rates[category, int(success[event]), index] / len(categories)
