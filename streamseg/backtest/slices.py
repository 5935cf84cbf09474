"""The ways in which a backtest's events are broken down."""

from collections.abc import Iterator, Mapping

import numpy as np

from streamseg.backtest.metrics import Marks
from streamseg.backtest.results import Period, SegmentSlice, Slice
from streamseg.backtest.trials import Trials, count_earlier
from streamseg.columnar.arrays import Int16s, Int32s, Int64s
from streamseg.events.batch import NO_TIME

PERIODS = 10
"""Of equal numbers of events, so that a gap or one absurd time does not leave any empty."""

KNOWN_AFTER = 5
"""The earlier events that turn a recent user into a known one."""

_HISTORIES = {
    "user": ("new_users", "recent_users", "known_users"),
    "item": ("new_items", "known_items"),
}


class Slices:
    def __init__(self, trials: Trials, held: Int16s) -> None:
        self._success = trials.success
        # Ids only ever grow, so they are numbered densely to bound the judge's tables.
        present = np.bincount(held + 1) > 0
        self._segments: list[int] = (np.flatnonzero(present) - 1).tolist()
        self.slicings: dict[str, Int32s] = {
            "period": (np.arange(len(trials)) * PERIODS // len(trials)).astype(np.int32),
            "segment": (np.cumsum(present, dtype=np.int32) - 1)[held + 1],
            "user": np.sign(trials.user_history) + (trials.user_history >= KNOWN_AFTER),
            "item": np.sign(count_earlier(trials.item)),
        }

    def over_time(self, marks: Mapping[str, Marks], time: Int64s) -> list[Period]:
        periods, first = [], 0
        for _, part in self._parts("period", marks):
            periods.append(Period(**vars(part), start=_iso(int(time[first]))))
            first += part.events
        return periods

    def by_segment(
        self, marks: Mapping[str, Marks], sizes: Mapping[int, int]
    ) -> list[SegmentSlice]:
        parts = ((self._segments[number], part) for number, part in self._parts("segment", marks))
        return [
            SegmentSlice(**vars(part), segment=id_ if id_ >= 0 else None, users=sizes.get(id_, 0))
            for id_, part in parts
        ]

    def by_history(self, marks: Mapping[str, Marks]) -> dict[str, Slice]:
        return {
            names[number]: part
            for slicing, names in _HISTORIES.items()
            for number, part in self._parts(slicing, marks)
        }

    def _parts(self, slicing: str, marks: Mapping[str, Marks]) -> Iterator[tuple[int, Slice]]:
        part = self.slicings[slicing]
        counts = np.bincount(2 * part + self._success, minlength=2 * part.max() + 2).reshape(-1, 2)
        for number, (failures, successes) in enumerate(counts.tolist()):
            if events := failures + successes:
                methods = {name: mark.sliced[slicing][number] for name, mark in marks.items()}
                yield number, Slice(events, successes / events, methods)


def _iso(time: int) -> str | None:
    return None if time == NO_TIME else f"{np.datetime64(time // 1_000_000, 's')}Z"
