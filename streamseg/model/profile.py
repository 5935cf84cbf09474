"""Profiles: what each segment is, in words and rates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamseg.columnar.arrays import Floats
from streamseg.model.model import Model

Kind = Literal["mainstream", "esoteric"]

_TRAITS, _DESCRIBED = 5, 3
_SIGNIFICANT = 3.0
_SLIGHT = 0.05
"""A deviation, in standard deviations of one observation, that is not worth naming."""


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


def profiles(model: Model, sizes: Mapping[int, int], credited: Floats) -> list[Profile]:
    """Describe each segment, from its present size and ``Live.credited``."""
    assigned, kinds = max(sum(sizes.values()), 1), _kinds(model)
    result = []
    for index, segment in enumerate(model.ids):
        users, counts = sizes.get(segment, 0), credited[index].sum(axis=0)
        traits = _traits(model, index) if users else []
        rates = (counts / counts.sum()).tolist() if counts.any() else []
        profile = Profile(
            id=segment,
            users=users,
            share=users / assigned,
            kind=kinds[index],
            description=_describe(model, index, traits) if users else "no users",
            categories=traits,
            label_rates=dict(zip(model.labels, rates, strict=False)),
            empty=not users,
            duplicate_of=_twin(model, index, sizes) if users else None,
        )
        result.append(profile)
    return result


def _kinds(model: Model) -> list[Kind]:
    portrait, size = model.portrait, model.portrait.observations
    if model.pool == "choice":
        # Keeping to the most popular items is far from the pool too, but it is not esoteric.
        far = (size * portrait.surprise).sum(axis=1) > _SLIGHT * size.sum(axis=1)
    else:
        squares = (size * portrait.distance**2).sum(axis=1) / np.maximum(size.sum(axis=1), 1e-9)
        far = squares > max(1.05 * np.exp(model.classes.prior) @ squares, _SLIGHT**2)
    return ["esoteric" if is_far else "mainstream" for is_far in far]


def _traits(model: Model, index: int) -> list[Trait]:
    distance, size = model.portrait.distance[index], model.portrait.observations[index]
    strength = distance * np.sqrt(size)
    telling = np.flatnonzero((strength > _SIGNIFICANT) & (distance > _SLIGHT))
    # The lower end of a confidence interval, so that a rare category does not lead by chance.
    surely = distance[telling] - _SIGNIFICANT / np.sqrt(size[telling])
    return [_trait(model, index, row) for row in telling[np.argsort(-surely)[:_TRAITS]]]


def _trait(model: Model, index: int, row: int) -> Trait:
    portrait, name = model.portrait, model.categories[row]
    surprise = float(portrait.surprise[index, row])
    if 2 * surprise**2 > portrait.distance[index, row] ** 2:
        return Trait(name, surprise, None, None, None)
    label, rate, pool_rate = _telling_label(
        portrait.counts[index, row], portrait.expected[index, row]
    )
    return Trait(name, float(portrait.deviation[index, row]), model.labels[label], rate, pool_rate)


def _telling_label(counts: Floats, expected: Floats) -> tuple[int, float, float]:
    """The label that is most in excess (of two, always the second), its rate and the pool's."""
    excess = (counts - expected) / np.sqrt(np.maximum(expected, 0) + 1)
    label = 1 if len(counts) == 2 else int(excess.argmax())
    return label, float(counts[label] / counts.sum()), float(expected[label] / counts.sum())


def _describe(model: Model, index: int, traits: list[Trait]) -> str:
    """Such as: more "like" in books (81% against 52%), toys (…); less "like" in music (…)."""
    groups: dict[str, list[str]] = {}
    for trait in traits[:_DESCRIBED]:
        place = trait.category if len(model.categories) > 1 else ""
        if trait.rate is None or trait.pool_rate is None:
            habit = _HABITS[model.pool][trait.deviation > 0]
        else:
            habit = f'{"more" if trait.rate > trait.pool_rate else "less"} "{trait.label}"'
            place += f" ({_percent(trait.rate)} vs {_percent(trait.pool_rate)})"
        groups.setdefault(habit, []).append(place.strip())
    joint = " in " if len(model.categories) > 1 else " "
    clauses = [f"{habit}{joint}{', '.join(places)}".strip() for habit, places in groups.items()]
    return "; ".join(clauses) or "close to the pool"


_HABITS = {
    "item": ("agrees with the crowd", "goes against the crowd"),
    "choice": ("more popular items", "less popular items"),
}


def _percent(rate: float) -> str:
    return f"{rate:.1%}" if 0 < rate < 0.095 else f"{rate:.0%}"


def _twin(model: Model, index: int, sizes: Mapping[int, int]) -> int | None:
    """An earlier segment whose latent class behaves like this one's, in the pool's categories."""
    portrait = model.portrait
    if not portrait.counts[index].any():
        return None
    table, labels = model.classes.table, len(model.labels)
    gap = table[:, :labels, :index] - table[:, :labels, index, None]
    rates = model.rates[:, :, None]
    variance = (rates * gap**2).sum(axis=1) - (rates * gap).sum(axis=1) ** 2
    if model.pool != "category":
        variance += (portrait.surprise[:index] - portrait.surprise[index]).T ** 2
    size = portrait.observations.sum(axis=0)
    for other in np.flatnonzero(size @ variance < (2 * _SLIGHT) ** 2 * size.sum()):
        if sizes.get(model.ids[other]) and portrait.counts[other].any():
            return model.ids[other]
    return None
