"""The backtest of choices: did the segment that a user held predict their next new item?

Before each event, a method offers the items that the user's group has chosen most, among those
that the user has not had. Its *recall* is the share of new items that it had offered. As in a
shop, the groups' lists are not rebuilt for each event but from time to time, from earlier events
alone. With n_gj users of group g having item j, and p_j the item's share among everyone, a list is
in the order of

    n_gj + J p_j        J: the number of items

so a small group falls back on the bestsellers. The methods differ in their groups and nothing else.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamseg.backtest.metrics import Bootstrap, Estimate
from streamseg.backtest.replay import Replay
from streamseg.backtest.results import (
    ChoiceCandidate,
    ChoicePeriod,
    ChoiceResult,
    ChoiceSegmentSlice,
    ChoiceSlice,
    Recall,
    RecallDifference,
)
from streamseg.backtest.timeline import PERIODS, Timeline, count_earlier
from streamseg.backtest.verdict import choice_verdict
from streamseg.columnar.arrays import Bools, Floats, Int16s, Int32s, Int64s
from streamseg.columnar.jit import kernel
from streamseg.columnar.pairs import Pairs
from streamseg.errors import InputError
from streamseg.settings import Settings

OFFERS = 20
"""A page of recommendations. A small catalogue gets a tenth of its items, or all would be hits."""

_LEAST_STEP, _STEP = 64, 1 / 16
"""Lists are rebuilt once the log has grown by this share, which keeps their cost linear."""

_ELIGIBLE = 50_000
"""Offers come from so many of the most chosen items, which bounds the groups' counts."""

_DEPTH = 1_000
"""A list's length. A user who has had nearly all of it gets fewer offers."""

_LEVELS = 3
"""Of recency and of frequency: nine groups, about as many as there usually are segments."""

_Groups = Int16s | Int32s | Int64s


@dataclass(frozen=True)
class _Round:
    """The events from ``start`` to ``stop``, which are predicted from the same lists."""

    start: int
    stop: int
    past: slice
    """The first choices that the lists are made of."""
    eligible: Int32s
    """Items, the most chosen first."""
    prior: Floats
    """J p_j of each."""


_Grouping = Callable[[_Round], tuple[_Groups, _Groups]]
"""Each user's group at a round's start, and each of its events' groups. -1 is none."""


class ChoiceBacktest:
    def __init__(self, timeline: Timeline, settings: Settings) -> None:
        self._timeline, self._seed = timeline, settings.seed
        self._user, item = timeline.person.codes, timeline.item.codes
        self._items = len(timeline.item.names)
        self.offers = min(OFFERS, max(self._items // 10, 1))
        self._history = count_earlier(self._user)
        # Only a user's first choice of an item is counted, or predicted.
        self._first = np.flatnonzero(count_earlier(Pairs().intern(self._user, item)) == 0)
        self._chooser, self._chosen = self._user[self._first], item[self._first]
        self._by_user = np.argsort(self._chooser, kind="stable")
        self._asked = self._history[self._first] > 0
        self.events = self._first[self._asked]
        """Those that are predicted. Of a user's very first event, no method knows anything."""
        if not len(self.events):
            raise InputError("there is nothing to predict: no user chooses a second item")
        self.stops = _stops(len(timeline))
        """The numbers of events after which the lists are rebuilt."""
        since = timeline.window_starts(settings.window)
        self._rounds = [
            self._round(int(since[start]), start, stop)
            for start, stop in pairwise([*self.stops, len(timeline)])
        ]
        self._segment_hits: dict[Replay, Bools] = {}

    def segments(self, replay: Replay) -> Bools:
        """For each predicted event, whether the segment that its user held offered its item."""
        if replay not in self._segment_hits:
            self._segment_hits[replay] = self._hits(
                lambda at: (replay.members[at.start], replay.held[at.start : at.stop])
            )
        return self._segment_hits[replay]

    def baselines(self) -> dict[str, Bools]:
        nobody = np.full(len(self._user), -1, np.int16)
        return {
            "bestsellers": self._hits(lambda at: (nobody[:0], nobody[at.start : at.stop])),
            "recency_frequency": self._hits(self._recency_frequency()),
        }

    def loss(self, replay: Replay) -> float:
        """What the choice among values of ``--segments`` keeps lowest."""
        return 1 - float(self.segments(replay).mean())

    def result(self, replays: Sequence[Replay]) -> ChoiceResult:
        """Compare the first replay's segments with the baselines."""
        best, baselines = replays[0], self.baselines()
        hits = {"segments": self.segments(best), **baselines}
        users = np.unique(self._user[self.events], return_inverse=True)[1].astype(np.int32)
        bootstrap = Bootstrap(users, self._seed)
        drawn = bootstrap.sums(np.ones(len(users), np.bool_))

        def minus(ours: Bools, theirs: Bools) -> RecallDifference:
            draws = (bootstrap.sums(ours) - bootstrap.sums(theirs)) / drawn
            return RecallDifference(Estimate.of(ours.mean() - theirs.mean(), draws))

        def sliced(rows: Int64s | slice) -> ChoiceSlice:
            usual = hits["bestsellers"][rows]
            return ChoiceSlice(
                len(usual), {name: _recall(hits[name][rows], usual) for name in hits}
            )

        methods = sliced(slice(None)).methods
        differences = {name: minus(hits["segments"], hit) for name, hit in baselines.items()}
        helped, (verdict, *reasons) = choice_verdict(methods, differences, best.segmented)
        held, sizes = best.held[self.events], best.statistics.sizes
        periods = np.array_split(np.arange(len(users)), min(PERIODS, len(users)))
        return ChoiceResult(
            question=f"whether a user's next new item is among the {self.offers} offered",
            helped=helped,
            verdict=verdict,
            reasons=reasons,
            events=len(self.events),
            offers=self.offers,
            methods=methods,
            differences=differences,
            over_time=[
                ChoicePeriod(**vars(sliced(rows)), start=self._timeline.iso_time(event))
                for rows in periods
                for event in self.events[rows[:1]]
            ],
            by_segment=[
                ChoiceSegmentSlice(
                    **vars(sliced(np.flatnonzero(held == id_))),
                    segment=id_ if id_ >= 0 else None,
                    users=sizes.get(id_, 0),
                )
                for id_ in np.unique(held).tolist()
            ],
            candidates=[
                ChoiceCandidate(
                    **vars(_recall(self.segments(replay), hits["bestsellers"])),
                    segments=replay.settings.segments,
                    found=len(replay.statistics.sizes),
                    against_bestsellers=minus(self.segments(replay), hits["bestsellers"]),
                    moved=replay.moved,
                )
                for replay in replays
            ],
        )

    def _round(self, since: int, start: int, stop: int) -> _Round:
        past = slice(*np.searchsorted(self._first, [since, start]))
        counts = np.bincount(self._chosen[past])
        items = int(np.count_nonzero(counts))
        eligible = _largest(counts, min(items, _ELIGIBLE)).astype(np.int32)
        return _Round(start, stop, past, eligible, counts[eligible] * items / max(counts.sum(), 1))

    def _recency_frequency(self) -> _Grouping:
        """Users in thirds by when their last event was, and again by how many they have had."""
        last, count = np.zeros((2, self._user.max() + 1), np.int64)
        previous, counted = np.empty(len(self._user), np.int64), 0

        def grouping(at: _Round) -> tuple[_Groups, _Groups]:
            nonlocal counted
            _advance(self._user, counted, at.start, last, count, previous)
            users = np.count_nonzero(count)
            shares = np.arange(1, _LEVELS) / _LEVELS
            recent, frequent = (np.quantile(one[:users], shares) for one in (last, count))

            def group(when: Int64s, events: Int32s | Int64s) -> Int64s:
                return _LEVELS * np.searchsorted(recent, when) + np.searchsorted(frequent, events)

            members, counted = group(last[:users], count[:users]), at.stop
            _advance(self._user, at.start, at.stop, last, count, previous)
            return members, group(previous[at.start : at.stop], self._history[at.start : at.stop])

        return grouping

    def _hits(self, grouping: _Grouping) -> Bools:
        """Whether each predicted item was offered."""
        lists = [np.full(_DEPTH, -1, np.int32)]  # before the first round, nothing is offered
        row = np.zeros(len(self._user), np.int32)
        for at in self._rounds:
            members, held = grouping(at)
            # A round's first list is the bestsellers, for whoever is in no group with members.
            groups = np.union1d(members, [-1])
            place = np.searchsorted(groups, held).clip(max=len(groups) - 1)
            row[at.start : at.stop] = len(lists) + np.where(groups[place] == held, place, 0)
            scores = np.tile(at.prior, (len(groups), 1))
            if len(groups) > 1:
                column = np.full(self._items, -1, np.int32)
                column[at.eligible] = np.arange(len(at.eligible))
                group = np.searchsorted(groups, members)
                _count_choices(self._chooser[at.past], self._chosen[at.past], group, column, scores)
            for score in scores:
                top = at.eligible[_largest(score, min(len(score), _DEPTH))]
                lists.append(np.pad(top, (0, _DEPTH - len(top)), constant_values=-1))
        hit, had = np.zeros(len(self._first), np.bool_), np.full(self._items, -1, np.int32)
        choices = self._by_user, self._chooser, self._chosen, row[self._first]
        _find_hits(choices, np.array(lists), self.offers, had, hit)
        return hit[self._asked]


def _stops(events: int) -> list[int]:
    stops, stop = [], _LEAST_STEP
    while stop < events:
        stops.append(stop)
        stop += max(_LEAST_STEP, int(stop * _STEP))
    return stops


def _largest(values: Floats | Int64s, count: int) -> Int64s:
    """The places of the ``count`` largest values, from the largest down. Ties keep their order."""
    if not count:
        return np.zeros(0, np.int64)
    places = np.flatnonzero(values >= np.partition(values, -count)[-count])
    return places[np.argsort(-values[places], kind="stable")[:count]]


def _recall(hits: Bools, bestsellers: Bools) -> Recall:
    usual = int(bestsellers.sum())
    return Recall(float(hits.mean()), int(hits.sum()) / usual if usual else None)


@kernel
def _advance(
    user: Int32s, start: int, stop: int, last: Int64s, count: Int64s, previous: Int64s
) -> None:
    """Bring each user's ``last`` event and ``count`` up to ``stop``, noting the one before each."""
    for event in range(start, stop):
        previous[event], last[user[event]] = last[user[event]], event
        count[user[event]] += 1


@kernel
def _count_choices(
    user: Int32s, item: Int32s, group: Int64s, column: Int32s, scores: Floats
) -> None:
    """Add each choice to ``scores`` (groups, eligible items), but none to the bestsellers' row."""
    for choice in range(len(user)):
        if group[user[choice]] > 0 and column[item[choice]] >= 0:
            scores[group[user[choice]], column[item[choice]]] += 1


@kernel
def _find_hits(
    choices: tuple[Int64s, Int32s, Int32s, Int32s],
    lists: Int32s,
    offers: int,
    had: Int32s,
    hit: Bools,
) -> None:
    """Walk one user's choices after another's, so that ``had`` (items,) can mark what each has."""
    order, user, item, row = choices
    for choice in order:
        offered = 0
        for candidate in lists[row[choice]]:
            if candidate == item[choice]:
                hit[choice] = True
            if candidate < 0 or hit[choice]:
                break
            offered += had[candidate] != user[choice]
            if offered == offers:
                break
        had[item[choice]] = user[choice]
