"""Pooled counts by name, the form in which shards add theirs up and share the sum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamseg.columnar.arrays import Int32s, Int64s, prefixed, under
from streamseg.columnar.arrow import dump_texts, load_texts
from streamseg.columnar.ids import Ids
from streamseg.columnar.pairs import Pairs
from streamseg.model.pools.counts import Pool, choice_entropy
from streamseg.state.ledger import Ledger
from streamseg.storage.bundle import Bundle


@dataclass(frozen=True)
class PoolCounts:
    categories: pa.Array
    labels: pa.Array
    by_category: Int64s
    """(categories, labels)"""
    item: pa.Array
    """(copies,): each copy's item. The ``category`` pool has no use for copies, and lists none."""
    category: Int32s
    """(copies,): each copy's position in ``categories``."""
    by_copy: Int32s
    """(copies, labels)"""

    @classmethod
    def of(cls, ledger: Ledger) -> Self:
        """A ledger's own counts, whatever its pool holds."""
        rows, labels = ledger.present_rows(), len(ledger.labels)
        copy, label = ledger.keys.rows[rows, 1], ledger.observations.mark[rows] - 1
        by_category = _crosstab(ledger.copies.rows[copy, 1], label, len(ledger.categories), labels)
        by_copy = np.zeros((0, labels), np.int64)
        if ledger.pool.kind.counts_items:
            by_copy = _crosstab(copy, label, len(ledger.copies), labels)
        kept = np.flatnonzero(by_copy.any(axis=1))
        item, category = ledger.copies.rows[kept].T.copy()
        names = ledger.items.names_of(item)
        vocabulary = ledger.categories.names(), ledger.labels.names()
        return cls(*vocabulary, by_category, names, category, by_copy[kept].astype(np.int32))

    @classmethod
    def in_pool(cls, ledger: Ledger) -> Self:
        """What a ledger's ``category`` pool holds, which takes no look at any observation."""
        categories, labels = ledger.categories.names(), ledger.labels.names()
        by_category = ledger.pool.by_category[: len(categories)].copy()
        no_copies = np.zeros(0, np.int32), np.zeros((0, len(labels)), np.int32)
        return cls(categories, labels, by_category, labels[:0], *no_copies)

    def minus(self, part: "PoolCounts") -> Self:
        return self.sum([self, replace(part, by_category=-part.by_category, by_copy=-part.by_copy)])

    @classmethod
    def sum(cls, parts: Sequence["PoolCounts"]) -> Self:
        categories, labels, items, copies = Ids(), Ids(), Ids(), Pairs()
        places = []
        for part in parts:
            category = categories.intern(part.categories)
            copy = copies.intern(items.intern(part.item), category[part.category])
            places.append((category, labels.intern(part.labels), copy))
        by_category = np.zeros((len(categories), len(labels)), np.int64)
        by_copy = np.zeros((len(copies), len(labels)), np.int32)
        for part, (category, label, copy) in zip(parts, places, strict=True):
            by_category[np.ix_(category, label)] += part.by_category
            by_copy[np.ix_(copy, label)] += part.by_copy
        item, category = copies.rows.T.copy()
        names = items.names_of(item)
        return cls(categories.names(), labels.names(), by_category, names, category, by_copy)

    def dump(self) -> Bundle:
        arrays = {name: getattr(self, name) for name in _NUMBERS}
        for name in _TEXTS:
            arrays |= prefixed(name, dump_texts(getattr(self, name)))
        return Bundle({}, arrays)

    @classmethod
    def load(cls, bundle: Bundle) -> Self:
        fields: dict[str, Any] = {name: bundle.arrays[name] for name in _NUMBERS}
        return cls(**fields, **{name: load_texts(under(name, bundle.arrays)) for name in _TEXTS})


_TEXTS = ("categories", "labels", "item")
_NUMBERS = ("by_category", "category", "by_copy")


def shared_pool(ledger: Ledger, total: PoolCounts, own: PoolCounts | None) -> Pool:
    """Everyone's pool in a ledger's ids, which must know the names in ``total``.

    ``own`` is the ledger's part of ``total``, if it has counted more since.
    """
    by_category, by_copy = _aligned(ledger, total)
    if own is not None:
        for sign, tally in ((1, PoolCounts.of(ledger)), (-1, own)):
            categories, copies = _aligned(ledger, tally)
            by_category += sign * categories
            by_copy += sign * copies
    pool = ledger.pool._replace(
        overall=by_category.sum(axis=0), by_category=by_category, by_copy=by_copy
    )
    if pool.kind.predicts_labels:
        return pool
    category = ledger.categories.find(total.categories)[total.category]
    variety, entropy = choice_entropy(
        category, total.by_copy.sum(axis=1), len(by_category), pool.smoothing
    )
    by_copy = by_copy.sum(axis=1, keepdims=True, dtype=np.int32)
    return pool._replace(by_copy=by_copy, variety=variety, entropy=entropy)


def _aligned(ledger: Ledger, tally: PoolCounts) -> tuple[Int64s, Int32s]:
    """A tally's counts in a ledger's ids, without the items that the ledger has never seen."""
    category, label = ledger.categories.find(tally.categories), ledger.labels.find(tally.labels)
    by_category = np.zeros((len(ledger.categories), len(ledger.labels)), np.int64)
    by_category[np.ix_(category, label)] = tally.by_category
    if not ledger.pool.kind.counts_items:
        return by_category, np.zeros((len(ledger.copies), 0), np.int32)
    copy = ledger.copies.find(ledger.items.find(tally.item), category[tally.category])
    by_copy = np.zeros((len(ledger.copies), len(ledger.labels)), np.int32)
    by_copy[np.ix_(copy[copy >= 0], label)] = tally.by_copy[copy >= 0]
    return by_category, by_copy


def _crosstab(row: NDArray[Any], column: NDArray[Any], rows: int, columns: int) -> Int64s:
    cell = row.astype(np.int64) * columns + column
    return np.bincount(cell, minlength=rows * columns).reshape(rows, columns)
