"""Log-loss, AUC and accuracy on slices of the events, and their bootstrap over users."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from streamseg.columnar.arrays import Bools, Float32s, Floats, Int32s, Int64s
from streamseg.columnar.jit import inlined, kernel

RESAMPLES = 1000
"""Puts 25 draws beyond each end of a 95% interval, which steadies it."""

# An event is packed into one integer: from the top, its prediction (positive floats order as their
# bits do), stratum, block and outcome. One sort of values then replaces an argsort and its gathers.
_CHANCE_SHIFT, _STRATUM_SHIFT, _BLOCK_SHIFT = 32, 12, 1
_STRATA = 2 ** (_CHANCE_SHIFT - _STRATUM_SHIFT)
MAX_BLOCKS = 2 ** (_STRATUM_SHIFT - _BLOCK_SHIFT)
"""More users than this are dealt at random into so many blocks, which are drawn whole."""

SUREST = 1e-6
"""No prediction is closer than this to 0 or 1, so that one event cannot decide the log-loss."""

# Columns of the sums. PAIRS counts a success ranked above a failure as 1, and a tie as a half.
_FAILURES, _SUCCESSES, _LOSS, _RIGHT, _PAIRS = range(5)


@dataclass(frozen=True)
class Metrics:
    log_loss: float
    auc: float | None
    """None where every event had the same outcome."""
    accuracy: float


@dataclass(frozen=True)
class Estimate:
    """A value and its 95% interval, which takes two users or more."""

    value: float
    low: float | None
    high: float | None

    @classmethod
    def of(cls, value: float, draws: Floats) -> "Estimate":
        """``draws`` holds the value in each resample."""
        low, high = np.quantile(draws, [0.025, 0.975]).tolist() if len(draws) else (None, None)
        return cls(float(value), low, high)


@dataclass(frozen=True)
class Difference:
    """One method's metrics minus another's."""

    log_loss: Estimate
    auc: Estimate
    accuracy: Estimate


@dataclass(frozen=True)
class Evaluation:
    """How well one method did."""

    overall: Metrics
    sliced: dict[str, dict[int, Metrics]]
    """For each way of slicing, the slices that hold an event."""
    resampled: Floats
    """(RESAMPLES, 3): the overall metrics in each draw of users."""

    def minus(self, other: "Evaluation") -> Difference:
        ours, theirs = (np.array([*vars(m.overall).values()], float) for m in (self, other))
        draws = self.resampled - other.resampled
        return Difference(*map(Estimate.of, ours - theirs, draws.T))


class Bootstrap:
    """Draws of users with replacement. Every method meets the same ones."""

    def __init__(self, user: Int32s, seed: int) -> None:
        random = np.random.default_rng(seed)
        users = int(user.max()) + 1
        self.blocks = min(users, MAX_BLOCKS)
        self.block = (random.permutation(users) % self.blocks).astype(np.int32)[user]
        """(events,)"""
        self.draws = np.zeros((RESAMPLES if users > 1 else 0, self.blocks))
        """(resamples, blocks): how often each block was drawn."""
        for times in self.draws:
            drawn = random.integers(self.blocks, size=self.blocks)
            times[:] = np.bincount(drawn, minlength=self.blocks)

    def sums(self, values: Bools) -> Floats:
        """The sum of the events' values in each resample."""
        return self.draws @ np.bincount(self.block, values, self.blocks)


class Evaluator:
    """Measures predictions of the same events."""

    def __init__(self, user: Int32s, success: Bools, seed: int) -> None:
        bootstrap = Bootstrap(user, seed)
        self._tags = bootstrap.block << _BLOCK_SHIFT | success
        self._draws = bootstrap.draws
        self._successes = int(success.sum())

    def evaluate(self, chance: Floats | Float32s, slicings: Mapping[str, Int32s]) -> Evaluation:
        """``chance`` is of success. A slicing gives each event a number from 0 up."""
        shape = [1, *(int(part.max()) + 1 for part in slicings.values())]
        assert math.prod(shape) <= _STRATA
        bits = np.clip(chance, SUREST, 1 - SUREST).astype(np.float32).view(np.int32)
        packed = bits.astype(np.int64) << _CHANCE_SHIFT
        stratum = np.zeros(len(chance), np.uint32)
        for part, size in zip(slicings.values(), shape[1:], strict=True):
            stratum *= size
            stratum += part.astype(np.uint32)
        packed |= stratum << _STRATUM_SHIFT
        packed |= self._tags
        packed.sort()

        first = np.cumsum([0, *shape])
        slices = np.indices(shape).reshape(len(shape), -1).T + first[:-1]
        by_slice, by_block = np.zeros((first[-1], 5)), np.zeros((self._draws.shape[1], 5))
        _add_up(packed, np.ascontiguousarray(slices), self._successes, by_slice, by_block)
        sliced = {
            name: {n: _metrics(row) for n, row in enumerate(rows) if row.any()}
            for name, rows in zip(slicings, np.split(by_slice, first[1:-1])[1:], strict=True)
        }
        return Evaluation(_metrics(by_slice[0]), sliced, self._resample(by_slice[0], by_block))

    def _resample(self, total: Floats, by_block: Floats) -> Floats:
        drawn = self._draws @ by_block
        events = drawn[:, _FAILURES] + drawn[:, _SUCCESSES]
        # Ranking the events again for each draw would cost more than the rest of the backtest.
        # So AUC moves by each user's first-order influence on it, as in DeLong's variance.
        pairs = max(total[_FAILURES] * total[_SUCCESSES], 1)
        auc = total[_PAIRS] / pairs
        met = drawn[:, _SUCCESSES] * total[_FAILURES] + drawn[:, _FAILURES] * total[_SUCCESSES]
        aucs = auc + (drawn[:, _PAIRS] - auc * met) / pairs
        return np.column_stack([drawn[:, _LOSS] / events, aucs, drawn[:, _RIGHT] / events])


def _metrics(sums: Floats) -> Metrics:
    failures, successes, loss, right, pairs = sums.tolist()
    events = failures + successes
    auc = pairs / (failures * successes) if failures and successes else None
    return Metrics(loss / events, auc, right / events)


@inlined
def _credit_half_pairs(run: Int64s, slices: Int64s, by_slice: Floats) -> None:
    for event in run:
        for part in slices[event >> _STRATUM_SHIFT & _STRATA - 1]:
            by_slice[part, _PAIRS] += 0.5 * (event & 1) * by_slice[part, _FAILURES]


@inlined
def _count(sums: Floats, success: int, loss: float, right: float) -> None:
    sums[_FAILURES + success] += 1
    sums[_LOSS] += loss
    sums[_RIGHT] += right


@kernel
def _add_up(
    packed: Int64s, slices: Int64s, successes: int, by_slice: Floats, by_block: Floats
) -> None:
    """Walk sorted events, one run of equal predictions at a time.

    ``slices`` is (strata, slicings): the rows of ``by_slice`` that a stratum counts in. Row 0
    holds every event. In ``by_block``, a pair is credited to both of its events.
    """
    start = 0
    while start < len(packed):
        bits = packed[start] >> _CHANCE_SHIFT
        stop = start + 1
        while stop < len(packed) and packed[stop] >> _CHANCE_SHIFT == bits:
            stop += 1
        run, start = packed[start:stop], stop
        chance = np.float64(np.int32(bits).view(np.float32))
        failed, succeeded = by_slice[0, _FAILURES], by_slice[0, _SUCCESSES]
        _credit_half_pairs(run, slices, by_slice)
        for event in run:
            success = event & 1
            given = abs(1 - success - chance)
            loss, right = -math.log(given), (given > 0.5) + 0.5 * (given == 0.5)
            _count(by_block[event >> _BLOCK_SHIFT & MAX_BLOCKS - 1], success, loss, right)
            for part in slices[event >> _STRATUM_SHIFT & _STRATA - 1]:
                _count(by_slice[part], success, loss, right)
        _credit_half_pairs(run, slices, by_slice)
        below = (failed + by_slice[0, _FAILURES]) / 2
        above = successes - (succeeded + by_slice[0, _SUCCESSES]) / 2
        for event in run:
            by_block[event >> _BLOCK_SHIFT & MAX_BLOCKS - 1, _PAIRS] += (
                below if event & 1 else above
            )
