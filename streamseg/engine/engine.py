"""Events in; counts, segments and lookups out."""

import threading
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Floats, Int16s, Int32s, Int64s, prefixed, under
from streamseg.columnar.memory import release_memory
from streamseg.columnar.threads import side_by_side
from streamseg.engine import answers
from streamseg.engine.drift import Drift
from streamseg.engine.ingest import ingest
from streamseg.engine.records import Cause, Lookup, Moves, Revision
from streamseg.engine.saving import dump_catalogue, load_catalogue, load_revision
from streamseg.engine.schedule import MAX_TICK, Schedule
from streamseg.engine.statistics import SegmentStatistics, count_moves
from streamseg.events.batch import NO_TIME, Batch
from streamseg.events.catalogue import Catalogue, categorize
from streamseg.model.fitting.fit import fit
from streamseg.model.model import Model
from streamseg.model.online.assigner import Assigner
from streamseg.model.sample import SAMPLE_USERS, Sample
from streamseg.settings import Settings
from streamseg.state import packing, sampling
from streamseg.state.clock import Clock, microseconds
from streamseg.state.ledger import Encoded, Ledger
from streamseg.state.rescoring import rescore
from streamseg.storage.bundle import Bundle
from streamseg_connectors.buffers import from_numpy, strings

_HISTORY = 200
_RELEASE_EVERY = 128 * MAX_TICK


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
        self.ledger = Ledger(settings)
        self.assigner: Assigner | None = None
        self.schedule, self.clock, self._drift = Schedule(), Clock(), Drift()
        self.lock = threading.Lock()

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
        return self._take_in(batch, live=True)

    def forget(self, users: Sequence[str]) -> int:
        """Remove users and their share of the pool. Returns how many were known."""
        ledger = self.ledger
        found = ledger.users.find(strings(users))
        leaving = np.zeros(len(ledger.users), np.bool_)
        leaving[found[found >= 0]] = True
        if not leaving.any():
            return 0
        before = ledger.user_count
        present = ledger.observations.mark[: len(ledger.keys)] > 0
        self._withdraw(np.flatnonzero(leaving[ledger.keys.rows[:, 0]] & present), "forgotten")
        return before - ledger.user_count

    def _take_in(self, batch: Batch, *, live: bool) -> Int16s:
        batch = categorize(batch, self.catalogue)
        before = np.empty(len(batch), np.int16)
        start, schedule, encoded = 0, self.schedule, None
        while start < len(batch):
            tick = start + schedule.until_tick(self.settings, live=live)
            stop = min(tick, len(batch))
            if encoded is None:
                encoded = self.ledger.encode(batch.slice(start, stop))
                self._make_room()
            if stop < len(batch) and not live and self._can_look_ahead():
                following = batch.slice(stop, stop + MAX_TICK)
                before[start:stop], encoded = self._count_and_encode(encoded, following)
            else:
                before[start:stop], encoded = self._count(encoded), None
            start = stop
            if stop < tick:
                break
            if self.events % _RELEASE_EVERY == 0:
                release_memory()
            if not live and schedule.due_in_log(self.settings, self.clock, self._drift.detected):
                self.snapshot()
            elif self.settings.window and self.events >= schedule.next_sweep:
                self.sweep()
        return before

    def _can_look_ahead(self) -> bool:
        """Whether the next tick's length is known, and ids given now will still hold by then."""
        renumbers = self.settings.window or self.ledger.has_gaps
        return self.schedule.is_steady(self.settings) and not renumbers and not self.on_moves

    def _count_and_encode(self, events: Encoded, following: Batch) -> tuple[Int16s, Encoded]:
        """Counting reads no id table, so a second core can fill those meanwhile."""
        try:
            return side_by_side(lambda: self._count(events), lambda: self.ledger.encode(following))
        finally:
            self._make_room()

    def _make_room(self) -> None:
        """Copying large arrays needs no lock. New categories and labels change shapes, and do."""
        self.ledger.grow()
        if self.assigner is not None:
            self.assigner.reserve(len(self.ledger.users), (), ())
        with self.lock:
            self.ledger.make_room()
            if self.assigner is not None:
                self.assigner.reserve(len(self.ledger.users), self.categories, self.labels)

    def _count(self, events: Encoded) -> Int16s:
        assigner = self.assigner
        trace = ingest(self.ledger, assigner, events, self.lock)
        self.schedule.events += len(events.user)
        self.clock.observe(events.time)
        if assigner is not None and self.settings.snapshot_every is not None:
            self._drift.observe(trace.surprise)
        if assigner is not None and self.on_moves:
            users, first = np.unique(events.user, return_index=True)
            self._announce(users, trace.segment[first], "user")
        return trace.segment

    def sweep(self) -> None:
        """Drop what has left the window, and free the memory of all that is gone."""
        if self.settings.window:
            window, rows = microseconds(self.settings.window), self.ledger.present_rows()
            times = self.ledger.observations.time[rows]
            cutoff = max(self.clock.now(times, step=window) - window, NO_TIME)
            self._withdraw(rows[(times < cutoff) & (times != NO_TIME)], "expired")
        self._compact()
        self.schedule.swept(self.ledger.observation_count())

    def _withdraw(self, rows: Int64s, cause: Cause) -> None:
        ledger, assigner = self.ledger, self.assigner
        for start in range(0, len(rows), MAX_TICK):
            some = rows[start : start + MAX_TICK]
            users = np.unique(ledger.keys.rows[some, 0])
            old = answers.segments_of(assigner, users)
            with self.lock:
                ledger.withdraw(some)
                gone = ledger.cells.size[users] == 0
                if assigner is not None:
                    assigner.remove(users[gone])
                    assigner.refresh(ledger.cells, users[~gone])
            self._announce(users[gone], old[gone], cause)
            self._announce(users[~gone], old[~gone], "user")

    def _compact(self) -> None:
        if self.ledger.has_gaps:
            users = self.ledger.present_users()
            ledger, assigner = (
                packing.select(self.ledger, users),
                self.assigner and self.assigner.select(users),
            )
            with self.lock:
                self.ledger, self.assigner = ledger, assigner

    def _announce(self, users: Int32s, old: Int16s, cause: Cause) -> None:
        if self.on_moves and self.assigner is not None:
            new = self.assigner.segment[users]
            if (moved := old != new).any():
                names = self.ledger.users.names_of(users[moved])
                self.on_moves(Moves(names, old[moved], new[moved], cause, self.version))

    # Snapshots

    def snapshot(self) -> None:
        """Rescore everyone, fit a model and adopt it. With no users, the model stays as it is."""
        sample = self.sample()
        if len(sample.keys):
            self.adopt(fit(sample, self.settings, self.model))

    def snapshot_due(self, seconds_since_last: float) -> bool:
        return self.schedule.due_live(self.settings, seconds_since_last, self._drift.detected)

    def sample(self, most: int = SAMPLE_USERS) -> Sample:
        """A snapshot's first step: make the scores exact, and copy out what ``fit`` needs."""
        self.sweep()
        ledger = self.ledger
        users, keys = sampling.choose_users(ledger, most)
        noise = self.rescore(users)
        self.schedule.snapshot_taken(ledger.observation_count(), self.clock)
        self._drift.restart()
        return sampling.draw(ledger, users, keys, answers.segments_of(self.assigner, users), noise)

    def rescore(self, sampled: Int32s | None = None) -> Floats:
        """Make every score exact under the current pool. Returns the sampled users' noise."""
        ledger = self.ledger
        sums, noise = rescore(ledger, np.zeros(0, np.int32) if sampled is None else sampled)
        accumulators = ledger.accumulators._replace(cells=ledger.cells._replace(sums=sums))
        with self.lock:
            ledger.accumulators = accumulators
        return noise

    def adopt(self, model: Model) -> None:
        """A snapshot's last step: place everyone under a model, then swap it in."""
        ledger, users = self.ledger, self.ledger.present_users()
        assigner = Assigner(
            model, self.categories, self.labels, ledger.cells, len(ledger.users), self.assigner
        )
        old = answers.segments_of(self.assigner, users)
        moves = count_moves(old, assigner.segment[users])
        revision = Revision(model.version, self.events, assigner.sizes(), moves)
        with self.lock:
            self.assigner, self.history = assigner, [*self.history, revision][-_HISTORY:]
        self._drift.restart()
        self._announce(users, old, "model")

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

    def statistics(self) -> SegmentStatistics:
        with self.lock:
            assigner, users = self.assigner, self.ledger.user_count
            sizes, credited = (
                (assigner.sizes(), assigner.credited()) if assigner else ({}, np.zeros((0, 0, 0)))
            )
            return SegmentStatistics(self.events, users, sizes, self.model, credited, self.history)

    def item_count(self) -> int:
        self._compact()
        return len(self.ledger.items)

    def category_count(self) -> int:
        return int(np.count_nonzero(self.ledger.pool.by_category.any(axis=1)))

    def users_table(self) -> pa.Table:
        return answers.users_table(self.ledger, self.assigner)

    def scores_tables(self) -> Iterator[pa.Table]:
        return answers.scores_tables(self.ledger)

    # Checkpoints

    def dump(self) -> Bundle:
        """The whole state, with no trace of forgotten users. Later events do not change it."""
        self._compact()
        meta = {
            "settings": self.settings.saved(),
            "inputs": deepcopy(self.inputs),
            "schedule": asdict(self.schedule),
            "history": [asdict(revision) for revision in self.history],
        }
        arrays = {
            **prefixed("ledger", packing.pack(self.ledger)),
            **prefixed("catalogue", dump_catalogue(self.catalogue)),
            **prefixed("clock", self.clock.dump()),
            **prefixed("drift", self._drift.dump()),
        }
        if self.assigner is not None:
            meta["model"], model = self.assigner.model.dump()
            arrays |= prefixed("model", model) | prefixed("live", self.assigner.dump())
        return Bundle(meta, arrays)

    @classmethod
    def restore(
        cls, bundle: Bundle, settings: Settings | None = None, catalogue: Catalogue | None = None
    ) -> Self:
        """An engine that takes a dump over, with its saved settings and catalogue by default."""
        meta, arrays = bundle.meta, bundle.arrays
        engine = cls(
            settings or Settings.parse(meta["settings"]),
            load_catalogue(under("catalogue", arrays)) if catalogue is None else catalogue,
        )
        engine.inputs = meta["inputs"]
        engine.history = [load_revision(revision) for revision in meta["history"]]
        engine.ledger = packing.unpack(engine.settings, under("ledger", arrays))
        engine.schedule = Schedule(**meta["schedule"])
        engine.clock, engine._drift = Clock(under("clock", arrays)), Drift(under("drift", arrays))
        if "model" in meta:
            model = Model.load(meta["model"], under("model", arrays))
            engine.assigner = Assigner.load(
                model, engine.categories, engine.labels, under("live", arrays)
            )
        return engine
