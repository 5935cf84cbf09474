"""Pooled counts by name, the form in which shards add theirs up and share the sum."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamseg.columnar.arrays import Arrays, Int32s, Int64s, prefixed, under
from streamseg.columnar.arrow import dump_texts, load_texts
from streamseg.columnar.ids import Ids
from streamseg.columnar.pairs import Pairs
from streamseg.model.pools.counts import Pool, choice_entropy
from streamseg.state.ledger import Ledger
from streamseg.storage.bundle import Bundle

_TEXTS = ("categories", "labels", "item")
_NUMBERS = ("by_category", "category", "by_copy")


@dataclass(frozen=True)
class PoolCounts:
    """Its copies are indexed once, however many shards then look theirs up."""

    categories: pa.Array
    labels: pa.Array
    by_category: Int64s
    """(categories, labels)"""
    item: pa.Array
    """(copies,): each copy's item. A pool that counts no items lists no copies."""
    category: Int32s
    """(copies,): each copy's position in ``categories``."""
    by_copy: Int32s
    """(copies, labels)"""
    entropies: Arrays = field(default_factory=dict)
    """Each category's ``variety`` and ``entropy``, once ``with_entropies`` has worked them out."""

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
    def in_pool(cls, ledger: Ledger, without: "PoolCounts") -> Self:
        """The rest of a pool that counts no items. This takes no look at any observation."""
        categories, labels = ledger.categories.names(), ledger.labels.names()
        by_category = ledger.pool.by_category[: len(categories)] - without.category_counts(ledger)
        no_copies = np.zeros(0, np.int32), np.zeros((0, len(labels)), np.int32)
        return cls(categories, labels, by_category, labels[:0], *no_copies)

    @classmethod
    def sum(cls, parts: Sequence["PoolCounts"]) -> Self:
        """Categories and labels that nobody has are left out, so that shards can free them."""
        categories, labels, items, copies = Ids(), Ids(), Ids(), Pairs()
        places = []
        for part in parts:
            category, copy = categories.intern(part.categories), part.category
            if len(copy):
                copy = copies.intern(items.intern(part.item), category[part.category])
            places.append((category, labels.intern(part.labels), copy))
        by_category = np.zeros((len(categories), len(labels)), np.int64)
        by_copy = np.zeros((len(copies), len(labels)), np.int32)
        for part, (category, label, copy) in zip(parts, places, strict=True):
            by_category[category[:, None], label] += part.by_category
            by_copy[copy[:, None], label] += part.by_copy
        rows, columns = (np.flatnonzero(by_category.any(axis=axis)) for axis in (1, 0))
        item, category = copies.rows.T.copy()
        return cls(
            categories.names_of(rows),
            labels.names_of(columns),
            by_category[rows[:, None], columns],
            items.names_of(item),
            np.searchsorted(rows, category).astype(np.int32),
            by_copy[:, columns],
        )

    def category_counts(self, ledger: Ledger) -> Int64s:
        """``by_category`` in a ledger's ids, without the names that it does not know."""
        row, column = ledger.categories.find(self.categories), ledger.labels.find(self.labels)
        # An unknown name is numbered -1, and lands in the spare last row or column.
        counts = np.zeros((len(ledger.categories) + 1, len(ledger.labels) + 1), np.int64)
        counts[row[:, None], column] = self.by_category
        return counts[:-1, :-1]

    def is_pool_of(self, ledger: Ledger) -> bool:
        """Whether a ledger's pool has just these counts by category."""
        pool = ledger.pool
        return pool.overall.sum() == self.by_category.sum() and np.array_equal(
            pool.by_category[: len(ledger.categories)], self.category_counts(ledger)
        )

    def copy_counts(self, ledger: Ledger) -> Int32s:
        """``by_copy`` for a ledger's copies, at a cost that follows their number alone."""
        found = self._find(ledger.items.names(), ledger.categories.names(), *ledger.copies.rows.T)
        known = np.flatnonzero(found >= 0)
        counts = np.zeros((len(found), len(ledger.labels) + 1), np.int32)
        counts[known[:, None], ledger.labels.find(self.labels)] = self.by_copy[found[known]]
        return counts[:, :-1]

    def with_entropies(self, smoothing: float) -> Self:
        """With what the ``choice`` pool needs to know of all copies."""
        chosen, categories = self.by_copy.sum(axis=1), len(self.categories)
        variety, entropy = choice_entropy(self.category, chosen, categories, smoothing)
        return replace(self, entropies={"variety": variety, "entropy": entropy})

    def for_part(self, part: "PoolCounts") -> Self:
        """This sum with only the copies of one of its parts, which is all that that shard needs."""
        rows = self._find(part.item, part.categories, np.arange(len(part.item)), part.category)
        return replace(
            self, item=part.item, category=self.category[rows], by_copy=self.by_copy[rows]
        )

    def dump(self) -> Bundle:
        arrays = {name: getattr(self, name) for name in _NUMBERS}
        arrays |= prefixed("entropies", self.entropies)
        for name in _TEXTS:
            arrays |= prefixed(name, dump_texts(getattr(self, name)))
        return Bundle({}, arrays)

    @classmethod
    def load(cls, bundle: Bundle) -> Self:
        fields: dict[str, Any] = {name: bundle.arrays[name] for name in _NUMBERS}
        fields["entropies"] = under("entropies", bundle.arrays)
        return cls(**fields, **{name: load_texts(under(name, bundle.arrays)) for name in _TEXTS})

    def _find(
        self, items: pa.Array, categories: pa.Array, item: NDArray[Any], category: NDArray[Any]
    ) -> Int32s:
        """The row of each copy, or -1. A copy is given as positions in the two lists of names."""
        own_items, own_categories, copies = self._index
        return copies.find(own_items.find(items)[item], own_categories.find(categories)[category])

    @cached_property
    def _index(self) -> tuple[Ids, Ids, Pairs]:
        items = Ids()
        copies = Pairs(np.column_stack([items.intern(self.item), self.category]))
        return items, Ids(self.categories), copies


def shared_pool(ledger: Ledger, total: PoolCounts, given: PoolCounts, own: PoolCounts) -> Pool:
    """Everyone's pool in a ledger's ids, which must know the names in ``total``.

    ``given`` is the ledger's part of ``total``, and ``own`` what it has now. The others' part is
    never taken as negative, so the pool covers each of the ledger's observations whatever is given.
    """
    others = total.category_counts(ledger) - given.category_counts(ledger)
    by_category = own.category_counts(ledger) + np.maximum(others, 0)
    pool = ledger.pool._replace(overall=by_category.sum(axis=0), by_category=by_category)
    if not pool.kind.counts_items:
        return pool
    elsewhere = total.copy_counts(ledger) - given.copy_counts(ledger)
    by_copy = own.copy_counts(ledger) + np.maximum(elsewhere, 0)
    if pool.kind.predicts_labels:
        return pool._replace(by_copy=by_copy)
    category = ledger.categories.find(total.categories)
    variety, entropy = np.zeros(len(by_category), np.int64), np.zeros(len(by_category))
    exact = total.entropies or total.with_entropies(pool.smoothing).entropies
    variety[category], entropy[category] = exact["variety"], exact["entropy"]
    by_copy = by_copy.sum(axis=1, keepdims=True, dtype=np.int32)
    return pool._replace(by_copy=by_copy, variety=variety, entropy=entropy)


def _crosstab(row: NDArray[Any], column: NDArray[Any], rows: int, columns: int) -> Int64s:
    cell = row.astype(np.int64) * columns + column
    return np.bincount(cell, minlength=rows * columns).reshape(rows, columns)
