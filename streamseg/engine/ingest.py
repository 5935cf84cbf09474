"""The hot loop: each event is counted, and its user placed, before the next is looked at."""

from functools import cache
from threading import RLock
from typing import NamedTuple

import numpy as np

from streamseg.columnar.arrays import Float32s, Int16s, Int32s
from streamseg.columnar.intrinsics import prefetch
from streamseg.columnar.jit import inlined, kernel
from streamseg.columnar.slots import AHEAD
from streamseg.model.online.assigner import Assigner, idle_arrays
from streamseg.model.online.placement import AssignerArrays, choose, credit, place, warm
from streamseg.model.pools.features import NLL
from streamseg.model.sample import UNASSIGNED
from streamseg.state.accumulators import has_room, with_more_rows
from streamseg.state.ledger import Encoded, Ledger
from streamseg.state.observations import Entry, StateArrays, enter, prevails

_idle_arrays = cache(idle_arrays)


class Trace(NamedTuple):
    """What the model made of each event before it learned from it."""

    segment: Int16s
    surprise: Float32s

    @classmethod
    def of(cls, events: int) -> "Trace":
        return cls(np.full(events, UNASSIGNED, np.int16), np.zeros(events, np.float32))


class Span(NamedTuple):
    """Some events of a batch, before which the engine had counted ``earlier`` events."""

    start: int
    stop: int
    earlier: int


def ingest(
    ledger: Ledger,
    assigner: Assigner | None,
    events: Encoded,
    span: Span,
    trace: Trace,
    lock: RLock,
) -> None:
    """Count some of the events under the lock, which is let go while the cells grow."""
    while True:
        with lock:
            done = count_span(*kernel_arguments(ledger, assigner, events, trace), span)
        if done == span.stop:
            return
        span = span._replace(start=done)
        ledger.accumulators = with_more_rows(ledger.accumulators)


def kernel_arguments(
    ledger: Ledger, assigner: Assigner | None, events: Encoded, trace: Trace
) -> tuple[StateArrays, AssignerArrays, bool, Encoded, Trace]:
    arrays = _idle_arrays() if assigner is None else assigner.arrays
    return ledger.arrays(), arrays, assigner is not None, events, trace


def place_again(ledger: Ledger, assigner: Assigner, users: Int32s) -> None:
    """Place users from all their observations, which have changed or are new to the model."""
    assigner.find_items(ledger.items)
    assigner.refresh(ledger.cells, users, ledger.choices(users) if assigner.model.choices else None)


@kernel
def count_span(
    state: StateArrays,
    assigner: AssignerArrays,
    has_model: bool,
    events: Encoded,
    trace: Trace,
    span: Span,
) -> int:
    """Returns where it stopped, which is early if the cells need room."""
    observations = state.observations
    for event in range(span.start, span.stop):
        if event + 2 * AHEAD < len(events.user):
            _fetch_ahead(state, events, event)
            warm(assigner, events.user[event + 2 * AHEAD], events.item[event + 2 * AHEAD])
        user, label, time = events.user[event], events.label[event], events.time[event]
        first, stop = events.bounds[event], events.bounds[event + 1]
        if not has_room(state.accumulators, user, stop - first):
            return event
        state.accumulators.events[user] += 1
        # An event is one choice, which its first observation stands for.
        row = events.row[first]
        chosen = observations.mark[row] - 1 if observations.events[row] else -1
        observations.events[row] += 1
        surprise, so_far = 0.0, state.accumulators.events[user]
        for at in range(first, stop):
            entry = Entry(events.row[at], user, events.category[at], events.copy[at])
            if not prevails(state, entry.row, label, time):
                continue
            is_news = observations.mark[entry.row] != label + 1
            enter(state, entry, label, time, events.given, event)
            if observations.arrival.shape[1]:
                observations.arrival[entry.row, 0] = span.earlier + event
            if has_model and is_news:
                of_label = credit(assigner, user, entry.category, label, so_far)
                surprise += of_label if state.pool.kind.predicts_labels else state.terms[NLL]
        if has_model:
            trace.segment[event] = assigner.segment[user]
            trace.surprise[event] = surprise / (stop - first)
            item, category = events.item[event], events.category[first]
            choose(assigner, user, item, category, chosen, observations.mark[row] - 1)
            place(assigner, state.accumulators.cells, user)
    return span.stop


@inlined
def _fetch_ahead(state: StateArrays, events: Encoded, event: int) -> None:
    """Start loading what later events will touch: where a user's cells are, then the cells."""
    cells, far = state.accumulators.cells, event + 2 * AHEAD
    prefetch(cells.start, events.user[far])
    prefetch(cells.size, events.user[far])
    prefetch(state.accumulators.room, events.user[far])
    prefetch(state.accumulators.events, events.user[far])
    prefetch(state.pool.by_copy, events.copy[events.bounds[far]])
    row = events.row[events.bounds[far]]
    prefetch(state.observations.mark, row)
    prefetch(state.observations.time, row)
    prefetch(state.observations.events, row)
    cell = cells.start[events.user[event + AHEAD]]
    for row in (cell, cell + cells.size[events.user[event + AHEAD]]):  # they may span two lines
        prefetch(cells.category, row)
        prefetch(cells.counts, row)
        prefetch(cells.sums, row)
