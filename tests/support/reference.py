"""The paper's scores in plain Python, too simple to be wrong, and ways to compare with them."""

import io
from collections import Counter, defaultdict
from math import log
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamseg.engine.engine import Engine
from streamseg.events.batch import NO_TIME, Batch
from streamseg.settings import Settings
from streamseg.storage.bundle import read_bundle, write_bundle

DAY = 86_400_000_000


class Event(NamedTuple):
    user: str
    item: str
    label: str
    categories: tuple = ("c",)
    time: int = NO_TIME
    given: dict | None = None
    """Each label's probability, weakest first."""


def engine_with(**settings):
    return Engine(Settings.parse({"segments": 2, **settings}))


def batch_of(events):
    user, item, label = (pa.array([event[i] for event in events], pa.string()) for i in range(3))
    times = np.array([event.time for event in events], np.int64)
    categories = pa.array([list(event.categories) for event in events], pa.list_(pa.string()))
    given = (
        np.array([list(e.given.values()) for e in events]) if events and events[0].given else None
    )
    return Batch(user, item, label, times, categories, probabilities=given)


def restarted(engine):
    file = io.BytesIO()
    write_bundle(file, engine.dump())
    return Engine.restore(read_bundle(file))


def random_events(rng, count, users=12, items=15, labels="abc", categories="wxyz"):
    """Small vocabularies, so that repeats and ties in time are common."""
    shelves = [
        tuple(rng.choice(list(categories), rng.integers(1, 3), replace=False)) for _ in range(items)
    ]
    return [
        Event(
            f"u{rng.integers(users)}",
            f"i{item}",
            str(rng.choice(list(labels))),
            shelves[item],
            int(rng.integers(20)),
        )
        for item in rng.integers(items, size=count)
    ]


def observations_of(events, repeats, labels):
    kept = {}
    for arrival, event in enumerate(events):
        for category in event.categories:
            key = (event.user, event.item, category, arrival if repeats == "all" else None)
            strength = labels.index(event.label) if repeats == "strongest" else 0
            rank = (strength, event.time, arrival, event.label, event.given)
            kept[key] = max(kept.get(key, rank), rank)
    return [(*key[:3], *rank[-2:]) for key, rank in kept.items()]


def reference_scores(events, settings):
    """{(user, category): (observations, score)}"""
    observations = observations_of(events, settings.repeats, settings.labels)
    overall, in_category, on_item = Counter(), defaultdict(Counter), defaultdict(Counter)
    for _, item, category, label, _ in observations:
        overall[label] += 1
        in_category[category][label] += 1
        on_item[category, item][label] += 1

    def smoothed(counts, prior):
        s = settings.smoothing
        return {key: (counts[key] + s * prior[key]) / (counts.total() + s) for key in prior}

    def distribution(item, category):
        if settings.pool == "choice":
            chosen = Counter({j: n.total() for (b, j), n in on_item.items() if b == category})
            return smoothed(chosen, dict.fromkeys(chosen, 1 / len(chosen)))
        rates = {label: n / overall.total() for label, n in overall.items()}
        rates = smoothed(in_category[category], rates)
        return smoothed(on_item[category, item], rates) if settings.pool == "item" else rates

    degree, nll, entropy = Counter(), Counter(), Counter()
    for user, item, category, label, given in observations:
        p = given or distribution(item, category)
        degree[user, category] += 1
        nll[user, category] -= log(p[item if settings.pool == "choice" else label])
        entropy[user, category] -= sum(q * log(q) for q in p.values() if q)
    if settings.normalize == "degree":
        return {cell: (n, nll[cell] / n) for cell, n in degree.items()}
    return {c: (n, nll[c] / entropy[c] if entropy[c] else 1.0) for c, n in degree.items()}


def scores_of(engine):
    rows = pa.concat_tables(engine.scores_tables()).to_pylist()
    return {(row["user"], row["category"]): (row["events"], row["score"]) for row in rows}


def assert_same_scores(actual, expected):
    assert actual.keys() == expected.keys()
    np.testing.assert_allclose(
        [actual[cell] for cell in expected], list(expected.values()), rtol=0, atol=1e-9
    )
