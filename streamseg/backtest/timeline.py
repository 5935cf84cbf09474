"""A whole log in memory, in the order of time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamseg.backtest.trials import Keys
from streamseg.columnar.arrays import Int32s, Int64s
from streamseg.columnar.arrow import list_bounds
from streamseg.columnar.ids import Ids
from streamseg.columnar.jit import kernel
from streamseg.errors import InputError
from streamseg.events.batch import NO_TIME, Batch
from streamseg.events.catalogue import Catalogue, categorize
from streamseg_connectors.buffers import from_numpy

BATCH_EVENTS = 65_536


class Column(NamedTuple):
    """Texts as positions in ``names``, which are in the order in which they first appear."""

    codes: Int32s
    names: pa.Array

    def texts(self, start: int, stop: int) -> pa.StringArray:
        return self.names.take(from_numpy(self.codes[start:stop])).cast(pa.string())


@dataclass(frozen=True)
class Timeline:
    user: Column
    item: Column
    label: Column
    category: Column
    offsets: Int64s
    """Event ``i`` is in the categories from ``offsets[i]`` to ``offsets[i + 1]``."""
    time: Int64s
    untimed: int
    """How many events came without a time."""

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def read(cls, batches: Iterable[Batch], catalogue: Catalogue | None) -> "Timeline":
        """Sort by time. Ties keep their order, and an event without one stays behind the last."""
        user, item, label, category = _Coder(), _Coder(), _Coder(), _Coder()
        times, sizes = [], []
        for batch in batches:
            categories = categorize(batch, catalogue).categories
            assert categories is not None
            user.add(batch.user)
            item.add(batch.item)
            label.add(batch.label)
            category.add(categories.flatten())
            sizes.append(np.diff(list_bounds(categories)))
            times.append(batch.time)
        if not sum(map(len, times)):
            raise InputError("the log has no events")

        time = np.concatenate(times)
        untimed = int(np.count_nonzero(time == NO_TIME))
        if untimed:
            time = time[np.maximum.accumulate(np.where(time == NO_TIME, 0, np.arange(len(time))))]
        order = np.argsort(time, kind="stable")
        offsets, entries = _reorder_lists(np.concatenate(sizes), order)
        columns = user.take(order), item.take(order), label.take(order), category.take(entries)
        return cls(*columns, offsets, time[order], untimed)

    @property
    def categories(self) -> Keys:
        return Keys(self.offsets, self.category.codes)

    def window_starts(self, window: timedelta | None) -> Int64s:
        """For each event, the first one that is no older than the window allows."""
        starts = np.zeros(len(self), np.int64)
        if window is not None:
            first = int(np.searchsorted(self.time, NO_TIME, side="right"))
            timed = self.time[first:]
            starts[first:] = first + np.searchsorted(timed, timed - window // timedelta.resolution)
        return starts

    def batches(self) -> Iterator[Batch]:
        for start in range(0, len(self), BATCH_EVENTS):
            stop = min(start + BATCH_EVENTS, len(self))
            offsets = self.offsets[start : stop + 1]
            categories = pa.ListArray.from_arrays(
                from_numpy((offsets - offsets[0]).astype(np.int32)),
                self.category.texts(offsets[0], offsets[-1]),
            )
            user, item, label = (c.texts(start, stop) for c in (self.user, self.item, self.label))
            yield Batch(user, item, label, self.time[start:stop], categories)


class _Coder:
    def __init__(self) -> None:
        self._ids = Ids()
        self._codes: list[Int32s] = []

    def add(self, texts: pa.Array) -> None:
        self._codes.append(self._ids.intern(texts))

    def take(self, order: Int64s) -> Column:
        """The texts in a new order, numbered afresh so that no number depends on what is later."""
        codes = np.concatenate(self._codes)[order]
        old = np.empty(len(self._ids), np.int32)
        _renumber(codes, np.full(len(old), -1, np.int32), old)
        return Column(codes, self._ids.names_of(old))


def _reorder_lists(sizes: Int32s, order: Int64s) -> tuple[Int64s, Int64s]:
    """The offsets of lists after reordering, and where each of their entries was before."""
    if sizes.max() == 1:
        return np.arange(len(order) + 1), order
    before = (np.cumsum(sizes) - sizes)[order]
    offsets = np.concatenate([[0], np.cumsum(sizes[order])])
    return offsets, np.repeat(before - offsets[:-1], sizes[order]) + np.arange(offsets[-1])


@kernel
def _renumber(codes: Int32s, new: Int32s, old: Int32s) -> None:
    count = 0
    for at in range(len(codes)):
        if new[codes[at]] < 0:
            new[codes[at]], old[count] = count, codes[at]
            count += 1
        codes[at] = new[codes[at]]
