"""Running estimates of the chance of success.

Each kernel walks through the events once. It predicts an event and only then counts it, and none
of its constants comes from the log, so nothing later can reach a prediction.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamseg.backtest.timeline import Keys, count_earlier
from streamseg.columnar.arrays import Bools, Floats, Int32s, Int64s
from streamseg.columnar.intrinsics import prefetch
from streamseg.columnar.jit import inlined, kernel

STRENGTHS = (2.0, 5.0, 12.0, 32.0, 100.0, 400.0, 3000.0, 1e9)
"""Prior strengths, in events, from trusting a group at once to ignoring it."""

_LEAST_WEIGHT = 1e-9
"""Lets a strength that did badly on the first events come back."""

PREFETCHED = 16
"""How many events ahead a row is asked for, so that it is in the cache when its turn comes."""

_EVENTS, _SUCCESSES, _LIFT = 0, 1, 2


@dataclass(frozen=True)
class Trials:
    """One yes-or-no trial an event. Users, items and categories are numbered as they appear."""

    user: Int32s
    item: Int32s
    categories: Keys
    success: Bools
    since: Int64s
    """The first event that is still in the window when each event comes."""

    def __len__(self) -> int:
        return len(self.success)

    @cached_property
    def user_history(self) -> Int32s:
        """How many earlier events each event's user has."""
        return count_earlier(self.user)


def smoothed_rates(trials: Trials, keys: Keys, prior: Floats, strength: float) -> Floats:
    """Each key's rate of success before the event, pulled towards the event's ``prior``."""
    rates = np.empty(len(keys.key))
    counts = np.zeros((keys.key.max() + 1, 2), np.int32)
    _smooth(keys, trials.success, trials.since, prior, strength, counts, rates)
    return rates


def event_means(keys: Keys, values: Floats) -> Floats:
    """The mean of each event's values, of which there is one for each of its keys."""
    if len(values) == len(keys.offsets) - 1:
        return values
    means: Floats = np.add.reduceat(values, keys.offsets[:-1]) / np.diff(keys.offsets)
    return means


def group_rates(trials: Trials, keys: Keys, usual: Floats, pool: Floats, prior: Floats) -> Floats:
    """The pool's prediction, moved by how far the event's groups have differed from the pool.

    Args:
        keys: the groups that each event belongs to.
        usual: (keys,) everyone's rate at that moment, on events of the kind that the group holds.
        pool: (events,) the pool's prediction.
        prior: (events,) the prediction for a group without history.

    Every one of ``STRENGTHS`` is tried, and they are averaged by how well they have predicted so
    far. So no method wins or loses through a constant that happens to suit the log.
    """
    rates = np.empty(len(trials))
    sums = np.zeros((keys.key.max() + 1, 3))
    weights = np.full(len(STRENGTHS), 1 / len(STRENGTHS))
    guesses = np.empty(len(STRENGTHS))
    _adjust(keys, trials.success, trials.since, (usual, pool, prior), sums, weights, guesses, rates)
    return rates


@kernel
def _smooth(
    keys: Keys,
    success: Bools,
    since: Int64s,
    prior: Floats,
    strength: float,
    counts: Floats,
    rates: Floats,
) -> None:
    oldest = 0
    for event in range(len(success)):
        while oldest < since[event]:
            for at in range(keys.offsets[oldest], keys.offsets[oldest + 1]):
                counts[keys.key[at], _EVENTS] -= 1
                counts[keys.key[at], _SUCCESSES] -= success[oldest]
            oldest += 1
        for at in range(keys.offsets[event], keys.offsets[event + 1]):
            prefetch(counts, keys.key[min(at + PREFETCHED, len(keys.key) - 1)])
            key = keys.key[at]
            successes = counts[key, _SUCCESSES] + strength * prior[event]
            rates[at] = successes / (counts[key, _EVENTS] + strength)
            counts[key, _EVENTS] += 1
            counts[key, _SUCCESSES] += success[event]


@inlined
def _count(
    keys: Keys, event: int, success: bool, usual: Floats, pool: float, sums: Floats, sign: int
) -> None:
    for at in range(keys.offsets[event], keys.offsets[event + 1]):
        prefetch(sums, keys.key[min(at + PREFETCHED, len(keys.key) - 1)])
        sums[keys.key[at], _EVENTS] += sign
        sums[keys.key[at], _SUCCESSES] += sign * success
        sums[keys.key[at], _LIFT] += sign * (pool - usual[at])


@inlined
def _history(keys: Keys, event: int, usual: Floats, sums: Floats) -> tuple[float, float, float]:
    """The events, successes and expected successes of an event's groups, on average.

    The expectation starts from today's usual rate. From the rate of each event's own day, a
    drift that everyone shares would be credited to the group.
    """
    events = successes = expected = 0.0
    for at in range(keys.offsets[event], keys.offsets[event + 1]):
        key = keys.key[at]
        events += sums[key, _EVENTS]
        successes += sums[key, _SUCCESSES]
        expected += sums[key, _EVENTS] * usual[at] + sums[key, _LIFT]
    share = 1 / (keys.offsets[event + 1] - keys.offsets[event])
    return events * share, successes * share, min(max(expected, 0.0), events) * share


@inlined
def _reweigh(weights: Floats, guesses: Floats, success: bool, rate: float) -> None:
    """Bayes' rule over the strengths."""
    miss = 1.0 - success
    scale = 1 / (rate - miss)
    for lane in range(len(STRENGTHS)):
        weights[lane] = max(weights[lane] * (guesses[lane] - miss) * scale, _LEAST_WEIGHT)


@kernel
def _adjust(
    keys: Keys,
    success: Bools,
    since: Int64s,
    given: tuple[Floats, Floats, Floats],
    sums: Floats,
    weights: Floats,
    guesses: Floats,
    rates: Floats,
) -> None:
    usual, pool, prior = given
    oldest = 0
    for event in range(len(success)):
        while oldest < since[event]:
            _count(keys, oldest, success[oldest], usual, pool[oldest], sums, -1)
            oldest += 1
        events, seen, expected = _history(keys, event, usual, sums)
        q, t = pool[event], prior[event]
        for lane in range(len(STRENGTHS)):
            # The pool's odds, times observed over expected successes, over the same for failures.
            # Where the pool says the same of every event, this is (seen + m t) / (events + m).
            m = STRENGTHS[lane]
            yes = q * (seen + m * t) * (events - expected + m * (1 - q))
            no = (1 - q) * (events - seen + m * (1 - t)) * (expected + m * q)
            guesses[lane] = yes / (yes + no)
        rate = total = 0.0
        for lane in range(len(STRENGTHS)):
            rate += weights[lane] * guesses[lane]
            total += weights[lane]
        rates[event] = rate / total
        _reweigh(weights, guesses, success[event], rates[event])
        _count(keys, event, success[event], usual, q, sums, 1)
