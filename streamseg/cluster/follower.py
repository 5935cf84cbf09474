"""Every worker's part in a snapshot: hand in tallies and samples, and adopt the model."""

import logging
import time
from collections.abc import Callable
from functools import partial

from streamseg.cluster.held import Held
from streamseg.cluster.rounds import Listing, Outcome, Rounds
from streamseg.cluster.threads import Crew
from streamseg.model.model import Model
from streamseg.service.metrics import Job
from streamseg.state.pool_counts import PoolCounts
from streamseg.storage.bundle import Bundle, DamagedError

log = logging.getLogger(__name__)


class Follower:
    """Goes by the files alone, so a shard that moves in mid-round carries on where it was."""

    def __init__(
        self, rounds: Rounds, shards: Callable[[], list[Held]], crew: Crew, metrics: Job
    ) -> None:
        self.outcome: Outcome | None = None
        """Of the newest round that was completed."""
        self.damaged = 0
        """The newest round of which a file could not be read."""
        self._rounds, self._shards, self._crew, self._metrics = rounds, shards, crew, metrics
        self._called = 0, time.monotonic()

    def step(self) -> None:
        listing = self._rounds.list()
        done, called = listing.newest("model"), listing.newest("call")
        if done:
            self._guarded(done, partial(self._adopt, done))
        if called > done:
            if called != self._called[0]:
                self._called = called, time.monotonic()
            take_part = self._sample if listing.newest("pool") == called else self._tally
            self._guarded(called, partial(take_part, called, listing))

    def _guarded(self, version: int, task: Callable[[], None]) -> None:
        try:
            task()
        except DamagedError as error:
            if version > self.damaged:
                log.warning("%s; the next snapshot replaces it.", error)
                self.damaged = version

    def _owing(self, handed_in: dict[int, int]) -> list[Held]:
        return [held for held in self._shards() if handed_in.get(held.number, 0) < held.ticket]

    def _tally(self, version: int, listing: Listing) -> None:
        if owing := self._owing(listing.parts(version, "tally")):
            now = self._rounds.read(version, "call").meta["time"]
            for held in owing:
                tally = self._crew.on_loop(partial(_count, held, now))
                self._rounds.write_part(version, "tally", held.number, held.ticket, tally.dump())

    def _sample(self, version: int, listing: Listing) -> None:
        if owing := self._owing(listing.parts(version, "sample")):
            pool = self._rounds.read(version, "pool")
            for held in owing:
                self._share(version, pool, held)
                quota = pool.meta["quotas"][held.number]
                sample = Bundle(*self._crew.on_loop(partial(held.engine.sample, quota)).dump())
                held.pooled, held.sampled_at = version, time.monotonic()
                self._rounds.write_part(version, "sample", held.number, held.ticket, sample)

    def _adopt(self, version: int) -> None:
        if self.outcome is None or self.outcome.model.version < version:
            self.outcome = Outcome.load(self._rounds.read(version, "model"))
            if self._called[0] == version:
                self._metrics.succeeded(self._called[1])
        model, pool = self.outcome.model, None
        for held in self._shards():
            if held.engine.version < model.version:
                if held.pooled < version:
                    pool = pool or self._rounds.read(version, "pool")
                    self._share(version, pool, held)
                self._crew.on_loop(partial(_adopt, held, model))

    def _share(self, version: int, pool: Bundle, held: Held) -> None:
        ticket = pool.meta["tickets"][held.number]
        given = PoolCounts.load(self._rounds.read_part(version, "tally", held.number, ticket))
        held.engine.clock.shared = pool.meta["time"]
        self._crew.on_loop(partial(held.pool.take, PoolCounts.load(pool), given))


def _count(held: Held, now: int) -> PoolCounts:
    held.engine.clock.shared = now
    held.engine.sweep()
    return held.pool.give()


def _adopt(held: Held, model: Model) -> None:
    if held.active:
        if held.pooled < model.version:
            held.engine.sweep()
            held.engine.rescore()
        held.engine.adopt(model)
