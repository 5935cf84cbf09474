"""Event time, read so that a few absurd timestamps cannot move it."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from streamseg.columnar.arrays import Arrays, Int64s
from streamseg.events.batch import NO_TIME

_RECENT = 1024
_PLAUSIBLE_PAUSE = timedelta(days=730)


def microseconds(span: timedelta) -> int:
    return span // timedelta(microseconds=1)


class Clock:
    """Trusts the median of recent events, and any later time that a chain of events leads to."""

    def __init__(self, saved: Arrays | None = None) -> None:
        self._recent: Int64s = saved["recent"] if saved else np.zeros(0, np.int64)
        self._reached = int(saved["reached"]) if saved else NO_TIME
        self.own = self._reached
        """What ``now`` last made of this engine's events alone."""
        self.shared = NO_TIME
        """A cluster's common time, which ``now`` never falls behind."""

    def dump(self) -> Arrays:
        return {"recent": self._recent, "reached": np.array(self._reached)}

    def observe(self, times: Int64s) -> None:
        self._recent = np.concatenate([self._recent, times[-_RECENT:]])[-_RECENT:]

    def median(self, events: int = _RECENT) -> int:
        """The middle time of the last so many events, or ``NO_TIME``."""
        recent = self._recent[-events:]
        recent = np.sort(recent[recent != NO_TIME])
        return int(recent[(len(recent) - 1) // 2]) if len(recent) else NO_TIME

    def now(self, times: Int64s, step: int) -> int:
        """The latest of ``times`` that can be reached from a trusted time without a longer step."""
        now = max(self._reached, self.median())
        if now == NO_TIME:
            return self.shared
        now = _follow(now, times, step)
        recent = self._recent[self._recent != NO_TIME]
        # The median of a few events is too weak to be held to for good.
        if len(recent) > _RECENT // 2:
            self._reached = now
        # After a pause, the last tenth of the recent events suffices if all of it agrees.
        resumed = int(recent[-max(len(recent) // 10, 1) :].min()) if len(recent) else now
        if 0 < resumed - now <= microseconds(_PLAUSIBLE_PAUSE):
            now = _follow(resumed, times, step)
        self.own = now
        return max(now, self.shared)


def common_time(shards: Sequence[int], step: int) -> int:
    """The time of several clocks together: one that has run far ahead of the rest is ignored."""
    times = np.array(sorted(time for time in shards if time != NO_TIME), np.int64)
    return _follow(int(times[(len(times) - 1) // 2]), times, step) if len(times) else NO_TIME


def _follow(start: int, times: Int64s, step: int) -> int:
    chain = np.concatenate([[start], np.sort(times[times > start])])
    gaps = np.flatnonzero(np.diff(chain) > step)
    return int(chain[gaps[0] if len(gaps) else -1])
