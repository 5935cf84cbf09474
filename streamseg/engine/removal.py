"""How observations leave an engine: by erasure, by the window, or with a visitor who logs in."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from streamseg.columnar.arrays import Bools, Int32s, Int64s
from streamseg.columnar.slices import Slices
from streamseg.engine.answers import segments_of
from streamseg.engine.ingest import place_again
from streamseg.engine.records import Cause
from streamseg.engine.schedule import MAX_TICK
from streamseg.engine.snapshots import indexing, restarting
from streamseg.events.batch import NO_TIME
from streamseg.settings import MAX_CATEGORIES
from streamseg.state.clock import Clock, microseconds
from streamseg.state.ledger import Ledger
from streamseg.state.observations import ABSENT
from streamseg_connectors.buffers import strings

if TYPE_CHECKING:
    from streamseg.engine.engine import Engine

_GAPS = 1 / 8
"""The share of rows that may be empty. Compacting rewrites them all, so it waits for so many."""
_NEWEST = 1 << 14
"""The last rows, from which ``Clock.oldest_deciding`` is found. If they have too few users, all
observations are consulted, which takes several times as long."""
_SCANNED = 1 << 20
"""Rows that one slice looks through, in a few milliseconds."""


def forget(engine: "Engine", users: Sequence[str]) -> int:
    ledger = engine.ledger
    found = np.unique(ledger.find(strings(users)))
    found, before = found[found >= 0], ledger.user_count
    _withdraw(engine, np.sort(ledger.rows_of(found)).astype(np.int64), "forgotten")
    with engine.lock:
        ledger.unlink(found)
    ledger.has_gaps |= bool(len(found))  # one who has only logged in has an id, though no rows
    # One who has left the window is unknown here, but may still be in a checkpoint.
    engine.changes.forgotten |= bool(len(found) or engine.settings.window)
    return before - ledger.user_count


@restarting
def sweeping(engine: "Engine") -> Slices[None]:
    """Drop what has left the window, and free memory once that is worth it."""
    ledger = engine.ledger
    if engine.settings.window:
        yield from _expiring(engine, microseconds(engine.settings.window))
    observations, (categories, labels) = ledger.observation_count(), ledger.in_use()
    crowded = len(categories) > MAX_CATEGORIES // 2 and not categories.all()
    if observations < (1 - _GAPS) * len(ledger.keys) or crowded or not labels.all():
        ledger.has_gaps = True
        engine.compact()
    engine.schedule.swept(observations)


def merge(engine: "Engine", device: int, customer: int) -> None:
    """Move a visitor's history to the customer they have turned out to be."""
    if engine.ledger.cells.size[device]:
        rows, targets = engine.ledger.transfer(device, customer)
        engine.touch(np.concatenate([rows, targets]))
        with _changing(engine, np.array([device, customer], np.int32), "merged"):
            engine.ledger.merge(rows, targets)


def _expiring(engine: "Engine", window: int) -> Slices[None]:
    ledger = engine.ledger
    cutoff, found = _cutoff(ledger, engine.clock, window), [np.zeros(0, np.int64)]

    def expired(rows: slice | Int64s) -> Bools:
        times, is_present = ledger.observations.time[rows], ledger.observations.mark[rows] != ABSENT
        result: Bools = (times < cutoff) & (times != NO_TIME) & is_present
        return result

    for start in range(0, len(ledger.keys), _SCANNED):
        yield
        found.append(start + np.flatnonzero(expired(slice(start, start + _SCANNED))))
    rows = np.concatenate(found)
    if len(rows) and engine.model and engine.model.choices:
        yield from indexing(ledger)
    for start in range(0, len(rows), MAX_TICK):
        yield
        some = rows[start : start + MAX_TICK]
        _withdraw(engine, some[expired(some)], "expired")  # an event may have renewed one since
    if ledger.has_links:  # a login may have moved some to other rows
        _withdraw(engine, np.flatnonzero(expired(slice(len(ledger.keys)))), "expired")


def _cutoff(ledger: Ledger, clock: Clock, window: int) -> int:
    def users_and_times(rows: Int64s) -> tuple[Int32s, Int64s]:
        rows = rows[ledger.observations.mark[rows] != ABSENT]
        return ledger.keys.rows[rows, 0], ledger.observations.time[rows]

    stored = len(ledger.keys)
    oldest = clock.oldest_deciding(*users_and_times(np.arange(max(stored - _NEWEST, 0), stored)))
    deciding = np.flatnonzero(ledger.observations.time[:stored] >= oldest)
    return clock.cutoff(*users_and_times(deciding), window)


def _withdraw(engine: "Engine", rows: Int64s, cause: Cause) -> None:
    ledger, everyone = engine.ledger, [np.zeros(0, np.int32)]
    for start in range(0, len(rows), MAX_TICK):
        some = rows[start : start + MAX_TICK]
        everyone.append(np.unique(ledger.keys.rows[some, 0]))
        engine.touch(some)
        with _changing(engine, everyone[-1], cause):
            ledger.withdraw(some)
            if engine.assigner is not None:  # their users' positions cannot be taken out alone
                engine.assigner.unlearn(ledger.copies.rows[ledger.keys.rows[some, 1], 0])
    users = np.concatenate(everyone)
    if ledger.has_links and len(gone := users[ledger.cells.size[users] == 0]):
        with engine.lock:
            ledger.unlink(gone)


@contextmanager
def _changing(engine: "Engine", users: Int32s, cause: Cause) -> Iterator[None]:
    """Hold the lock while these users' observations change, and then place them again."""
    ledger, assigner = engine.ledger, engine.assigner
    old = segments_of(assigner, users)
    with engine.lock:
        yield
        gone = ledger.cells.size[users] == 0
        if assigner is not None:
            assigner.remove(users[gone])
            place_again(ledger, assigner, users[~gone])
    engine.announce(users[gone], old[gone], cause)
    engine.announce(users[~gone], old[~gone], "user")
