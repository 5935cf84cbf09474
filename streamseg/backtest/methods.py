"""Each method's chance of success for every event, from earlier events alone.

The methods that group users share one estimator, so they differ in their groups and nothing else.
"""

from collections.abc import Sequence

import numpy as np

from streamseg.backtest.latent import latent_class_rates
from streamseg.backtest.rates import event_means, group_rates, smoothed_rates
from streamseg.backtest.trials import Keys, Trials
from streamseg.columnar.arrays import Floats, Int16s, Int32s
from streamseg.columnar.pairs import Pairs
from streamseg.engine.records import Revision
from streamseg.model.pools.kinds import POOLS
from streamseg.model.sample import UNASSIGNED
from streamseg.settings import Settings

_LEAST_SMOOTHING = 1.0
"""An unsmoothed pool would rule out whatever it has not seen yet."""

_LIFT_STEP, _LIFT_STEPS = 0.25, 16
"""The width of a group of EM's predictions, in log-odds, and the groups on each side of 0."""


class Methods:
    def __init__(self, trials: Trials, settings: Settings) -> None:
        self._trials, self._seed = trials, settings.seed
        strength = max(settings.smoothing, _LEAST_SMOOTHING)
        everyone = Keys.single(np.zeros(len(trials), np.int32))
        self.majority = smoothed_rates(trials, everyone, np.full(len(trials), 0.5), 1.0)
        self._by_category = smoothed_rates(trials, trials.categories, self.majority, strength)
        self.category = event_means(trials.categories, self._by_category)
        self.pool = self.category
        if POOLS[settings.pool].predicts_labels and POOLS[settings.pool].counts_items:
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
        lift = np.log(rates * (1 - self.category) / ((1 - rates) * self.category))
        steps = np.clip(np.rint(lift / _LIFT_STEP), -_LIFT_STEPS, _LIFT_STEPS)
        return self._grouped(steps.astype(np.int32) + _LIFT_STEPS)

    def _grouped(self, group: Int32s) -> Floats:
        """From the pool to the group's rate, and from there to its rate in these categories."""
        trials = self._trials
        overall = group_rates(trials, Keys.single(group), self.majority, self.pool, self.pool)
        cells = Keys(trials.categories.offsets, _cells(trials.categories, group))
        return group_rates(trials, cells, self._by_category, self.pool, overall)


def _cells(categories: Keys, group: Int32s) -> Int32s:
    """A number for each pair of a group and a category, by hashing only where a grid is too big."""
    group, width = categories.spread(group), int(categories.key.max()) + 1
    if (int(group.max()) + 1) * width <= len(group):
        return group * np.int32(width) + categories.key
    return Pairs().intern(group, categories.key)
