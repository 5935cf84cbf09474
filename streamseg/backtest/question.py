"""The yes-or-no question that a backtest asks of every event."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamseg.backtest.timeline import Timeline
from streamseg.backtest.trials import Keys
from streamseg.columnar.arrays import Bools, Floats, Int32s, Int64s
from streamseg.columnar.jit import inlined, kernel
from streamseg.columnar.pairs import Pairs
from streamseg.errors import InputError
from streamseg.events.rejects import listing, quote
from streamseg.events.values.labels import canonical, label_order
from streamseg.model.pools.kinds import POOLS
from streamseg.settings import Settings

_SUCCESS_WORDS = (
    *("purchase", "purchased", "buy", "bought", "order", "transaction", "conversion", "checkout"),
    *("cart", "addtocart", "add_to_cart", "like", "liked", "click", "clicked", "yes", "true"),
)
"""Usual names of success, strongest first, for labels that have no order of their own."""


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
        way_out = "check --success and --label-bins; for a log without labels, use --pool choice"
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
        note = f'Of {len(known)} labels, "{labels[0]}" counts as success; --success names others.'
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
