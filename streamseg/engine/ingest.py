"""The hot loop: each event is counted, and its user placed, before the next is looked at."""

from threading import Lock
from typing import NamedTuple

import numpy as np

from streamseg.columnar.arrays import Float32s, Int16s
from streamseg.columnar.jit import inlined, kernel, prefetch
from streamseg.columnar.slots import AHEAD
from streamseg.model.cells import NLL
from streamseg.model.live import Live, idle_arrays
from streamseg.model.online import LiveArrays, credit, place, warm
from streamseg.model.pool import CHOICE
from streamseg.model.sample import UNASSIGNED
from streamseg.state.accumulators import has_room, with_more_rows
from streamseg.state.ledger import Encoded, Ledger
from streamseg.state.observations import Books, Entry, enter, prevails


class Trace(NamedTuple):
    """What the model made of each event before it learned from it."""

    segment: Int16s
    surprise: Float32s


def ingest(ledger: Ledger, live: Live | None, events: Encoded, lock: Lock) -> Trace:
    """Count the events under the lock, which is let go while the cells grow."""
    count = len(events.user)
    trace = Trace(np.full(count, UNASSIGNED, np.int16), np.zeros(count, np.float32))
    arrays = idle_arrays() if live is None else live.arrays
    done = 0
    while True:
        with lock:
            done = _ingest(ledger.books(), arrays, live is not None, events, done, trace)
        if done == count:
            return trace
        ledger.accumulators = with_more_rows(ledger.accumulators)


@kernel
def _ingest(
    books: Books, live: LiveArrays, has_model: bool, events: Encoded, start: int, trace: Trace
) -> int:
    """Take in the events from ``start`` on. Returns where it stopped, early if cells need room."""
    for event in range(start, len(events.user)):
        if event + 2 * AHEAD < len(events.user):
            _fetch_ahead(books, events, event)
            warm(live, events.user[event + 2 * AHEAD])
        user, label, time = events.user[event], events.label[event], events.time[event]
        first, stop = events.bounds[event], events.bounds[event + 1]
        if not has_room(books.accumulators, user, stop - first):
            return event
        books.accumulators.events[user] += 1
        books.observations.events[events.row[first]] += 1
        surprise = 0.0
        for at in range(first, stop):
            entry = Entry(events.row[at], user, events.category[at], events.copy[at])
            if not prevails(books, entry.row, label, time):
                continue
            is_news = books.observations.mark[entry.row] != label + 1
            enter(books, entry, label, time)
            if has_model and is_news:
                of_label = credit(live, user, entry.category, label)
                surprise += books.verdict[NLL] if books.pool.kind == CHOICE else of_label
        if has_model:
            trace.segment[event] = live.segment[user]
            trace.surprise[event] = surprise / (stop - first)
            place(live, books.accumulators.cells, user)
    return len(events.user)


@inlined
def _fetch_ahead(books: Books, events: Encoded, event: int) -> None:
    """Start loading what later events will touch: where a user's cells are, then the cells."""
    cells, far = books.accumulators.cells, event + 2 * AHEAD
    prefetch(cells.start, events.user[far])
    prefetch(cells.size, events.user[far])
    prefetch(books.accumulators.room, events.user[far])
    prefetch(books.accumulators.events, events.user[far])
    prefetch(books.pool.by_copy, events.copy[events.bounds[far]])
    row = events.row[events.bounds[far]]
    prefetch(books.observations.mark, row)
    prefetch(books.observations.time, row)
    prefetch(books.observations.events, row)
    cell = cells.start[events.user[event + AHEAD]]
    for row in (cell, cell + cells.size[events.user[event + AHEAD]]):  # they may span two lines
        prefetch(cells.category, row)
        prefetch(cells.counts, row)
        prefetch(cells.sums, row)
