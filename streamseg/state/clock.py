"""The stream's present, read so that no single user and no few absurd timestamps can move it.

The window ends at the present, so a present that runs ahead erases everybody's events. It is found
in three steps. Each user has one vote in them, however many events they send.

1. No time counts that is later than the newest message's arrival in Kafka.
2. From the median of the recent users, the clock follows observations that are at most a window
   apart. That leaves out a stray 2037, and a minority whose clocks are a year ahead.
3. Several users must have reached a time. Those who lead them count only if they are close.
   When most users have gone quiet, two are enough, if they have carried on without a break.
"""

import logging
from datetime import timedelta

import numpy as np

from streamseg.columnar.arrays import Arrays, Int32s, Int64s
from streamseg.events.batch import NO_TIME

log = logging.getLogger(__name__)

_RECENT = 1024
"""The events whose users vote on the median."""
_PLAUSIBLE_PAUSE = timedelta(days=730)
"""After a pause up to this long, a tenth of the recent users can resume the stream."""
_SKEW = timedelta(minutes=15)
"""How far a sound device's clock may be ahead of Kafka's."""
_QUORUM = 2, 10
"""The least and the most users who must have reached a time."""
_USERS_A_VOTE = 100
"""In between, the quorum grows by one for so many users."""
_SPACED = 32
"""The users behind the quorum whose spacing says what lead is close."""
_CLOSE = 6
"""In mean spacings. Among random arrivals, one gap in 400 is longer."""
_PERIODS = 10
"""In a window. To carry on without a break is to have events in each of these periods."""
_NEVER = 2**63 - 1

UserTimes = list[list[int]]
"""For each of some users, times at which they were active, in rising order up to their newest."""


def microseconds(span: timedelta) -> int:
    return span // timedelta(microseconds=1)


class Clock:
    def __init__(self, saved: Arrays | None = None) -> None:
        saved = saved or {}
        self._times: Int64s = saved.get("recent", np.zeros(0, np.int64))
        # Format 1 did not say whose they were, and there each event had a vote.
        self._users: Int32s = saved.get("users", -1 - np.arange(len(self._times), dtype=np.int32))
        self._reached = int(saved.get("reached", NO_TIME))
        self._bound = int(saved.get("bound", _NEVER))
        self._cutoff = NO_TIME
        self._warned: dict[str, int] = {}
        self.latest: UserTimes = []
        """A shard's part of the common time, at the last sweep."""
        self.shared: int | None = None
        """A cluster's common time. A shard has too few users for a present of its own."""
        self.future = 0
        """Events since this process started that were stamped later than they reached Kafka."""
        self.late = 0
        """Events since this process started that had left the window before they came."""
        self.ahead = 0
        """Observations that were later than the present, at the last sweep."""

    def dump(self) -> Arrays:
        times = {"reached": np.array(self._reached), "bound": np.array(self._bound)}
        return {"recent": self._times, "users": self._users, **times}

    def observe(self, users: Int32s, times: Int64s, received: Int64s | None) -> None:
        self._users = np.concatenate([self._users, users[-_RECENT:]])[-_RECENT:]
        self._times = np.concatenate([self._times, times[-_RECENT:]])[-_RECENT:]
        if received is None:
            self._bound = _NEVER
        elif len(received):
            bounds = received + microseconds(_SKEW)
            self._bound = max(int(bounds.max()), NO_TIME if self._bound == _NEVER else self._bound)
            self.future += int(np.count_nonzero(times > bounds))
        if self._cutoff != NO_TIME:
            self.late += int(np.count_nonzero((times < self._cutoff) & (times != NO_TIME)))

    def renumber(self, kept: Int32s) -> None:
        """Follow the ledger's users to their new ids. Those who left keep their votes, unnamed."""
        users, each = np.unique(self._users, return_inverse=True)
        number = np.where(
            np.isin(users, kept), np.searchsorted(kept, users), ~np.arange(len(users))
        )
        self._users = number.astype(np.int32)[each]

    def median(self, events: int = _RECENT) -> int:
        """The middle time of the last so many events, without a user who has half of them."""
        users, times = self._timed(events)
        _, each, counts = np.unique(users, return_inverse=True, return_counts=True)
        return _median(times[2 * counts[each] < len(users)])

    def oldest_deciding(self, users: Int32s, times: Int64s) -> int:
        """A time before which no observation bears on ``cutoff``, found from any few of them.

        Once enough users for the largest quorum have surely reached a time, older ones add nothing.
        """
        reached = (times != NO_TIME) & (times <= self._start(self._votes()))
        enough = _USERS_A_VOTE * _QUORUM[1]
        latest = _latest(users[reached], times[reached], enough)
        oldest = int(latest[0]) if len(latest) == enough else NO_TIME
        return oldest if self.shared is None else min(oldest, self.shared)

    def cutoff(self, users: Int32s, times: Int64s, window: int) -> int:
        """Where the window starts, given the user and the time of each observation."""
        counted = (times != NO_TIME) & (times <= self._reachable(times, window))
        observed, now = (users[counted], times[counted]), self.shared
        if now is not None:
            self.latest = _newest_users(*observed, window)
        else:
            now = common_time(_latest(*observed), int(np.count_nonzero(np.bincount(users))), window)
            now = carried_on(now, *observed, window)
            # The median of a few events is too weak to be held to for good.
            if np.count_nonzero(self._times != NO_TIME) > _RECENT // 2:
                self._reached = now
        self.ahead = 0 if now == NO_TIME else int(np.count_nonzero(times > now + window // 100))
        self._cutoff = max(now - window, NO_TIME)
        return self._cutoff

    def warn(self) -> None:
        """Say what was wrong with the times: at first, and whenever it has grown tenfold."""
        for message, count in (
            ("events were stamped later than they reached Kafka:", self.future),
            ("observations are far ahead of the rest, and move no window:", self.ahead),
            ("events came after they had left the window. If the log is in time order,", self.late),
        ):
            if count > 10 * self._warned.get(message, 0):
                self._warned[message] = count
                log.warning("%s %s check the senders' clocks and --time-col", f"{count:,}", message)

    def _timed(self, events: int = _RECENT) -> tuple[Int32s, Int64s]:
        """The users and times of those of the last so many events whose time can count."""
        users, times = self._users[-events:], self._times[-events:]
        counted = (times != NO_TIME) & (times <= self._bound)
        return users[counted], times[counted]

    def _votes(self) -> Int64s:
        """Each recent user's last time, in order of arrival."""
        users, times = self._timed()
        last = len(users) - 1 - np.unique(users[::-1], return_index=True)[1]
        return times[np.sort(last)]

    def _start(self, votes: Int64s) -> int:
        """The latest time that is trusted without further evidence."""
        return max(self._reached if self._reached <= self._bound else NO_TIME, _median(votes))

    def _reachable(self, times: Int64s, step: int) -> int:
        """The latest of ``times`` that can be reached from a trusted time without a longer step."""
        votes, times = self._votes(), times[times <= self._bound]
        start = self._start(votes)
        if start == NO_TIME:
            return NO_TIME
        now = _follow(start, times, step)
        resumed = int(votes[-max(len(votes) // 10, 1) :].min()) if len(votes) else now
        if 0 < resumed - now <= microseconds(_PLAUSIBLE_PAUSE):
            return _follow(resumed, times, step)
        return now


def common_time(latest: Int64s, users: int, window: int) -> int:
    """The present of so many ``users``, from the newest ones' newest times in rising order."""
    quorum = 1 if users <= 2 else min(max(users // _USERS_A_VOTE, _QUORUM[0]), _QUORUM[1])
    return _corroborated(latest, quorum, window)


def carried_on(now: int, users: Int32s, times: Int64s, window: int) -> int:
    """How far beyond ``now`` these observations go with the least quorum in every period."""
    if now == NO_TIME:
        return now
    users, times = users[times > now], times[times > now]
    period = np.minimum((times - now) // _period(window), len(times))
    active = np.bincount(np.unique(period << 32 | users) >> 32)
    unbroken = int(np.argmin(np.append(active >= _QUORUM[0], False)))
    if unbroken < 2:  # one period may hold nothing but a few clocks that are fast
        return now
    within = period < unbroken
    return _corroborated(_latest(users[within], times[within]), _QUORUM[0], window)


def _period(window: int) -> int:
    return max(window // _PERIODS, 1)


def _newest_users(users: Int32s, times: Int64s, window: int) -> UserTimes:
    """All that ``common_time`` and ``carried_on`` need to know of a shard, the newest user last.

    Only those who lead the largest quorum can carry on. Their first and last time in each period
    show whether they were active in any span of that length, wherever it starts.
    """
    latest = _latest(users, times)
    reached = latest[-_QUORUM[1]] if len(latest) >= _QUORUM[1] else NO_TIME
    users, times, leaders = users[times > reached], times[times > reached], []
    for user in np.unique(users):
        own = np.sort(times[users == user])
        changes = np.diff(own // _period(window)) > 0
        leaders.append(own[np.append(True, changes) | np.append(changes, True)].tolist())
    others = [[time] for time in latest[latest <= reached].tolist()]
    return others + sorted(leaders, key=lambda own: own[-1])


def _latest(users: Int32s, times: Int64s, most: int = _QUORUM[1] + _SPACED) -> Int64s:
    """The newest times of the newest users, in rising order."""
    latest = np.full(users.max(initial=-1) + 1, NO_TIME)
    np.maximum.at(latest, users, times)
    return np.sort(latest[latest != NO_TIME])[-most:]


def _corroborated(latest: Int64s, quorum: int, window: int) -> int:
    """The time that ``quorum`` users have reached, or a later one that is close to it."""
    behind = latest[: max(len(latest) - quorum + 1, 0)][-_SPACED - 1 :]
    if not len(behind):
        return NO_TIME
    spacing = (int(behind[-1]) - int(behind[0])) // max(len(behind) - 1, 1)
    return _follow(int(behind[-1]), latest, min(max(_CLOSE * spacing, window // 100), window))


def _median(times: Int64s) -> int:
    return int(np.sort(times)[(len(times) - 1) // 2]) if len(times) else NO_TIME


def _follow(start: int, times: Int64s, step: int) -> int:
    chain = np.concatenate([[start], np.sort(times[times > start])])
    gaps = np.flatnonzero(np.diff(chain) > step)
    return int(chain[gaps[0] if len(gaps) else -1])
