"""Events that come one at a time, and whose user's segment is wanted at once.

A batch costs some hundred microseconds whatever its length. So single events are written into one
open batch, which the ordinary hot loop counts an event at a time. What a batch does for all its
events together is done when it is closed, at the latest on the next tick. Results are a batch's.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Int32s, Int64s
from streamseg.columnar.ids import Ids, IdTable, intern_one
from streamseg.columnar.jit import kernel
from streamseg.columnar.pairs import Pairs, PairTable, intern_pair
from streamseg.engine.engine import Engine
from streamseg.engine.ingest import Span, Trace, count_span, ingest, kernel_arguments
from streamseg.events.batch import NO_CATEGORY
from streamseg.events.objects import Values
from streamseg.state.ledger import Encoded, Ledger
from streamseg_connectors.buffers import strings

_EVENTS = 2048
"""In an open batch, which spreads the cost of opening and closing to a tenth of a microsecond."""
_OBSERVATIONS = 4 * _EVENTS
_TEXT = 64 * _EVENTS
"""Bytes of users' and items' ids. A batch that runs out of these or of observations is closed."""
_LISTED = 1 << 16
"""Items whose entry in the catalogue is remembered."""

# Entries of the ids' counts, and of the room that the ledger's arrays have for them.
_USERS, _ITEMS, _COPIES, _ROWS = range(4)
# What became of an event that was to be encoded.
_READY, _NEEDS_ROOM, _FULL = range(3)


class SingleEvents:
    """Nothing else may use the engine while a batch is open: ``close`` it first."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._listed = lru_cache(_LISTED)(self._find_listed)
        self._batch: _OpenBatch | None = None

    def learn(self, event: Values) -> bool:
        """Count an event. Returns False, and does nothing, for one that needs a whole batch."""
        engine = self._engine
        if engine.catalogue is not None:
            user, item, label, categories, time, title = event
            listed, listed_title = self._listed(item)
            event = user, item, label, categories or listed, time, title or listed_title
        if self._batch is None:
            ledger = engine.ledger
            if engine.settings.awaits_labels or ledger.has_links or ledger.pool.kind.is_given:
                return False
            self._batch = _OpenBatch(engine)
        counted = self._batch.add(event)
        if not (counted and self._batch.left):
            self.close()
        return counted

    def segment_of(self, user: str) -> int | None:
        if self._batch is None:
            return self._engine.segment_of(user)
        return self._batch.segment_of(user)

    def close(self) -> None:
        batch, self._batch = self._batch, None
        if batch is not None:
            batch.close()

    def _find_listed(self, item: str) -> tuple[tuple[str, ...], str | None]:
        catalogue = self._engine.catalogue
        assert catalogue is not None
        row = catalogue.find(strings([item]))
        titles = catalogue.titles_at(row)
        title = None if titles is None else titles[0].as_py()
        return tuple(catalogue.categories_at(row)[0].as_py()), title


class _OpenBatch:
    def __init__(self, engine: Engine) -> None:
        ledger = engine.ledger
        engine.changes.abandon()  # noting each event's rows would cost more than counting it
        self._engine, self._earlier = engine, engine.events
        self._until_tick = engine.schedule.until_tick(engine.settings, live=False)
        self.left = min(self._until_tick, _EVENTS)
        """How many more events it takes."""
        self._events, self._trace = Encoded.empty(_EVENTS, _OBSERVATIONS), Trace.of(_EVENTS)
        self._titles: list[str | None] = []
        self._last_user = ""
        self._labels = {name: number for number, name in enumerate(engine.labels)}
        self._categories = cache(partial(_category_ids, ledger))
        self._tables: list[Ids | Pairs] = [ledger.users, ledger.items, ledger.copies, ledger.keys]
        self._counts = np.array([len(table) for table in self._tables])
        self._room = np.zeros_like(self._counts)
        arguments = (
            ledger.users.reserved(_EVENTS, _TEXT),
            ledger.items.reserved(_EVENTS, _TEXT),
            ledger.copies.reserved(_OBSERVATIONS),
            ledger.keys.reserved(_OBSERVATIONS, searched=engine.settings.repeats != "all"),
            self._counts,
            self._room,
            self._events,
        )
        encode = _entry_point(_encode, *arguments, b"", 0, 0, 0, np.zeros(0, np.int32), 0)
        self._encode = partial(encode, *arguments)
        self._count_span = _entry_point(count_span, *self._arguments(), Span(0, 0, 0))
        self._bind()

    def add(self, event: Values) -> bool:
        """Count an event, unless it has a label or category that is new, or does not fit."""
        user, item, label, categories, time, title = event
        label_id, category_ids = self._labels.get(label), self._categories(categories)
        if label_id is None or category_ids is None:
            return False
        at, name = len(self._titles), user.encode()
        status = self._encode(name + item.encode(), len(name), label_id, time, category_ids, at)
        if status == _FULL:
            return False
        span = Span(at, at + 1, self._earlier)
        if status == _NEEDS_ROOM or self._count(span) == at:
            engine = self._engine
            self._commit_ids()
            ingest(engine.ledger, engine.assigner, self._events, span, self._trace, engine.lock)
            self._bind()
        self._titles.append(title)
        self._last_user, self.left = user, self.left - 1
        return True

    def segment_of(self, user: str) -> int | None:
        assigner = self._engine.assigner
        if user != self._last_user or assigner is None:
            return self._engine.segment_of(user)
        return assigner.segment.item(self._events.user.item(len(self._titles) - 1))

    def close(self) -> None:
        engine, events, taken = self._engine, self._events, len(self._titles)
        self._commit_ids()
        if any(self._titles):
            engine.ledger.titles.vote(events.item[:taken], strings(self._titles))
        engine.counted(events.user[:taken], events.time[:taken], None, self._trace.surprise[:taken])
        if taken == self._until_tick:
            engine.tick(live=False)

    def _arguments(self) -> tuple[Any, ...]:
        engine = self._engine
        return kernel_arguments(engine.ledger, engine.assigner, self._events, self._trace)

    def _bind(self) -> None:
        """Take up the engine's arrays, which growing replaces."""
        ledger, assigner = self._engine.ledger, self._engine.assigner
        users = len(ledger.cells.size)
        if assigner is not None:
            users = min(users, len(assigner.segment))
        # A model of choices has to look each new item up.
        items = len(ledger.items) if assigner and assigner.model.choices else 2**31
        self._room[:] = users, items, len(ledger.pool.by_copy), len(ledger.observations.mark)
        self._count = partial(self._count_span, *self._arguments())

    def _commit_ids(self) -> None:
        for table, count in zip(self._tables, self._counts.tolist(), strict=True):
            table.count = count
        self._engine.make_room()


def _category_ids(ledger: Ledger, names: tuple[str, ...]) -> Int32s | None:
    ids = ledger.categories.find(strings(names or [NO_CATEGORY]))
    return ids if ids.min() >= 0 else None


def _entry_point(compiled: Any, *examples: Any) -> Callable[..., int]:
    """A kernel's compiled code for arguments of exactly these examples' types.

    An ordinary call finds that code by the types of some seventy arrays, which takes longer than
    an event does.
    """
    code: Callable[..., int] = compiled.compile(tuple(map(compiled.typeof_pyval, examples)))
    return code


@kernel
def _encode(
    users: IdTable,
    items: IdTable,
    copies: PairTable,
    keys: PairTable,
    counts: Int64s,
    room: Int64s,
    events: Encoded,
    text: Any,
    split: int,
    label: int,
    time: int,
    categories: Int32s,
    at: int,
) -> int:
    """Write one event to ``events``. ``text`` is its user's id, and from ``split`` its item's."""
    first = events.bounds[at]
    if (
        first + len(categories) > len(events.row)
        or users.bounds[counts[_USERS]] + len(text) > len(users.text)
        or items.bounds[counts[_ITEMS]] + len(text) > len(items.text)
    ):
        return _FULL
    user, counts[_USERS] = intern_one(users, counts[_USERS], text, 0, split)
    item, counts[_ITEMS] = intern_one(items, counts[_ITEMS], text, split, len(text))
    events.user[at], events.item[at], events.label[at], events.time[at] = user, item, label, time
    events.bounds[at + 1] = first + len(categories)
    for offset, category in enumerate(categories):
        copy, counts[_COPIES] = intern_pair(copies, counts[_COPIES], item, category)
        row, counts[_ROWS] = intern_pair(keys, counts[_ROWS], user, copy)
        events.category[first + offset], events.copy[first + offset] = category, copy
        events.row[first + offset] = row
    for table in range(len(counts)):
        if counts[table] > room[table]:
            return _NEEDS_ROOM
    return _READY
