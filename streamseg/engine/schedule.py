"""When to take a snapshot, and when to sweep the window.

Every decision falls on an event whose number the stream alone decides, so that results do not
depend on how events are cut into batches.
"""

from dataclasses import dataclass
from datetime import timedelta

from streamseg.events.batch import NO_TIME
from streamseg.settings import Settings
from streamseg.state.clock import Clock, microseconds

MIN_TICK = 256
MAX_TICK = 8192
"""Events between two looks at the schedule. The most also bounds how long a lookup can wait."""

# Under `auto`, a live model is refitted after this long times (old events / new events): after
# 2 s if the stream has doubled, after 200 s if it has grown by 1%, and never later than the limit.
_LIVE_SECONDS = 2.0
_LIVE_LIMIT = 300.0
# Drift waits a second for so many events in the state, so that it cannot keep a service rescoring.
_DRIFT_PACE = 200_000


@dataclass
class Schedule:
    events: int = 0
    """Events accepted."""
    snapshot_events: int = 0
    """``events`` at the last snapshot."""
    snapshot_size: int = 0
    """How large the state was then, in events. A snapshot's cost is in proportion to it."""
    snapshot_time: int = NO_TIME
    """The event time of the last snapshot."""
    next_sweep: int = MIN_TICK

    def until_tick(self, settings: Settings, *, live: bool) -> int:
        """How many events may pass before the next look at the schedule."""
        if live and not settings.window:  # a tick has nothing to do, so it need not cut a batch
            return MAX_TICK
        every = settings.snapshot_every
        tick = min(max(1 << (self.events >> 6).bit_length(), MIN_TICK), MAX_TICK)
        if isinstance(every, timedelta) and not live:
            tick = MIN_TICK
        left = tick - self.events % tick
        if isinstance(every, int) and self._new_events < every:
            left = min(left, every - self._new_events)
        return left

    def is_steady(self, settings: Settings) -> bool:
        """Whether all ticks from now on are the longest, whenever snapshots are taken."""
        return self.events >= MAX_TICK << 5 and settings.snapshot_every in ("auto", None)

    def due_in_log(self, settings: Settings, clock: Clock, drifted: bool) -> bool:
        """Whether a replay takes a snapshot at this tick. Spans are in event time."""
        every = settings.snapshot_every
        if not isinstance(every, timedelta) or (now := clock.median(MIN_TICK)) == NO_TIME:
            return self._due_by_events(every, drifted)
        if self.snapshot_time == NO_TIME:
            return True
        if self.snapshot_time - now > microseconds(every):  # a wrong clock, or a log out of order
            return self._due_by_events(every, drifted)
        return now - self.snapshot_time >= microseconds(every) or self._due_early(drifted)

    def due_live(self, settings: Settings, seconds: float, drifted: bool) -> bool:
        """Whether the service takes a snapshot now, so many seconds after its last."""
        every = settings.snapshot_every
        if every is None or not self._new_events:
            return False
        if drifted and seconds >= max(_LIVE_SECONDS, self.snapshot_size / _DRIFT_PACE):
            return True
        if isinstance(every, timedelta):
            return seconds >= every.total_seconds()
        if every == "auto" and seconds >= min(
            _LIVE_SECONDS * max(self.snapshot_size / self._new_events, 1), _LIVE_LIMIT
        ):
            return True
        return self._due_by_events(every, drifted)

    def snapshot_taken(self, events: int, observations: int, clock: Clock) -> None:
        """``events`` is the count when it began: those that came during its sweep are new."""
        self.snapshot_events = events
        self.snapshot_size = min(self.events, observations)
        self.snapshot_time = max(self.snapshot_time, clock.median(MIN_TICK))

    def swept(self, observations: int) -> None:
        """A sweep reads every observation, so the next waits for an eighth as many events."""
        self.next_sweep = self.events + max(observations // 8, MIN_TICK)

    @property
    def _new_events(self) -> int:
        return self.events - self.snapshot_events

    def _due_by_events(self, every: object, drifted: bool) -> bool:
        if every is None:
            return False
        # Waiting until the state has doubled keeps the cost of all snapshots linear.
        wait = every if isinstance(every, int) else max(self.snapshot_size, MIN_TICK)
        return self._new_events >= wait or self._due_early(drifted)

    def _due_early(self, drifted: bool) -> bool:
        return drifted and self._new_events >= self.snapshot_size // 8
