"""Logs with planted segments, for trying things out and for measuring accuracy."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Floats, Int64s

DEPARTMENTS = (
    *("books", "music", "films", "games", "toys", "garden"),
    *("kitchen", "sports", "shoes", "beauty", "tools", "travel"),
)
START = 1_735_689_600  # 2025-01-01 UTC
SPAN = 30 * 86_400
ITEMS_A_CATEGORY = 200
TASTES = (
    *("baking", "camping", "chess", "cycling", "fishing", "gardening"),
    *("jazz", "knitting", "painting", "running", "sailing", "yoga"),
)
_GOODS = ("book", "kit", "bag", "mug", "poster", "gift set", "calendar", "magazine")
_POPULARITY = 0.7
"""An item's sales fall with its rank to this power: a long tail, as in real shops."""
_ACTIVITY = 0.8
"""The standard deviation of the logarithm of a user's events: a few have ten times the usual."""
_LIKED = 0.7
"""How often an item gets the label that its user's segment leans to, beyond a uniform draw."""


@dataclass(frozen=True)
class Simulation:
    """A log, and what only its maker knows."""

    log: pa.Table
    """user, item, label, category, time (epoch seconds), in time order. No item is met twice.
    A log of tastes also has a title, and need not have labels."""
    truth: pa.Table
    """user, segment: one row for each user in the log."""
    bayes: float
    """The share of users whom the planted rates themselves would put in the right segment."""


def simulate(
    *,
    users: int = 5_000,
    segments: int = 4,
    categories: int = 12,
    missing: float = 0.3,
    events: float = 6,
    labels: Sequence[str] = ("dislike", "like"),
    seed: int = 0,
) -> Simulation:
    """A shop whose segments each have random label rates in every category.

    A user skips the share ``missing`` of the categories, though never all of them, and has on
    average ``events`` events in each of the others.
    """
    random = np.random.default_rng(seed)
    drawn = random.dirichlet(np.ones(len(labels)), (segments, categories))
    rates = 0.76 * drawn + 0.24 / len(labels)
    visits = np.maximum(random.binomial(categories, 1 - missing, users), 1)
    user = np.repeat(np.arange(users), visits)
    category = np.concatenate([random.choice(categories, n, replace=False) for n in visits])
    sizes = 1 + random.poisson(events - 1, len(user))
    segment = random.integers(segments, size=users)
    return plant(rates, segment, (user, category, sizes), labels=labels, random=random)


def plant(
    rates: Floats,
    segment: Int64s,
    cells: tuple[Int64s, Int64s, Int64s],
    *,
    labels: Sequence[str] = ("dislike", "like"),
    random: np.random.Generator,
) -> Simulation:
    """Draw a log from ``rates`` (segments, categories, labels) and each user's ``segment``.

    ``cells`` has three columns: a user, a category, and that user's number of events there.
    """
    user, category, sizes = cells
    items = max(ITEMS_A_CATEGORY, sizes.max())
    # A user walks through a category's items from a random one, with a stride that skips none.
    strides = np.flatnonzero(np.gcd(np.arange(items), items) == 1)
    first, stride = random.integers(items, size=len(sizes)), random.choice(strides, len(sizes))
    step = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    item = (np.repeat(first, sizes) + step * np.repeat(stride, sizes)) % items
    order = random.permutation(len(item))
    user, category = np.repeat(user, sizes)[order], np.repeat(category, sizes)[order]
    item = category * items + item[order]
    thresholds = rates.cumsum(axis=2)[segment[user], category, :-1]
    label = (random.random((len(user), 1)) >= thresholds).sum(axis=1)

    log = {
        "user": _numbered("u", user),
        "item": _numbered("i", item),
        "label": pa.array(labels, pa.string()).take(label),
        "category": pa.array(_category_names(rates.shape[1])).take(category),
        "time": START + np.arange(len(user)) * SPAN // len(user),
    }
    return _with_truth(log, user, segment, (own[category, label] for own in rates))


def simulate_tastes(
    *,
    users: int = 5_000,
    segments: int = 4,
    categories: int = 12,
    items: int = 1_200,
    events: float = 20,
    focus: float = 0.5,
    labels: Sequence[str] = (),
    shares: Sequence[float] | None = None,
    seed: int = 0,
) -> Simulation:
    """A shop whose segments each favour their own items, which are spread over all categories.

    A user makes on average ``events`` draws: the share ``focus`` from their segment's items, and
    the rest from everything. With a ``focus`` of 0, choices are pure noise. With ``labels``, each
    segment also leans to a random one on each item, so all have the same label rates.
    ``shares`` are the segments' sizes, equal by default.
    """
    random = np.random.default_rng(seed)
    owner = np.arange(items) % segments
    popularity = (1.0 + np.arange(items) // segments) ** -_POPULARITY
    own = (owner == np.arange(segments)[:, None]) * popularity
    chances = focus * own / own.sum(axis=1, keepdims=True)
    chances += (1 - focus) * popularity / popularity.sum()

    sizes = np.ones(segments) if shares is None else np.array(shares)
    segment = random.choice(segments, users, p=sizes / sizes.sum())
    activity = random.lognormal(-(_ACTIVITY**2) / 2, _ACTIVITY, users)
    user = np.repeat(np.arange(users), 1 + random.poisson((events - 1) * activity))
    item = np.empty_like(user)
    for index, chance in enumerate(chances):
        theirs = segment[user] == index
        item[theirs] = random.choice(items, theirs.sum(), p=chance)
    user, item = np.divmod(random.permutation(np.unique(user * items + item)), items)

    log = {"user": _numbered("u", user), "item": _numbered("i", item)}
    lean, label = np.zeros((segments, items), np.int64), np.zeros_like(item)
    if labels:
        lean = random.integers(len(labels), size=lean.shape)
        at_random = random.integers(len(labels), size=len(item))
        label = np.where(random.random(len(item)) < _LIKED, lean[segment[user], item], at_random)
        log["label"] = pa.array(labels, pa.string()).take(label)
    log |= {
        "category": pa.array(_category_names(categories)).take(item // segments % categories),
        "time": START + np.arange(len(user)) * SPAN // len(user),
        "title": pa.array([_title(number, segments) for number in range(items)]).take(item),
    }
    otherwise = (1 - _LIKED) / max(len(labels), 1)
    likelihoods = (
        chance[item] * (otherwise + _LIKED * (leans[item] == label))
        for chance, leans in zip(chances, lean, strict=True)
    )
    return _with_truth(log, user, segment, likelihoods)


def _with_truth(
    log: dict[str, Any], user: Int64s, segment: Int64s, likelihoods: Iterable[Floats]
) -> Simulation:
    """``likelihoods`` holds, for each planted segment, its probability of each event."""
    present = np.flatnonzero(np.bincount(user))
    truth = {"user": _numbered("u", present), "segment": segment[present]}
    with np.errstate(divide="ignore"):
        evidence = [np.bincount(user, np.log(own)) for own in likelihoods]
        shares = np.bincount(segment, minlength=len(evidence)) / len(segment)
        best = (np.transpose(evidence) + np.log(shares)).argmax(axis=1)
    bayes = float(np.mean(best[present] == segment[present]))
    return Simulation(pa.table(log), pa.table(truth), bayes)


def _title(item: int, segments: int) -> str:
    """Such as "Chess mug no. 2": the taste that it belongs to shows in an item's name."""
    rank, owner = divmod(item, segments)
    taste = TASTES[owner] if segments <= len(TASTES) else f"hobby {owner}"
    edition, kind = divmod(rank, len(_GOODS))
    return f"{taste.capitalize()} {_GOODS[kind]}" + f" no. {edition + 1}" * (edition > 0)


def _numbered(prefix: str, numbers: Int64s) -> pa.Array:
    distinct, position = np.unique(numbers, return_inverse=True)
    return pa.array([f"{prefix}{number}" for number in distinct.tolist()]).take(position)


def _category_names(count: int) -> list[str]:
    if count <= len(DEPARTMENTS):
        return list(DEPARTMENTS[:count])
    return [f"category-{number:0{len(str(count - 1))}}" for number in range(count)]
