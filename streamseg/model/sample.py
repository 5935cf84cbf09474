"""What a model is fitted to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Arrays, Floats, Int16s, Int64s, UInt64s, prefixed, under
from streamseg.model.pools.cells import Cells
from streamseg.model.pools.features import Layout
from streamseg.model.pools.kinds import POOLS

SAMPLE_USERS = 100_000
"""Above this many users, a model is fitted to a uniform sample and the rest are folded in."""

NOISE_CAP = 256
"""A cell with more observations adds only so many observations' worth to ``Sample.noise``."""

UNASSIGNED = -1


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
    Each term is weighted by min(1, ``NOISE_CAP`` / the observations in its cell).
    """
    events: Int64s
    """(users,): an event is one observation in each of its item's categories."""

    @property
    def layout(self) -> Layout:
        return Layout(POOLS[self.pool], len(self.labels))

    def noise_counts(self) -> Floats:
        """(categories,): how many observations' worth ``noise`` holds."""
        counted = np.minimum(self.cells.counts @ np.ones(len(self.labels)), NOISE_CAP)
        return np.bincount(self.cells.category, counted, len(self.categories)).astype(np.float64)

    def dump(self) -> tuple[dict[str, Any], Arrays]:
        """Values that JSON can hold, and arrays."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        meta = {"categories": list(self.categories), "labels": list(self.labels), "pool": self.pool}
        return meta, arrays | prefixed("cells", self.cells._asdict())

    @classmethod
    def load(cls, meta: dict[str, Any], arrays: Arrays) -> "Sample":
        return cls(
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
        keys = np.concatenate([part.keys for part in parts])
        users = np.argsort(keys, kind="stable")[:SAMPLE_USERS]
        whole = Sample(
            keys=keys[users],
            cells=_take([part.cells for part in parts], users),
            segment=np.concatenate([part.segment for part in parts])[users],
            events=np.concatenate([part.events for part in parts])[users],
            categories=categories,
            labels=labels,
            pool=parts[0].pool,
            pooled=np.max([part.pooled for part in parts], axis=0),
            noise=np.sum([part.noise for part in parts], axis=0),
        )
        kept = whole.noise_counts() / np.maximum(sum(part.noise_counts() for part in parts), 1)
        return replace(whole, noise=whole.noise * kept[:, None, None])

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
        noise = np.zeros((len(categories), layout.deviations, layout.deviations))
        pooled[np.ix_(row, column)] = self.pooled
        noise[np.ix_(row, deviations, deviations)] = self.noise
        return replace(
            self, cells=cells, categories=categories, labels=labels, pooled=pooled, noise=noise
        )


_ARRAYS = ("keys", "segment", "pooled", "noise", "events")


def _take(parts: Sequence[Cells], users: Int64s) -> Cells:
    """Some users' cells, packed, out of several packed tables laid end to end."""
    joined = Cells._make(np.concatenate(column) for column in zip(*parts, strict=True))
    old_start, size = (np.cumsum(joined.size) - joined.size)[users], joined.size[users]
    start = np.cumsum(size, dtype=np.int64) - size
    rows = np.repeat(old_start - start, size) + np.arange(size.sum())
    return Cells(start, size, joined.category[rows], joined.counts[rows], joined.sums[rows])
