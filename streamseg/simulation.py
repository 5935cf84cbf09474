"""Logs with planted segments, for trying things out and for measuring accuracy."""

from collections.abc import Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Simulation:
    """A log, and what only its maker knows."""

    log: pa.Table
    """user, item, label, category, time (epoch seconds), in time order. No item is met twice."""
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
    present = np.flatnonzero(np.bincount(user))
    truth = {"user": _numbered("u", present), "segment": segment[present]}
    shares = np.bincount(segment, minlength=len(rates)) / len(segment)
    with np.errstate(divide="ignore"):
        evidence = [np.bincount(user, np.log(own)[category, label]) for own in rates]
        best = (np.transpose(evidence) + np.log(shares)).argmax(axis=1)
    bayes = float(np.mean(best[present] == segment[present]))
    return Simulation(pa.table(log), pa.table(truth), bayes)


def _numbered(prefix: str, numbers: Int64s) -> pa.Array:
    distinct, position = np.unique(numbers, return_inverse=True)
    return pa.array([f"{prefix}{number}" for number in distinct.tolist()]).take(position)


def _category_names(count: int) -> list[str]:
    if count <= len(DEPARTMENTS):
        return list(DEPARTMENTS[:count])
    return [f"category-{number:0{len(str(count - 1))}}" for number in range(count)]
