"""A whole log in memory, in the order of time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamseg.columnar.arrays import Bools, Floats, Int32s, Int64s, T
from streamseg.columnar.arrow import list_bounds
from streamseg.columnar.ids import Ids
from streamseg.columnar.jit import kernel
from streamseg.errors import InputError
from streamseg.events.batch import NO_TIME, Batch, Links
from streamseg.events.catalogue import Catalogue, categorize
from streamseg_connectors.buffers import from_numpy

BATCH_EVENTS = 65_536
"""Enough that the cost of making a batch does not show, and few enough to hold as texts."""

PERIODS = 10
"""Of equal numbers of events, so that a gap or one absurd time does not leave any empty."""


class Keys(NamedTuple):
    """Event ``i`` counts under each of ``key[offsets[i]:offsets[i + 1]]``, at least one."""

    offsets: Int64s
    key: Int32s

    @classmethod
    def single(cls, key: Int32s) -> "Keys":
        return cls(np.arange(len(key) + 1), key)

    def spread(self, values: NDArray[T]) -> NDArray[T]:
        """Each event's value, once for each of its keys."""
        return values if len(values) == len(self.key) else np.repeat(values, np.diff(self.offsets))


class Column(NamedTuple):
    """Texts as positions in ``names``, which are in the order of first appearance. -1 is null."""

    codes: Int32s
    names: pa.Array

    def texts(self, start: int, stop: int) -> pa.StringArray:
        codes = self.codes[start:stop]
        return self.names.take(from_numpy(codes, valid=codes >= 0)).cast(pa.string())


@dataclass(frozen=True)
class Timeline:
    """The columns of ``Batch``, for all events."""

    user: Column
    item: Column
    label: Column
    category: Column
    offsets: Int64s
    """Event ``i`` is in the categories from ``offsets[i]`` to ``offsets[i + 1]``."""
    time: Int64s
    untimed: int
    """How many events came without a time."""
    title: Column | None
    probabilities: Floats | None
    anonymous: Bools | None
    links: Links | None
    labelled: bool

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def read(cls, batches: Iterable[Batch], catalogue: Catalogue | None) -> "Timeline":
        """Sort by time. Ties keep their order, and an event without one stays behind the last."""
        user, item, label, category, title = (_Coder() for _ in range(5))
        times, sizes, probabilities, anonymous, links = [], [], [], [], []
        count, labelled = 0, False
        for batch in batches:
            if batch.links:
                links.append((count, batch.links))
            if not len(batch):
                continue
            categories = categorize(batch, catalogue).categories
            assert categories is not None
            user.add(batch.user)
            item.add(batch.item)
            label.add(batch.label)
            category.add(categories.flatten())
            title.add_optional(batch.title, len(batch))
            sizes.append(np.diff(list_bounds(categories)))
            times.append(batch.time)
            if batch.probabilities is not None:
                probabilities.append(batch.probabilities)
            anonymous.append(
                np.zeros(len(batch), np.bool_) if batch.anonymous is None else batch.anonymous
            )
            count, labelled = count + len(batch), labelled or batch.labelled
        if not count:
            raise InputError("the log has no events")

        time, devices = np.concatenate(times), np.concatenate(anonymous)
        order, sorted_time, sorted_links = _sort_with_links(time, links) if links else _sort(time)
        offsets, entries = _reorder_lists(np.concatenate(sizes), order)
        return cls(
            user=user.take(order),
            item=item.take(order),
            label=label.take(order),
            category=category.take(entries),
            offsets=offsets,
            time=sorted_time,
            untimed=int(np.count_nonzero(time == NO_TIME)),
            title=title.take(order) if title else None,
            probabilities=np.concatenate(probabilities)[order] if probabilities else None,
            anonymous=devices[order] if devices.any() else None,
            links=sorted_links,
            labelled=labelled,
        )

    @property
    def categories(self) -> Keys:
        return Keys(self.offsets, self.category.codes)

    @property
    def person(self) -> Column:
        """Whose each event is, as far as the logins before it tell. Named by their first id."""
        return self._people[0]

    @property
    def users(self) -> int:
        """How many there are once every login is known."""
        return self._people[1]

    @cached_property
    def _people(self) -> tuple[Column, int]:
        if self.links is None or self.anonymous is None:
            return self.user, len(self.user.names)
        ids, user = Ids(self.user.names), self.user.codes
        links = self.links.position, ids.intern(self.links.device), ids.intern(self.links.user)
        customer, number = np.full((2, len(ids)), -1, np.int32)
        codes = np.empty(len(self), np.int32)
        _follow_links(user, self.anonymous, links, customer, number, codes)
        first = np.unique(codes, return_index=True)[1]
        owners = np.where(self.anonymous & (customer[user] >= 0), customer[user], user)
        return Column(codes, ids.names_of(user[first])), len(np.unique(owners))

    def window_starts(self, window: timedelta | None) -> Int64s:
        """For each event, the first one that is no older than the window allows."""
        starts = np.zeros(len(self), np.int64)
        if window is not None:
            first = int(np.searchsorted(self.time, NO_TIME, side="right"))
            timed = self.time[first:]
            starts[first:] = first + np.searchsorted(timed, timed - window // timedelta.resolution)
        return starts

    def iso_time(self, event: int) -> str | None:
        time = int(self.time[event])
        return None if time == NO_TIME else f"{np.datetime64(time // 1_000_000, 's')}Z"

    def batches(self, stops: Sequence[int] = ()) -> Iterator[Batch]:
        """All events, in batches that also end after each of these numbers of them."""
        start = 0
        for stop in sorted({*range(BATCH_EVENTS, len(self), BATCH_EVENTS), *stops, len(self)}):
            yield self._batch(start, stop)
            start = stop

    def _batch(self, start: int, stop: int) -> Batch:
        offsets = self.offsets[start : stop + 1]
        categories = pa.ListArray.from_arrays(
            from_numpy((offsets - offsets[0]).astype(np.int32)),
            self.category.texts(offsets[0], offsets[-1]),
        )
        links = self.links
        if links is not None:
            kept = slice(*np.searchsorted(links.position, [start, stop + (stop == len(self))]))
            links = Links(links.position[kept] - start, links.device[kept], links.user[kept])
        user, item, label = (c.texts(start, stop) for c in (self.user, self.item, self.label))
        return Batch(
            user,
            item,
            label,
            self.time[start:stop],
            categories,
            title=None if self.title is None else self.title.texts(start, stop),
            probabilities=None if self.probabilities is None else self.probabilities[start:stop],
            anonymous=None if self.anonymous is None else self.anonymous[start:stop],
            links=links,
            labelled=self.labelled,
        )


def count_earlier(key: Int32s) -> Int32s:
    """For each entry, the number of earlier entries with the same key."""
    earlier = np.empty_like(key)
    _count_earlier(key, np.zeros(key.max() + 1, np.int32), earlier)
    return earlier


class _Coder:
    """Collects a column of texts as numbers. It is false until it has seen a text."""

    def __init__(self) -> None:
        self._ids = Ids()
        self._codes: list[Int32s] = []

    def __bool__(self) -> bool:
        return len(self._ids) > 0

    def add(self, texts: pa.Array) -> None:
        self._codes.append(self._ids.intern(texts))

    def add_optional(self, texts: pa.Array | None, count: int) -> None:
        if texts is None:
            self._codes.append(np.broadcast_to(np.int32(-1), count))
        else:
            known = texts.is_valid().to_numpy(zero_copy_only=False)
            self._codes.append(np.full(count, -1, np.int32))
            self._codes[-1][known] = self._ids.intern(texts.drop_null())

    def take(self, order: Int64s) -> Column:
        """The texts in a new order, numbered afresh so that no number depends on what is later."""
        codes = np.concatenate(self._codes)[order]
        old = np.empty(len(self._ids), np.int32)
        _renumber(codes, np.full(len(old), -1, np.int32), old)
        return Column(codes, self._ids.names_of(old))


def _sort(time: Int64s) -> tuple[Int64s, Int64s, Links | None]:
    """The order of the events, and their times in it."""
    if (untimed := time == NO_TIME).any():
        time = time[np.maximum.accumulate(np.where(untimed, 0, np.arange(len(time))))]
    order = np.argsort(time, kind="stable")
    return order, time[order], None


def _sort_with_links(
    time: Int64s, parts: Sequence[tuple[int, Links]]
) -> tuple[Int64s, Int64s, Links | None]:
    """Sort logins among the events, as rows of their own. A part is a batch's start and links."""
    position = np.concatenate([start + links.position for start, links in parts])
    logged_in = np.concatenate([_times_of(links) for _, links in parts])
    rows, row_time, _ = _sort(np.insert(time, position, logged_in))
    is_link = np.insert(np.zeros(len(time), np.bool_), position, True)
    number = (np.where(is_link, np.cumsum(is_link), np.cumsum(~is_link)) - 1)[rows]
    is_link = is_link[rows]
    order = from_numpy(number[is_link])
    device = pa.concat_arrays([links.device for _, links in parts]).take(order)
    user = pa.concat_arrays([links.user for _, links in parts]).take(order)
    position = np.cumsum(~is_link, dtype=np.int64)[is_link]
    return number[~is_link], row_time[~is_link], Links(position, device, user)


def _times_of(links: Links) -> Int64s:
    return np.full(len(links), NO_TIME) if links.time is None else links.time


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
        if codes[at] < 0:
            continue
        if new[codes[at]] < 0:
            new[codes[at]], old[count] = count, codes[at]
            count += 1
        codes[at] = new[codes[at]]


@kernel
def _count_earlier(key: Int32s, seen: Int32s, earlier: Int32s) -> None:
    for i in range(len(key)):
        earlier[i] = seen[key[i]]
        seen[key[i]] += 1


@kernel
def _follow_links(
    user: Int32s,
    anonymous: Bools,
    links: tuple[Int64s, Int32s, Int32s],
    customer: Int32s,
    number: Int32s,
    person: Int32s,
) -> None:
    """Number each event's ``person``. ``customer`` and ``number`` are by id, and start at -1.

    A customer without events takes over the device's number. One who has some keeps their own,
    and only the device's later events join it: an earlier event's number never changes.
    """
    (position, devices, customers), link, count = links, 0, 0
    for event in range(len(user) + 1):
        while link < len(position) and position[link] <= event:
            device, owner = devices[link], customers[link]
            if customer[device] < 0:
                customer[device] = owner
                if number[owner] < 0:
                    number[owner] = number[device]
            link += 1
        if event < len(user):
            name = user[event]
            if anonymous[event] and customer[name] >= 0:
                name = customer[name]
            if number[name] < 0:
                number[name], count = count, count + 1
            person[event] = number[name]
