"""Events in; counts, segments and lookups out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Float32s, Int16s, Int32s, Int64s
from streamseg.columnar.jit import kernel_lock
from streamseg.columnar.memory import release_memory
from streamseg.columnar.slices import Slices, finish
from streamseg.columnar.threads import side_by_side
from streamseg.engine import answers, checkpoints, removal, snapshots
from streamseg.engine.drift import Drift
from streamseg.engine.ingest import Span, Trace, ingest
from streamseg.engine.records import Cause, Lookup, Moves, Revision
from streamseg.engine.schedule import MAX_TICK, Schedule
from streamseg.engine.statistics import SegmentStatistics
from streamseg.events.batch import Batch
from streamseg.events.catalogue import Catalogue, categorize
from streamseg.model.fitting.fit import fit
from streamseg.model.model import Model
from streamseg.model.online.assigner import Assigner
from streamseg.model.pools.cells import Kept
from streamseg.model.sample import SAMPLE_USERS, UNASSIGNED, Sample
from streamseg.settings import Settings
from streamseg.state import packing
from streamseg.state.clock import Clock
from streamseg.state.ledger import Encoded, Ledger, Login
from streamseg.storage.bundle import Bundle
from streamseg.storage.changes import Changes
from streamseg_connectors.buffers import from_numpy

_HISTORY = 200
"""Revisions that are kept, which is as many as the dashboard's chart can show."""
_RELEASE_EVERY = 128 * MAX_TICK
"""Events between two returns of freed memory to the system, each of which takes milliseconds."""


class Engine:
    """One ledger and the model at work on it.

    One thread, the writer, calls whatever changes it. ``lookup``, ``lookups``, ``members``,
    ``segment_of`` and ``statistics`` may be called from any thread. They wait for a few thousand
    events at most: longer work is done on the side, and only swapped in under the lock.
    """

    def __init__(self, settings: Settings, catalogue: Catalogue | None = None) -> None:
        self.settings = settings
        self.catalogue = catalogue
        self.inputs: dict[str, Any] = {}
        """How far each input has been read. The caller keeps it, and checkpoints carry it."""
        self.history: list[Revision] = []
        self.on_moves: Callable[[Moves], None] | None = None
        self.on_revision: Callable[[Revision], None] | None = None
        self.on_freed: Callable[[set[str], set[str]], None] | None = None
        """Gets the labels and the categories that nothing uses any more, and that are now free."""
        self.watchers: list[Callable[[Int32s], None]] = []
        """Each gets the users whose observations are about to change."""
        self.is_live = False
        """Whether a service feeds it, through ``ingest``."""
        self.passes = 0
        """How many of a snapshot's passes are under way."""
        self.ledger = Ledger(settings)
        self.assigner: Assigner | None = None
        self.schedule, self.clock, self.drift = Schedule(), Clock(), Drift()
        self.lock = kernel_lock()

    @property
    def changes(self) -> Changes:
        return self.ledger.changes

    @property
    def events(self) -> int:
        return self.schedule.events

    @property
    def model(self) -> Model | None:
        return None if self.assigner is None else self.assigner.model

    @property
    def version(self) -> int:
        """The model's version, or 0 before the first."""
        return 0 if self.assigner is None else self.assigner.model.version

    @property
    def categories(self) -> list[str]:
        return self.ledger.categories.known

    @property
    def labels(self) -> list[str]:
        return self.ledger.labels.known

    # Events

    def learn(self, batch: Batch) -> Int16s:
        """Take in events, with snapshots as scheduled. Returns the segment held before each."""
        return self._take_in(batch, live=False)

    def ingest(self, batch: Batch) -> Int16s:
        """As ``learn``, but snapshots are left to the caller: see ``snapshot_due``."""
        self.is_live = True
        return self._take_in(batch, live=True)

    def forget(self, users: Sequence[str]) -> int:
        """Remove users, their devices and their share of the pool. Returns how many were known."""
        return removal.forget(self, users)

    def sweep(self) -> None:
        """Drop what has left the window, and free memory once that is worth it."""
        finish(removal.sweeping(self))

    def _take_in(self, batch: Batch, *, live: bool) -> Int16s:
        if len(batch) and self.settings.awaits_labels:
            self.settings = self.settings.settled(labelled=batch.labelled)
            self.ledger.settle(self.settings)
        batch = categorize(batch, self.catalogue)
        before = np.empty(len(batch), np.int16)
        start, schedule, encoded = 0, self.schedule, None
        while start < len(batch) or (start == 0 and batch.links):
            tick = start + schedule.until_tick(self.settings, live=live)
            stop = min(tick, len(batch))
            part = batch.slice(start, stop)
            if encoded is None:
                encoded = self.ledger.encode(part)
                self.make_room()
            count = partial(self._count, *encoded, part.received)
            if stop < len(batch) and not live and self._can_look_ahead():
                encode = partial(self.ledger.encode, batch.slice(stop, stop + MAX_TICK))
                try:  # counting reads no id table, so a second core can fill those meanwhile
                    before[start:stop], encoded = side_by_side(count, encode)
                finally:
                    self.make_room()
            else:
                before[start:stop], encoded = count(), None
            start = stop
            if stop < tick:
                break
            ledger = self.ledger
            self.tick(live=live)
            if self.ledger is not ledger:  # it was compacted, so the ids given ahead are void
                encoded = None
        return before

    def tick(self, *, live: bool) -> None:
        """Do what the schedule asks for, once it has had the events of its ``until_tick``."""
        if not live and self.schedule.due_in_log(self.settings, self.clock, self.drift.detected()):
            self._refit(finish(self._sampling(SAMPLE_USERS, at_once=True)))
        elif self.settings.window and self.events >= self.schedule.next_sweep and not self.passes:
            self.sweep()

    def _can_look_ahead(self) -> bool:
        """Whether the next tick's length is known, and ids given now are likely to last."""
        renumbers = self.settings.window or self.ledger.has_gaps or self.settings.anonymous_col
        return self.schedule.is_steady(self.settings) and not renumbers and not self.on_moves

    def make_room(self) -> None:
        """Copying large arrays needs no lock. New categories and labels change shapes, and do."""
        self.ledger.grow()
        if self.assigner is not None:
            self.assigner.reserve(len(self.ledger.users), (), ())
            self.assigner.find_items(self.ledger.items)
        with self.lock:
            self.ledger.make_room()
            if self.assigner is not None:
                self.assigner.reserve(len(self.ledger.users), self.categories, self.labels)

    def _count(self, events: Encoded, logins: list[Login], received: Int64s | None) -> Int16s:
        trace, start = Trace.of(len(events.user)), 0
        for position, device, customer in logins:
            self._count_span(events, Span(start, position, self.events), trace)
            removal.merge(self, device, customer)
            start = position
        self._count_span(events, Span(start, len(events.user), self.events), trace)
        self.counted(events.user, events.time, received, trace.surprise)
        return trace.segment

    def counted(
        self, users: Int32s, times: Int64s, received: Int64s | None, surprise: Float32s
    ) -> None:
        """Tell the schedule, the clock and the drift detector of events that were counted."""
        self.schedule.events += len(users)
        if self.events % _RELEASE_EVERY < len(users):
            release_memory()
        self.clock.observe(users, times, received)
        if self.assigner is not None and self.settings.snapshot_every is not None:
            self.drift.observe(surprise)

    def _count_span(self, events: Encoded, span: Span, trace: Trace) -> None:
        start, stop, _ = span
        if start == stop:
            return
        self.touch(events.row[events.bounds[start] : events.bounds[stop]])
        if self.changes.tracking and self.assigner and self.assigner.may_rescale(stop - start):
            self.changes.touch(users=np.arange(len(self.ledger.users)))
        ingest(self.ledger, self.assigner, events, span, trace, self.lock)
        if self.assigner is not None and self.on_moves:
            users, first = np.unique(events.user[start:stop], return_index=True)
            self.announce(users, trace.segment[start + first], "user")

    def touch(self, rows: Int32s | Int64s) -> None:
        """Call this before these observations change."""
        for watcher in self.watchers:
            watcher(self.ledger.keys.rows[rows, 0])
        self.ledger.touch(rows)

    def compact(self) -> None:
        """Free the memory and the ids of all that is gone, which renumbers what is left."""
        if self.ledger.has_gaps:
            labels, categories = set(self.labels), set(self.categories)
            self.keep(*packing.select(self.ledger, self.ledger.present_users()), self.assigner)
            if self.on_freed:
                self.on_freed(labels - set(self.labels), categories - set(self.categories))

    def keep(self, ledger: Ledger, kept: Kept, assigner: Assigner | None) -> None:
        """Go on with a selection from a ledger, and with what is left of that ledger's assigner."""
        assigner = assigner and assigner.select(kept, ledger.categories.known, ledger.labels.known)
        self.clock.renumber(kept.users)
        ledger.changes = self.changes
        with self.lock:
            self.ledger, self.assigner = ledger, assigner

    def copy_observations(self, source: "Engine") -> None:
        """Enter another engine's observations, each with its events. Nobody is placed."""
        ledger, present = self.ledger, source.ledger.present_rows()
        for start in range(0, len(present), MAX_TICK):
            rows = present[start : start + MAX_TICK]
            entered, _ = ledger.encode(source.ledger.events_of(rows))
            self.make_room()
            ingest(ledger, None, entered, Span(0, len(rows), 0), Trace.of(len(rows)), self.lock)
            events = source.ledger.observations.events[rows]
            ledger.observations.events[entered.row] = events
            np.add.at(ledger.accumulators.events, entered.user, events.astype(np.int64) - 1)

    def announce(self, users: Int32s, old: Int16s, cause: Cause) -> None:
        """Tell ``on_moves`` of those of ``users`` who no longer hold their ``old`` segments."""
        if self.on_moves and self.assigner is not None:
            new = self.assigner.segment[users]
            if (moved := old != new).any():
                names = self.ledger.users.names_of(users[moved])
                self.on_moves(Moves(names, old[moved], new[moved], cause, self.version))

    # Snapshots

    def snapshot(self, *, fresh: bool = False) -> None:
        """Rescore everyone, fit a model and adopt it. With no users, the model stays as it is.

        A ``fresh`` model owes nothing to the earlier ones, so the events' order leaves no trace.
        """
        self._refit(self.sample(), fresh=fresh)

    def snapshot_due(self, seconds_since_last: float) -> bool:
        return self.schedule.due_live(self.settings, seconds_since_last, self.drift.detected())

    def sample(self, most: int = SAMPLE_USERS) -> Sample:
        return finish(self.sampling(most, at_once=not self.is_live))

    def rescore(self) -> None:
        """Make every score exact under the current pool."""
        finish(snapshots.rescoring(self, np.zeros(0, np.int32), at_once=not self.is_live))

    def adopt(self, model: Model) -> None:
        finish(self.adopting(model))

    def sampling(self, most: int = SAMPLE_USERS, *, at_once: bool = False) -> Slices[Sample]:
        """A snapshot's first step: make the scores exact, and copy out what ``fit`` needs."""
        sample = yield from self._sampling(most, at_once=at_once)
        self.clock.warn()
        return sample

    def adopting(self, model: Model, *, fresh: bool = False) -> Slices[None]:
        """A snapshot's last step: place everyone under a model, then swap it in."""
        assigner = yield from snapshots.assigning(self, model)
        assigner.take_over(self.assigner)
        users, old, moves = snapshots.moved(self.assigner, assigner, len(self.ledger.users))
        moves = [] if fresh else moves
        revision = Revision(model.version, self.events, assigner.sizes(), moves)
        history = [revision] if fresh else [*self.history, revision][-_HISTORY:]
        with self.lock:
            self.assigner, self.history = assigner, history
        self.drift.restart()
        self.announce(users, old, "model")
        if self.on_revision:
            self.on_revision(revision)

    def _sampling(self, most: int, *, at_once: bool) -> Slices[Sample]:
        events = self.events
        yield from removal.sweeping(self)
        self.schedule.snapshot_taken(events, self.ledger.observation_count(), self.clock)
        self.drift.restart()
        return (yield from snapshots.sampling(self, most, at_once=at_once))

    def _refit(self, sample: Sample, *, fresh: bool = False) -> None:
        if len(sample.keys):
            model = fit(sample, self.settings, None if fresh else self.model)
            finish(self.adopting(replace(model, version=self.version + 1), fresh=fresh))

    # Answers

    def lookup(self, user: str) -> Lookup | None:
        with self.lock:
            return answers.lookup(self.ledger, self.assigner, user)

    def lookups(self, users: Sequence[str]) -> tuple[int, list[Lookup | None]]:
        """The model's version, and several lookups under it."""
        with self.lock:
            return self.version, [
                answers.lookup(self.ledger, self.assigner, user) for user in users
            ]

    def members(self, segment: int) -> tuple[int, pa.Array] | None:
        """The model's version and the users in a segment, or None if there is no such segment."""
        with self.lock:
            if self.assigner is None or segment not in self.assigner.sizes():
                return None
            version, names = self.version, self.ledger.users.names()
            users = np.flatnonzero(self.assigner.segment[: len(names)] == segment)
        return version, names.take(from_numpy(users))

    def segment_of(self, user: str) -> int | None:
        with self.lock:
            number = answers.find_user(self.ledger, user)
            return (
                None if number < 0 or self.assigner is None else self.assigner.segment.item(number)
            )

    def segments_of(self, users: pa.Array) -> Int16s:
        """Each user's segment, or -1 for one who is unknown or has none. For the writer."""
        found = self.ledger.find(users)
        segments = np.full(len(found), UNASSIGNED, np.int16)
        segments[found >= 0] = answers.segments_of(self.assigner, found[found >= 0])
        return segments

    def statistics(self, *, brief: bool = False) -> SegmentStatistics:
        """``brief`` ones lack the figures that take a pass over all users."""
        with self.lock:
            assigner, users = self.assigner, self.ledger.user_count
            sizes, credited = (
                (assigner.sizes(), assigner.credited()) if assigner else ({}, np.zeros((0, 0, 0)))
            )
            counted = SegmentStatistics(
                self.events, users, sizes, self.model, credited, self.history
            )
            cells, events = self.ledger.cells, self.ledger.accumulators.events
        return counted if brief else counted.with_members(assigner, cells, events)

    def item_count(self) -> int:
        self.compact()
        return len(self.ledger.items)

    def category_count(self) -> int:
        return int(np.count_nonzero(self.ledger.pool.by_category.any(axis=1)))

    def users_table(self) -> pa.Table:
        return answers.users_table(self.ledger, self.assigner)

    def scores_tables(self) -> Iterator[pa.Table]:
        return answers.scores_tables(self.ledger)

    # Checkpoints

    def dump(self) -> Bundle:
        """A copy of the whole state, with no trace of forgotten users. See ``take_checkpoint``."""
        self.compact()
        return checkpoints.freeze(self).copy()

    @classmethod
    def restore(
        cls, bundle: Bundle, settings: Settings | None = None, catalogue: Catalogue | None = None
    ) -> Self:
        """An engine that takes a dump over, with its saved settings and catalogue by default."""
        engine = cls(settings or Settings.parse(bundle.meta["settings"]), catalogue)
        checkpoints.restore_into(engine, bundle)
        return engine
