"""The backtest of labels: was each event a success, and did its user's segment foresee that?"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from streamseg.backtest.methods import Methods
from streamseg.backtest.metrics import Evaluation, Evaluator
from streamseg.backtest.rates import Trials
from streamseg.backtest.replay import Replay
from streamseg.backtest.results import Candidate, LabelResult, Period, SegmentSlice, Slice
from streamseg.backtest.timeline import PERIODS, Keys, Timeline, count_earlier
from streamseg.backtest.verdict import label_verdict
from streamseg.columnar.arrays import Bools, Floats, Int16s, Int32s, Int64s
from streamseg.columnar.jit import inlined, kernel
from streamseg.columnar.pairs import Pairs
from streamseg.errors import InputError
from streamseg.events.rejects import listing, quote
from streamseg.events.values.labels import canonical, label_order
from streamseg.model.pools.kinds import POOLS
from streamseg.settings import Settings

log = logging.getLogger(__name__)

_SUCCESS_WORDS = (
    *("purchase", "purchased", "buy", "bought", "order", "transaction", "conversion", "checkout"),
    *("cart", "addtocart", "add_to_cart", "like", "liked", "click", "clicked", "yes", "true"),
)
"""Usual names of success, strongest first, for labels that have no order of their own."""

KNOWN_AFTER = 5
"""The earlier events that turn a recent user into a known one."""

_HISTORIES = {
    "user": ("new_users", "recent_users", "known_users"),
    "item": ("new_items", "known_items"),
}


class LabelBacktest:
    """One question about a log's labels. ``success`` names those that count as a yes."""

    def __init__(
        self, timeline: Timeline, settings: Settings, success: Sequence[str] | None = None
    ) -> None:
        self._timeline = timeline
        self.question = pose_question(timeline, settings, success)
        self._trials = Trials(
            timeline.person.codes,
            timeline.item.codes,
            timeline.categories,
            self.question.success,
            timeline.window_starts(settings.window),
        )
        given = None
        if timeline.probabilities is not None:
            labels = label_order(settings, timeline.label.names.to_pylist())
            given = timeline.probabilities @ np.isin(labels, self.question.labels)
        self.methods = Methods(self._trials, settings, given)
        self._evaluator = Evaluator(self._trials.user, self._trials.success, settings.seed)
        self._evaluations: dict[Replay, Evaluation] = {}

    def loss(self, replay: Replay) -> float:
        """What the choice among values of ``--segments`` keeps lowest."""
        return self._evaluate(replay).overall.log_loss

    def result(self, replays: Sequence[Replay], *, em: bool) -> LabelResult:
        """Compare the first replay's segments with the baselines."""
        best, chances = replays[0], self.methods.baselines()
        slices = _Slices(self._trials, best.held)
        if em:
            log.info("Fitting the EM baseline; --no-em leaves it out.")
            chances["em"] = self.methods.em(best.statistics.history)
        with ThreadPoolExecutor(2) as threads:
            done = threads.map(self._evaluator.evaluate, chances.values(), repeat(slices.slicings))
            baselines = dict(zip(chances, done, strict=True))
        every = {"segments": self._evaluate(best), **baselines}
        methods = {name: one.overall for name, one in every.items()}
        differences = {name: every["segments"].minus(one) for name, one in baselines.items()}
        helped, (verdict, *reasons) = label_verdict(
            methods, differences, best.segmented, given=self._timeline.probabilities is not None
        )
        return LabelResult(
            question=f"whether an event {describe(self.question.labels)}",
            success_rate=float(self._trials.success.mean()),
            methods=methods,
            differences=differences,
            over_time=slices.over_time(every, self._timeline),
            by_segment=slices.by_segment(every, best.statistics.sizes),
            by_history=slices.by_history(every),
            candidates=[self._candidate(replay, baselines["pool"]) for replay in replays],
            helped=helped,
            verdict=verdict,
            reasons=reasons,
        )

    def _evaluate(self, replay: Replay) -> Evaluation:
        if replay not in self._evaluations:
            chance, slices = self.methods.segments(replay.held), _Slices(self._trials, replay.held)
            self._evaluations[replay] = self._evaluator.evaluate(chance, slices.slicings)
        return self._evaluations[replay]

    def _candidate(self, replay: Replay, pool: Evaluation) -> Candidate:
        evaluation = self._evaluate(replay)
        return Candidate(
            **vars(evaluation.overall),
            segments=replay.settings.segments,
            found=len(replay.statistics.sizes),
            against_pool=evaluation.minus(pool),
            moved=replay.moved,
        )


class _Slices:
    """The ways in which the events are broken down."""

    def __init__(self, trials: Trials, held: Int16s) -> None:
        self._success = trials.success
        # Ids only ever grow, so they are numbered densely to bound the evaluator's tables.
        present = np.bincount(held + 1) > 0
        self._segments: list[int] = (np.flatnonzero(present) - 1).tolist()
        self.slicings: dict[str, Int32s] = {
            "period": (np.arange(len(trials)) * PERIODS // len(trials)).astype(np.int32),
            "segment": (np.cumsum(present, dtype=np.int32) - 1)[held + 1],
            "user": np.sign(trials.user_history) + (trials.user_history >= KNOWN_AFTER),
            "item": np.sign(count_earlier(trials.item)),
        }

    def over_time(self, methods: Mapping[str, Evaluation], timeline: Timeline) -> list[Period]:
        periods, first = [], 0
        for _, part in self._parts("period", methods):
            periods.append(Period(**vars(part), start=timeline.iso_time(first)))
            first += part.events
        return periods

    def by_segment(
        self, methods: Mapping[str, Evaluation], sizes: Mapping[int, int]
    ) -> list[SegmentSlice]:
        parts = ((self._segments[number], part) for number, part in self._parts("segment", methods))
        return [
            SegmentSlice(**vars(part), segment=id_ if id_ >= 0 else None, users=sizes.get(id_, 0))
            for id_, part in parts
        ]

    def by_history(self, methods: Mapping[str, Evaluation]) -> dict[str, Slice]:
        return {
            names[number]: part
            for slicing, names in _HISTORIES.items()
            for number, part in self._parts(slicing, methods)
        }

    def _parts(
        self, slicing: str, methods: Mapping[str, Evaluation]
    ) -> Iterator[tuple[int, Slice]]:
        part = self.slicings[slicing]
        counts = np.bincount(2 * part + self._success, minlength=2 * part.max() + 2).reshape(-1, 2)
        for number, (failures, successes) in enumerate(counts.tolist()):
            if events := failures + successes:
                metrics = {name: one.sliced[slicing][number] for name, one in methods.items()}
                yield number, Slice(events, successes / events, metrics)


@dataclass(frozen=True)
class Question:
    labels: list[str]
    """Those that count as success. None do where the question is about popular items."""
    success: Bools
    note: str | None = None


def pose_question(timeline: Timeline, settings: Settings, wanted: Sequence[str] | None) -> Question:
    if not POOLS[settings.pool].predicts_labels and not wanted:
        question = Question([], _popular_choices(timeline))
    else:
        question = _label_question(timeline, settings, wanted)
    if question.success.all() or not question.success.any():
        way_out = "check --success and --label-bins; or ignore labels: --by choices, --pool choice"
        if not question.labels:
            way_out = "the log needs more events, and items that differ in popularity"
        raise InputError(
            f"there is nothing to predict: {'every' if question.success[0] else 'no'} event "
            f"{describe(question.labels)}; {way_out}"
        )
    return question


def describe(labels: Sequence[str]) -> str:
    """What an event does to be a success."""
    if not labels:
        return "picks a popular item"
    return "has the label " + " or ".join(map(quote, labels))


def _label_question(
    timeline: Timeline, settings: Settings, wanted: Sequence[str] | None
) -> Question:
    seen: list[str] = timeline.label.names.to_pylist()
    known = label_order(settings, seen)
    labels = [_match(name, known) for name in wanted or [_strongest(known, settings)]]
    note = None
    if not wanted and len(known) > 2:
        chosen = quote(labels[0])
        note = f"Of {len(known)} labels, {chosen} counts as success; --success names others."
    return Question(labels, np.array([name in labels for name in seen])[timeline.label.codes], note)


def _strongest(known: list[str], settings: Settings) -> str:
    """Goes by names alone: how often a label comes later on must not decide what is asked."""
    if settings.labels or settings.label_bins:
        return known[-1]
    spelling = {canonical(name): name for name in known}
    return next((spelling[word] for word in _SUCCESS_WORDS if word in spelling), known[-1])


def _match(name: str, known: list[str]) -> str:
    for label in known:
        if canonical(label) == canonical(name):
            return label
    raise InputError(
        f"--success: {quote(name)} is not a label; the labels are {listing(known, 12)}"
    )


def _popular_choices(timeline: Timeline) -> Bools:
    """Whether each event's item was more popular than its category's usual choice until then.

    That is so when the item's surprise under the unsmoothed ``choice`` pool is below the pool's
    entropy, which is the very thing that this pool's score measures.
    """
    categories, copies = timeline.categories, Pairs()
    copy = copies.intern(categories.spread(timeline.item.codes), categories.key)
    popular = np.empty(len(timeline), np.bool_)
    totals = np.zeros((len(timeline.category.names), 2))
    _find_popular(categories, copy, np.zeros(len(copies), np.int64), totals, popular)
    return popular


@inlined
def _log(count: float) -> float:
    return math.log(max(count, 1.0))


@kernel
def _find_popular(
    categories: Keys, copy: Int32s, chosen: Int64s, totals: Floats, popular: Bools
) -> None:
    """``totals`` is (categories, 2): the sums of n and of n log n over the items' counts."""
    for event in range(len(popular)):
        excess = 0.0
        for at in range(categories.offsets[event], categories.offsets[event + 1]):
            category, count = categories.key[at], chosen[copy[at]]
            excess += _log(count) - totals[category, 1] / max(totals[category, 0], 1.0)
            totals[category, 0] += 1
            totals[category, 1] += (count + 1) * _log(count + 1) - count * _log(count)
            chosen[copy[at]] += 1
        popular[event] = excess > 1e-9
