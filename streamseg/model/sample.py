"""What a model is fitted to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.columnar.arrays import (
    Arrays,
    Floats,
    Int16s,
    Int32s,
    Int64s,
    UInt64s,
    prefixed,
    under,
)
from streamseg.columnar.arrow import dump_texts, load_texts
from streamseg.model.pools.cells import Cells, rows_from
from streamseg.model.pools.features import Layout
from streamseg.model.pools.kinds import POOLS
from streamseg_connectors.buffers import from_numpy, numbers, present, truths

SAMPLE_USERS = 100_000
"""Above this many users, a model is fitted to a uniform sample and the rest are folded in."""

NOISE_CAP = 256
"""A cell with more observations adds only so many observations' worth to ``Sample.noise``."""

UNASSIGNED = -1

_MOST_NOISE = 1 << 22
"""Entries of ``Sample.noise``. Past 32 MB, few categories have the observations to fill theirs."""


class Choices(NamedTuple):
    """The items that some users chose: user ``u`` has those from ``bounds[u]`` to the next."""

    bounds: Int64s
    """(users + 1,)"""
    item: Int32s
    label: Int16s
    category: Int32s
    """The first of the item's categories."""

    @classmethod
    def concat(cls, parts: Sequence["Choices"]) -> "Choices":
        sizes = np.concatenate([[0], *(np.diff(part.bounds) for part in parts)])
        columns = zip(*(part[1:] for part in parts), strict=True)
        return cls(np.cumsum(sizes), *map(np.concatenate, columns))

    def take(self, users: Int64s) -> "Choices":
        sizes = np.diff(self.bounds)[users]
        bounds = np.concatenate([[0], np.cumsum(sizes)])
        return self._at(bounds, rows_from(self.bounds[users], sizes))

    def named(self, describe: Callable[[Int32s], "Items"]) -> tuple["Choices", "Items"]:
        """These choices among only their own items, which are made unique and sorted by name.

        Each user's choices are sorted too, so no trace of the events' order is left.
        """
        is_used = np.bincount(self.item) > 0
        used = np.flatnonzero(is_used).astype(np.int32)
        items = describe(used)
        keys = [("name", "ascending"), ("title", "ascending")]
        order = numbers(pc.sort_indices(pa.table(items._asdict()), keys), np.uint64)
        names = items.name.take(from_numpy(order))
        is_first = np.ones(len(names), np.bool_)
        is_first[1:] = truths(pc.not_equal(names[1:], names[:-1]))
        number = np.zeros(len(is_used), np.int32)
        number[used[order]] = np.cumsum(is_first) - 1
        user = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
        renamed = self._replace(item=number[self.item])
        rows = np.argsort((user << 31 | renamed.item) << 8 | self.label)
        return renamed._at(self.bounds, rows), items.take(order[is_first])

    def _at(self, bounds: Int64s, rows: Int64s) -> "Choices":
        return Choices(bounds, self.item[rows], self.label[rows], self.category[rows])


class Items(NamedTuple):
    name: pa.Array
    title: pa.Array
    """Null where an item has none."""

    def take(self, items: Int32s | Int64s) -> "Items":
        return Items._make(column.take(from_numpy(items)) for column in self)


@dataclass(frozen=True)
class Sample:
    """The users with the smallest keys, in rising order of key, and the pool they were scored by.

    Keys are hashes of user ids, and names are sorted, so a sample depends neither on the order of
    events nor on how users are split into shards.
    """

    keys: UInt64s
    """(users,)"""
    cells: Cells
    """Packed; categories and labels are positions in the names below."""
    segment: Int16s
    """(users,): the id of the segment that each user holds now, or ``UNASSIGNED``."""
    categories: tuple[str, ...]
    labels: tuple[str, ...]
    """Weakest first, where they have an order."""
    pool: str
    pooled: Int64s
    """(categories, labels): everyone's label counts, not only the sample's."""
    noise: Floats
    """(categories, d, d): the sum of x x' over the sample's observations, where x is how far one
    observation is from its expectation under the pool, with d = ``Layout.deviations`` entries.
    Each term is weighted by min(1, ``NOISE_CAP`` / the observations in its cell). Where this
    would be too large, there is one row, with the sum over all categories.
    """
    events: Int64s
    """(users,): an event is one observation in each of its item's categories."""
    choices: Choices | None = None
    """Positions in ``items`` and ``labels``. Drawn only where users are segmented by them."""
    items: Items | None = None

    @property
    def layout(self) -> Layout:
        return Layout(POOLS[self.pool], len(self.labels))

    def noise_counts(self) -> Floats:
        """How many observations' worth each row of ``noise`` holds."""
        counted = np.minimum(self.cells.counts @ np.ones(len(self.labels)), NOISE_CAP)
        rows = np.minimum(self.cells.category, len(self.noise) - 1)
        return np.bincount(rows, counted, len(self.noise)).astype(np.float64)

    def dump(self) -> tuple[dict[str, Any], Arrays]:
        """Values that JSON can hold, and arrays."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        meta = {"categories": list(self.categories), "labels": list(self.labels), "pool": self.pool}
        if self.choices is not None and self.items is not None:
            arrays |= prefixed("choices", self.choices._asdict())
            arrays |= prefixed("items", dump_texts(self.items.name))
            arrays |= prefixed("titles", _dump_titles(self.items.title))
        return meta, arrays | prefixed("cells", self.cells._asdict())

    @classmethod
    def load(cls, meta: dict[str, Any], arrays: Arrays) -> "Sample":
        choices = items = None
        if "choices/item" in arrays:
            choices, titles = Choices(**under("choices", arrays)), under("titles", arrays)
            items = Items(load_texts(under("items", arrays)), _load_titles(titles))
        return cls(
            choices=choices,
            items=items,
            cells=Cells(**under("cells", arrays)),
            categories=tuple(meta["categories"]),
            labels=tuple(meta["labels"]),
            pool=meta["pool"],
            **{name: arrays[name] for name in _ARRAYS},
        )

    @staticmethod
    def concat(
        samples: Sequence["Sample"], label_order: Callable[[list[str]], Sequence[str]] = sorted
    ) -> "Sample":
        """The sample that one engine would draw from these shards' users.

        The shards are taken to share one pool, so ``pooled`` is the fullest view, not the sum.
        """
        parts = [sample for sample in samples if len(sample.keys)]
        if not parts:
            return samples[0]
        categories = tuple(sorted({name for part in parts for name in part.categories}))
        labels = tuple(label_order(sorted({name for part in parts for name in part.labels})))
        parts = [part._renamed(categories, labels) for part in parts]
        if len({len(part.noise) for part in parts}) > 1:
            parts = [replace(part, noise=part.noise.sum(axis=0, keepdims=True)) for part in parts]
        keys = np.concatenate([part.keys for part in parts])
        users = np.argsort(keys, kind="stable")[:SAMPLE_USERS]
        whole = Sample(
            keys=keys[users],
            cells=Cells.concat([part.cells for part in parts]).packed(users),
            segment=np.concatenate([part.segment for part in parts])[users],
            events=np.concatenate([part.events for part in parts])[users],
            categories=categories,
            labels=labels,
            pool=parts[0].pool,
            pooled=np.max([part.pooled for part in parts], axis=0),
            noise=np.sum([part.noise for part in parts], axis=0),
        )
        kept = whole.noise_counts() / np.maximum(sum(part.noise_counts() for part in parts), 1)
        choices, items = _join_choices(parts, users)
        return replace(whole, noise=whole.noise * kept[:, None, None], choices=choices, items=items)

    def _renamed(self, categories: tuple[str, ...], labels: tuple[str, ...]) -> "Sample":
        """The same sample among more categories and labels."""
        row = np.searchsorted(np.array(categories, object), np.array(self.categories, object))
        column = np.array([labels.index(name) for name in self.labels])
        layout = self.layout._replace(labels=len(labels))
        sums, deviations = layout.sum_columns(column), layout.deviation_columns(column)
        cells = self.cells._replace(
            category=row[self.cells.category].astype(np.int32),
            counts=np.zeros((len(self.cells.category), len(labels)), np.int32),
            sums=np.zeros((len(self.cells.category), layout.sums)),
        )
        cells.counts[:, column], cells.sums[:, sums] = self.cells.counts, self.cells.sums
        pooled = np.zeros((len(categories), len(labels)), np.int64)
        pooled[np.ix_(row, column)] = self.pooled
        noise = fit_noise(np.zeros((0, 0, 0)), len(categories), layout.deviations)
        if len(noise) < len(categories) or len(self.noise) < len(row):
            noise = np.zeros((1, *noise.shape[1:]))
            noise[0][np.ix_(deviations, deviations)] = self.noise.sum(axis=0)
        else:
            noise[np.ix_(row, deviations, deviations)] = self.noise
        choices = self.choices and self.choices._replace(
            label=column[self.choices.label].astype(np.int16),
            category=row[self.choices.category].astype(np.int32),
        )
        renamed = replace(self, cells=cells, categories=categories, labels=labels, pooled=pooled)
        return replace(renamed, noise=noise, choices=choices)


_ARRAYS = ("keys", "segment", "pooled", "noise", "events")


def _join_choices(parts: Sequence[Sample], users: Int64s) -> tuple[Choices | None, Items | None]:
    """The choices of some of these samples' users, with each item's first title by its spelling."""
    drawn = [(p.choices, p.items) for p in parts if p.choices is not None and p.items is not None]
    if len(drawn) < len(parts):
        return None, None
    choices, first = [], 0
    for chosen, items in drawn:
        choices.append(chosen._replace(item=chosen.item + first))
        first += len(items.name)
    name, title = (pa.concat_arrays([items[n] for _, items in drawn]) for n in (0, 1))
    return Choices.concat(choices).take(users).named(Items(name, title).take)


def fit_noise(noise: Floats, categories: int, deviations: int) -> Floats:
    """``noise`` with room for so many categories and deviations, or with one row for them all."""
    if categories * deviations**2 > _MOST_NOISE:
        noise, categories = noise.sum(axis=0, keepdims=True), 1
    more = deviations - noise.shape[1]
    if len(noise) == categories and not more:
        return noise
    return np.pad(noise, ((0, categories - len(noise)), (0, more), (0, more)))


def _dump_titles(titles: pa.Array) -> Arrays:
    return dump_texts(titles) | {"named": present(titles)}


def _load_titles(arrays: Arrays) -> pa.Array:
    return load_texts(arrays).take(from_numpy(np.arange(len(arrays["named"])), arrays["named"]))
