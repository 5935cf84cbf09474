"""Profiles: what each segment is, in words and rates."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from streamseg.columnar.arrays import Floats
from streamseg.model.choices.summary import CategoryLift, ItemLift, ItemRate
from streamseg.model.model import Model

Kind = Literal["mainstream", "esoteric"]

_TRAITS, _DESCRIBED = 5, 3
"""The categories that a profile lists, and those that fit in its one line."""
_CLOSE = "close to the pool"
_ITEMS = 10
"""The items that a profile lists."""
_NAMED_LIFT = 1.25
"""A category with less says too little to take room in the line."""
_NAME = 40
"""The characters of a category's or an item's name that a description has room for."""
_SIGNIFICANT = 3.0
"""In standard errors: how sure a category's difference must be, to be named."""
_SLIGHT = 0.05
"""A deviation, in standard deviations of one observation, that is not worth naming."""
_FARTHER = 1.05
"""An esoteric segment has so many times the average squared distance from the pool. Without the
margin, chance would make one of two mirror images esoteric."""
_ALIKE = 0.2
"""Segments whose members' label rates are further apart, in total variation, are no duplicates."""
_MOSTLY_OVERALL = 0.85
"""The part of the segments' differences that their overall rates explain, when that is all there
is to tell. The simulated shop gives about 0.1, and ml-latest-small and MovieTweetings about 1."""


@dataclass(frozen=True)
class Trait:
    """A category in which a segment differs from the pool, among the users the model was fit to."""

    category: str
    deviation: float
    """In standard deviations of one observation: positive for stronger labels, or, where there is
    no ``label``, for choices that surprise the pool."""
    label: str | None
    """The label that differs most. None if the difference lies in the items instead."""
    rate: float | None
    pool_rate: float | None
    """What the pool expects of the same observations."""


@dataclass(frozen=True)
class Profile:
    """One segment."""

    id: int
    users: int
    share: float
    """Of the users who have a segment."""
    kind: Kind
    """Esoteric if it is farther from the pool than the average user's segment is."""
    description: str
    categories: list[Trait]
    """Those that set it apart, the most telling first."""
    label_rates: dict[str, float]
    """Out of sample: each observation counts for the segment that its user held before it.
    Empty until there is such an observation."""
    empty: bool
    duplicate_of: int | None
    """A segment with a lower id that this one can hardly be told from."""
    member_rates: dict[str, float] = field(default_factory=dict)
    """The rates of the present members' observations, in which a bot counts as one busy user."""
    # The rest is empty under ``--by labels``. Each list has the most telling first.
    items: list[ItemLift] = field(default_factory=list)
    """Those that it chooses more than the pool does."""
    category_lifts: list[CategoryLift] = field(default_factory=list)
    """The categories that it chooses from more."""
    item_rates: list[ItemRate] = field(default_factory=list)
    """Under ``--by both``, the items that it rates otherwise."""


def profiles(
    model: Model, sizes: Mapping[int, int], credited: Floats, members: Floats | None = None
) -> list[Profile]:
    """Describe each segment, from its size, ``Assigner.credited`` and its members' label counts."""
    members = model.summary.counts.sum(axis=1) if members is None else members
    assigned, kinds = max(sum(sizes.values()), 1), _kinds(model)
    result = []
    for index, segment in enumerate(model.ids):
        users = sizes.get(segment, 0)
        traits = _traits(model, index) if users else []
        profile = Profile(
            id=segment,
            users=users,
            share=users / assigned,
            kind=kinds[index],
            description=_describe(model, index, traits) if users else "no users",
            categories=traits,
            label_rates=_label_rates(model, credited[index].sum(axis=0)),
            empty=not users,
            duplicate_of=_duplicate_of(model, index, sizes) if users else None,
            member_rates=_label_rates(model, members[index]) if users else {},
        )
        result.append(_with_choices(model, index, profile))
    return _told_apart(result) if model.choices else result


def _with_choices(model: Model, index: int, profile: Profile) -> Profile:
    if not (model.choices and profile.users and model.summary.users[index]):
        return profile
    summary = model.choices.summary
    profile = replace(
        profile,
        items=summary.items(index, _ITEMS),
        category_lifts=summary.category_lifts(index, model.categories),
        item_rates=summary.item_rates(index, model.labels),
    )
    return replace(profile, description=_describe_choices(model, profile))


def _told_apart(profiles: list[Profile]) -> list[Profile]:
    """Where no item sets two segments apart, their ids must."""
    lines = Counter(one.description for one in profiles if one.users)
    return [
        replace(one, description=f"{one.description} (segment {one.id})")
        if lines[one.description] > 1
        else one
        for one in profiles
    ]


def _describe_choices(model: Model, profile: Profile) -> str:
    """Such as: Horror (3.1x); Alien (4.2x), The Thing (5.0x); "like" for Jaws (91% vs 55%)."""
    lifts = [one for one in profile.category_lifts if one.lift >= _NAMED_LIFT][: _DESCRIBED - 1]
    # Variants of a product often share a title, and one mention will do.
    items: dict[str, float] = {}
    for item in profile.items:
        items.setdefault(_short(item.title or item.item), item.lift)
    clauses = [
        ", ".join(f"{_short(one.category)} ({_times(one.lift)})" for one in lifts),
        ", ".join(f"{name} ({_times(items[name])})" for name in list(items)[:_DESCRIBED]),
        ", ".join(
            f'"{one.label}" for {_short(one.title or one.item)}{_rates(one)}'
            for one in profile.item_rates[: _DESCRIBED - 1]
        ),
        profile.description if model.label_rank and profile.description != _CLOSE else "",
    ]
    return "; ".join(filter(None, clauses)) or _CLOSE


def _times(lift: float) -> str:
    return f"{lift:.1f}x" if lift < 9.95 else f"{lift:.0f}x"


def differ_only_overall(model: Model) -> bool:
    """Whether there are several segments, each differing from the pool alike in all categories."""
    summary = model.summary
    if model.choices or np.count_nonzero(summary.users) < 2:
        return False
    size, excess = summary.observations, summary.counts - summary.expected
    surprise = size * summary.surprise
    if model.layout.pool.predicts_labels:
        # Standardized, so that each term of either sum below is about 1 by chance.
        excess = excess / np.sqrt(np.maximum(summary.counts.sum(axis=(0, 1)), 1) / size.sum())
        free = len(model.labels) - 1 + model.layout.pool.has_sums
    else:
        excess, surprise, free = surprise[:, :, None], 0 * surprise, 1
    overall = ((excess.sum(axis=1) ** 2).sum(axis=1) / (size.sum(axis=1) + 1)).sum()
    whole = (((excess**2).sum(axis=2) + surprise**2) / (size + 1)).sum()
    chance = free * ((size / (size + 1)).sum() - np.count_nonzero(summary.users))
    return bool(overall >= _MOSTLY_OVERALL * (whole - chance) > 0)


def _label_rates(model: Model, counts: Floats) -> dict[str, float]:
    rates = (counts / counts.sum()).tolist() if counts.any() else []
    return dict(zip(model.labels, rates, strict=False))


def _kinds(model: Model) -> list[Kind]:
    summary = model.summary
    if not model.layout.pool.predicts_labels:
        # Keeping to the most popular items is far from the pool too, but it is not esoteric.
        size = summary.observations
        far = (size * summary.surprise).sum(axis=1) > _SLIGHT * size.sum(axis=1)
    else:
        squares = np.nan_to_num(model.centroids**2, posinf=0).sum(axis=1)
        far = squares > max(_FARTHER * np.average(squares, weights=summary.users), _SLIGHT**2)
    return ["esoteric" if is_far else "mainstream" for is_far in far]


def _traits(model: Model, index: int) -> list[Trait]:
    summary = model.summary
    distance, size = summary.distance[index], summary.observations[index]
    # The lower end of a confidence interval, so that a rare category does not lead by chance.
    surely = distance - _SIGNIFICANT / np.sqrt(np.maximum(size, 1))
    telling = np.flatnonzero((surely > 0) & (distance > _SLIGHT))
    rows = telling[np.argsort(-surely[telling], kind="stable")[:_TRAITS]]
    return [_trait(model, index, model.categories[row], slice(row, row + 1)) for row in rows]


def _trait(model: Model, index: int, name: str, rows: slice) -> Trait:
    """How a segment differs from the pool in these categories taken together."""
    summary, size = model.summary, model.summary.observations[index, rows]
    counts, expected = summary.counts[index, rows].sum(0), summary.expected[index, rows].sum(0)
    # Both are chi-squares over all the observations, so the larger says more.
    excess = (counts - expected) / np.sqrt(np.maximum(expected, 0) + 1)
    surprise = float(np.average(summary.surprise[index, rows], weights=size))
    if not model.layout.pool.predicts_labels or surprise**2 * size.sum() > excess @ excess:
        return Trait(name, surprise, None, None, None)
    label = 1 if len(counts) == 2 else int(excess.argmax())
    deviation = float(np.average(summary.deviation[index, rows], weights=size))
    rate, pool_rate = (float(part[label] / size.sum()) for part in (counts, expected))
    return Trait(name, deviation, model.labels[label], rate, pool_rate)


def _describe(model: Model, index: int, traits: list[Trait]) -> str:
    """Such as: more "like" in books (81% vs 52%), toys (70% vs 43%); less "like" in music (…)."""
    if not model.summary.users[index]:
        return "formed since the last snapshot"
    whole = _trait(model, index, "", slice(None))
    if len(model.categories) == 1:
        return _habit(model, whole) + _rates(whole) if traits else _CLOSE
    squares = float(np.sum(model.centroids[index, : model.label_rank] ** 2))
    if _size(whole) ** 2 > max(squares / 2, _SLIGHT**2):
        habit = _habit(model, whole)
        alike = [trait for trait in traits if _habit(model, trait) == habit]
        most = [_short(trait.category) for trait in alike[:_DESCRIBED]]
        return f"{habit} overall{_rates(whole)}" + (f", most in {', '.join(most)}" if most else "")
    places: dict[str, list[str]] = {}
    for trait in traits[:_DESCRIBED]:
        places.setdefault(_habit(model, trait), []).append(_short(trait.category) + _rates(trait))
    if not places and squares > (2 * _SLIGHT) ** 2:
        return "differs from the pool across many small categories"
    clauses = [f"{habit} in {', '.join(names)}" for habit, names in places.items()]
    return "; ".join(clauses) or _CLOSE


def _size(trait: Trait) -> float:
    """In standard deviations, also where the label that differs is not at either end."""
    if trait.rate is None or trait.pool_rate is None:
        return abs(trait.deviation)
    noise = max(trait.pool_rate * (1 - trait.pool_rate), 1e-3) ** 0.5
    return max(abs(trait.deviation), abs(trait.rate - trait.pool_rate) / float(noise))


def _habit(model: Model, trait: Trait) -> str:
    if trait.rate is not None and trait.pool_rate is not None:
        return f'{"more" if trait.rate > trait.pool_rate else "less"} "{trait.label}"'
    if not model.layout.pool.predicts_labels:
        return "rarer items" if trait.deviation > 0 else "more popular items"
    return "goes against the crowd" if trait.deviation > 0 else "agrees with the crowd"


def _short(name: str) -> str:
    return name if len(name) <= _NAME else name[: _NAME - 1] + "…"


def _rates(trait: Trait | ItemRate) -> str:
    if trait.rate is None or trait.pool_rate is None:
        return ""
    return f" ({_percent(trait.rate)} vs {_percent(trait.pool_rate)})"


def _percent(rate: float) -> str:
    return f"{rate:.1%}" if 0 < rate < 0.095 else f"{rate:.0%}"


def _duplicate_of(model: Model, index: int, sizes: Mapping[int, int]) -> int | None:
    """An earlier segment so near that an average user's observations cannot tell the two apart."""
    summary = model.summary
    if not summary.users[index]:
        return None
    near = min((2 * _SLIGHT) ** 2, summary.users.sum() / summary.observations.sum())
    squares = ((model.centroids[:index] - model.centroids[index]) ** 2).sum(axis=1)
    close = np.flatnonzero(squares < near).tolist()
    alike = (model.ids[other] for other in close if _rates_apart(model, index, other) < _ALIKE)
    return next((segment for segment in alike if sizes.get(segment)), None)


def _rates_apart(model: Model, one: int, other: int) -> float:
    """The total variation between two segments' label rates, averaged over their categories.

    The projection can miss such a gap: it may lie off its axes, or rest on one event a user.
    """
    counts = model.summary.counts[[one, other]]
    size = counts.sum(axis=2)
    rates, weight = counts / np.maximum(size, 1e-9)[:, :, None], size.min(axis=0)
    gaps = np.abs(rates[0] - rates[1]).sum(axis=1) / 2
    return float(weight @ gaps / weight.sum()) if weight.any() else 1.0
