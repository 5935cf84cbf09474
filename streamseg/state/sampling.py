"""Draws what a model is fitted to from a ledger."""

import numpy as np

from streamseg.columnar.arrays import Floats, Int16s, Int32s, UInt64s
from streamseg.events.values.labels import label_order
from streamseg.model.pools.cells import Cells
from streamseg.model.sample import Sample
from streamseg.state.accumulators import packed
from streamseg.state.ledger import Ledger


def choose_users(ledger: Ledger, most: int) -> tuple[Int32s, UInt64s]:
    """The ids and keys of the users with the smallest keys, in rising order of key."""
    users = ledger.present_users()
    keys = ledger.users.hashes(ledger.settings.seed)[users]
    if len(users) > most:
        smallest = np.argpartition(keys, most)[:most]
        users, keys = users[smallest], keys[smallest]
    order = np.argsort(keys)
    return users[order], keys[order]


def draw(ledger: Ledger, users: Int32s, keys: UInt64s, segment: Int16s, noise: Floats) -> Sample:
    """These users' cells, with categories and labels in an order that their names decide."""
    pool, names = ledger.pool, ledger.categories.known
    in_use = np.flatnonzero(pool.by_category.any(axis=1)).tolist()
    categories = np.array(sorted(in_use, key=names.__getitem__), np.intp)
    seen = [name for name, count in zip(ledger.labels.known, pool.overall, strict=True) if count]
    label_names = label_order(ledger.settings, seen)
    labels = np.array([ledger.labels.known.index(name) for name in label_names], np.intp)

    sums, deviations = ledger.layout.sum_columns(labels), ledger.layout.deviation_columns(labels)

    cells = packed(ledger.cells, users)
    position = np.zeros(len(names), np.int32)
    position[categories] = np.arange(len(categories))
    category = position[cells.category]
    rows = np.argsort(np.repeat(cells.start, cells.size) * len(names) + category, kind="stable")
    return Sample(
        keys=keys,
        cells=Cells(
            cells.start,
            cells.size,
            category[rows],
            cells.counts.take(rows, axis=0).take(labels, axis=1),
            cells.sums.take(rows, axis=0).take(sums, axis=1),
        ),
        segment=segment,
        events=ledger.accumulators.events[users],
        categories=tuple(names[number] for number in categories),
        labels=tuple(label_names),
        pool=ledger.settings.pool,
        pooled=pool.by_category[np.ix_(categories, labels)],
        noise=noise[np.ix_(categories, deviations, deviations)],
    )
