"""Events in; counts, segments and lookups out."""

import threading
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Bools, Int16s, Int32s, Int64s, prefixed, under
from streamseg.columnar.arrow import texts_of
from streamseg.engine import answers
from streamseg.engine.census import Census, count_moves
from streamseg.engine.drift import Drift
from streamseg.engine.ingest import ingest
from streamseg.engine.records import Cause, Lookup, Moves, Revision
from streamseg.engine.saving import dump_catalogue, load_catalogue, load_revision
from streamseg.engine.schedule import MAX_TICK, Schedule
from streamseg.events.batch import NO_TIME, Batch
from streamseg.events.catalogue import Catalogue, categorize
from streamseg.model.fit import fit
from streamseg.model.live import Live
from streamseg.model.model import Model
from streamseg.model.sample import Sample
from streamseg.settings import Settings
from streamseg.state import packing, sampling
from streamseg.state.bundle import Bundle
from streamseg.state.clock import Clock, microseconds
from streamseg.state.ledger import Ledger
from streamseg.state.rescoring import rescore
from streamseg.state.tally import Tally, shared_pool

_HISTORY = 200


class Engine:
    """One ledger and the model at work on it.

    One thread, the writer, calls whatever changes it. ``lookup``, ``lookups``, ``segment_of`` and
    ``census`` may be called from any thread. They wait for a few thousand events at most: longer
    work is done on the side, and only swapped in under the lock.
    """

    def __init__(self, settings: Settings, catalogue: Catalogue | None = None) -> None:
        self.settings = settings
        self.catalogue = catalogue
        self.inputs: dict[str, Any] = {}
        """How far each input has been read. The caller keeps it, and checkpoints carry it."""
        self.history: list[Revision] = []
        self.on_moves: Callable[[Moves], None] | None = None
        self._ledger = Ledger(settings)
        self._live: Live | None = None
        self._schedule, self._clock, self._drift = Schedule(), Clock(), Drift()
        self._lock = threading.Lock()

    @property
    def events(self) -> int:
        return self._schedule.events

    @property
    def model(self) -> Model | None:
        return None if self._live is None else self._live.model

    @property
    def categories(self) -> list[str]:
        return self._ledger.categories.known

    @property
    def labels(self) -> list[str]:
        return self._ledger.labels.known

    # Events

    def learn(self, batch: Batch) -> Int16s:
        """Take in events, with snapshots as scheduled. Returns the segment held before each."""
        return self._take_in(batch, live=False)

    def ingest(self, batch: Batch) -> Int16s:
        """As ``learn``, but snapshots are left to the caller: see ``snapshot_due``."""
        return self._take_in(batch, live=True)

    def forget(self, users: Sequence[str]) -> int:
        """Remove users and their share of the pool. Returns how many were known."""
        ledger = self._ledger
        found = ledger.users.find(texts_of(users))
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
        start, schedule = 0, self._schedule
        while start < len(batch):
            tick = start + schedule.until_tick(self.settings, live=live)
            stop = min(tick, len(batch))
            before[start:stop] = self._count(batch.slice(start, stop))
            start = stop
            if stop < tick:
                break
            if not live and schedule.due_in_log(self.settings, self._clock, self._drift.detected):
                self.snapshot()
            elif self.settings.window and self.events >= schedule.next_sweep:
                self._sweep()
        return before

    def _count(self, batch: Batch) -> Int16s:
        ledger, live = self._ledger, self._live
        with self._lock:
            events = ledger.encode(batch)
            if live is not None:
                live.reserve(len(ledger.users), self.categories, self.labels)
            trace = ingest(ledger, live, events)
            self._schedule.events += len(batch)
        self._clock.observe(events.time)
        if live is not None and self.settings.snapshot_every is not None:
            self._drift.observe(trace.surprise)
        if live is not None and self.on_moves:
            users, first = np.unique(events.user, return_index=True)
            self._announce(users, trace.segment[first], "user")
        return trace.segment

    def _sweep(self) -> None:
        """Drop what has left the window, and free the memory of all that is gone."""
        if self.settings.window:
            window, rows = microseconds(self.settings.window), self._ledger.present_rows()
            times = self._ledger.observations.time[rows]
            cutoff = max(self._clock.now(times, step=window) - window, NO_TIME)
            self._withdraw(rows[(times < cutoff) & (times != NO_TIME)], "expired")
        self._compact()
        self._schedule.swept(len(self._ledger.keys))

    def _withdraw(self, rows: Int64s, cause: Cause) -> None:
        ledger, live = self._ledger, self._live
        for start in range(0, len(rows), MAX_TICK):
            some = rows[start : start + MAX_TICK]
            users = np.unique(ledger.keys.rows[some, 0])
            old = answers.segments_of(live, users)
            with self._lock:
                ledger.withdraw(some)
                gone = ledger.cells.size[users] == 0
                if live is not None:
                    live.remove(users[gone])
                    live.refresh(ledger.cells, users[~gone])
            self._announce(users[gone], old[gone], cause)
            self._announce(users[~gone], old[~gone], "user")

    def _compact(self) -> None:
        if self._ledger.has_gaps:
            ledger, live = self._select(self._ledger.present_users())
            with self._lock:
                self._ledger, self._live = ledger, live

    def _select(self, users: Int32s) -> tuple[Ledger, Live | None]:
        live = None if self._live is None else self._live.select(users)
        return packing.select(self._ledger, users), live

    def _announce(self, users: Int32s, old: Int16s, cause: Cause) -> None:
        if self.on_moves and self._live is not None:
            new = self._live.segment[users]
            if (moved := old != new).any():
                names = answers.names_of(self._ledger, users[moved])
                self.on_moves(Moves(names, old[moved], new[moved], cause, self._live.model.version))

    # Snapshots

    def snapshot(self) -> None:
        """Rescore everyone, fit a model and adopt it. With no users, the model stays as it is."""
        sample = self.sample()
        if len(sample.keys):
            self.adopt(fit(sample, self.settings, self.model))

    def snapshot_due(self, seconds_since_last: float) -> bool:
        return self._schedule.due_live(self.settings, seconds_since_last, self._drift.detected)

    def sample(self) -> Sample:
        """A snapshot's first step: make the scores exact, and copy out what ``fit`` needs."""
        self._sweep()
        ledger = self._ledger
        users, keys = sampling.choose_users(ledger)
        sums, noise = rescore(ledger, users)
        with self._lock:
            ledger.accumulators = ledger.accumulators._replace(
                cells=ledger.cells._replace(sums=sums)
            )
        self._schedule.snapshot_taken(len(ledger.keys), self._clock)
        self._drift.restart()
        return sampling.draw(ledger, users, keys, answers.segments_of(self._live, users), noise)

    def adopt(self, model: Model) -> None:
        """A snapshot's last step: place everyone under a model, then swap it in."""
        ledger, users = self._ledger, self._ledger.present_users()
        live = Live(
            model, self.categories, self.labels, ledger.cells, len(ledger.users), self._live
        )
        old = answers.segments_of(self._live, users)
        moves = count_moves(old, live.segment[users])
        revision = Revision(model.version, self.events, live.sizes(), moves)
        with self._lock:
            self._live, self.history = live, [*self.history, revision][-_HISTORY:]
        self._drift.restart()
        self._announce(users, old, "model")

    # Answers

    def lookup(self, user: str) -> Lookup | None:
        with self._lock:
            return answers.lookup(self._ledger, self._live, user)

    def lookups(self, users: Sequence[str]) -> list[Lookup | None]:
        """Several lookups under one model version."""
        with self._lock:
            return [answers.lookup(self._ledger, self._live, user) for user in users]

    def segment_of(self, user: str) -> int | None:
        with self._lock:
            number = answers.find_user(self._ledger, user)
            return None if number < 0 or self._live is None else self._live.segment.item(number)

    def census(self) -> Census:
        with self._lock:
            live, users = self._live, self._ledger.user_count
            sizes, credited = (live.sizes(), live.credited()) if live else ({}, np.zeros((0, 0, 0)))
            return Census(self.events, users, sizes, self.model, credited, self.history)

    def item_count(self) -> int:
        self._compact()
        return len(self._ledger.items)

    def category_count(self) -> int:
        return int(np.count_nonzero(self._ledger.pool.by_category.any(axis=1)))

    def users_table(self) -> pa.Table:
        return answers.users_table(self._ledger, self._live)

    def scores_tables(self) -> Iterator[pa.Table]:
        return answers.scores_tables(self._ledger)

    # Shards

    def tally(self) -> Tally:
        return Tally.of(self._ledger)

    def share_pool(self, total: Tally, own: Tally | None = None) -> None:
        """Score under everyone's counts from now on; ``sample`` rescores what is already here.

        ``own`` is this engine's part of ``total``. Leave it out if nothing has changed since.
        """
        ledger = self._ledger
        with self._lock:
            ledger.categories.intern(total.categories)
            ledger.labels.intern(total.labels)
            ledger.make_room()
            if self._live is not None:
                self._live.reserve(len(ledger.users), self.categories, self.labels)
        pool = shared_pool(ledger, total, own)
        with self._lock:
            ledger.pool, ledger.shares_pool = pool, True
            ledger.make_room()

    def subset(self, keep: Bools) -> Self:
        """An engine with the model, the pool, and the users that ``keep`` picks of ``users_table``."""
        part = type(self)(self.settings, self.catalogue)
        part._ledger, part._live = self._select(self._ledger.present_users()[keep])
        part._ledger.shares_pool = True
        part._clock = Clock(self._clock.dump())
        part._schedule.events = int(part._ledger.accumulators.events.sum())
        part._schedule.snapshot_taken(len(part._ledger.keys), part._clock)
        return part

    # Checkpoints

    def dump(self) -> Bundle:
        """The whole state, with no trace of forgotten users. Later events do not change it."""
        self._compact()
        meta = {
            "settings": self.settings.model_dump(mode="json"),
            "inputs": deepcopy(self.inputs),
            "schedule": asdict(self._schedule),
            "history": [asdict(revision) for revision in self.history],
        }
        arrays = {
            **prefixed("ledger", packing.pack(self._ledger)),
            **prefixed("catalogue", dump_catalogue(self.catalogue)),
            **prefixed("clock", self._clock.dump()),
            **prefixed("drift", self._drift.dump()),
        }
        if self._live is not None:
            meta["model"], model = self._live.model.dump()
            arrays |= prefixed("model", model) | prefixed("live", self._live.dump())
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
        engine._ledger = packing.unpack(engine.settings, under("ledger", arrays))
        engine._schedule = Schedule(**meta["schedule"])
        engine._clock, engine._drift = Clock(under("clock", arrays)), Drift(under("drift", arrays))
        if "model" in meta:
            model = Model.load(meta["model"], under("model", arrays))
            engine._live = Live.load(model, engine.categories, engine.labels, under("live", arrays))
        return engine
