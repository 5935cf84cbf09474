"""The part in a snapshot of whoever holds partition 0: call it, add up the pool, and fit."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from streamseg.cluster.board import Board, View
from streamseg.cluster.follower import Follower
from streamseg.cluster.held import Held
from streamseg.cluster.holdings import Holdings
from streamseg.cluster.rounds import Listing, Outcome, Part, Rounds
from streamseg.cluster.threads import Crew
from streamseg.errors import StreamsegError
from streamseg.events.batch import NO_TIME
from streamseg.events.values.labels import label_order
from streamseg.model.fitting.fit import fit
from streamseg.model.model import Model
from streamseg.model.sample import SAMPLE_USERS, Sample
from streamseg.service.context import Context, StoppedError
from streamseg.settings import Settings
from streamseg.state.clock import common_time, microseconds
from streamseg.state.pool_counts import PoolCounts
from streamseg.storage.bundle import Bundle

log = logging.getLogger(__name__)

_PAUSE_AFTER_FAILURE = 10.0


class _AbandonedError(Exception):
    """This round will have no model. Whoever holds partition 0 next calls another."""


@dataclass(frozen=True)
class Leader:
    """Runs on every worker, and does nothing on those that do not hold partition 0."""

    rounds: Rounds
    board: Board
    holdings: Holdings
    follower: Follower
    crew: Crew
    context: Context
    shards: int

    def step(self) -> None:
        held = self.holdings.held.get(0)
        if held is None or not held.active:
            return
        listing, view, outcome = self.rounds.list(), self.board.view, self.follower.outcome
        done = listing.newest("model")
        if done > max(outcome.model.version if outcome else 0, self.follower.damaged):
            return  # not read yet
        served = outcome.served if outcome else []
        self.rounds.tidy(listing)
        self.board.tidy(served)
        at_end = [note.worker for note in view.notes if note.ends and view.has_saved(note.ends)]
        wanted = not set(at_end) <= set(served) or self._is_unfinished(listing)
        if view.users and (wanted or _is_due(view, done, held.engine.settings)):
            self._attempt(partial(self._lead, held, view, at_end))

    def _is_unfinished(self, listing: Listing) -> bool:
        done = listing.newest("model")
        return listing.newest("call") > done or 0 < done <= self.follower.damaged

    def _attempt(self, lead: Callable[[], None]) -> None:
        try:
            lead()
        except _AbandonedError:
            pass
        except (OSError, StoppedError):
            raise
        except Exception as error:
            if self.context.options.until_end:
                raise StreamsegError(f"the snapshot failed: {error!r}") from error
            log.error("A snapshot failed; the last model keeps serving.", exc_info=error)
            self.context.metrics.snapshot.failures.inc()
            self.crew.rest(_PAUSE_AFTER_FAILURE)

    def _lead(self, held: Held, view: View, at_end: list[str]) -> None:
        started, settings = time.monotonic(), held.engine.settings
        version = self._draw_version(held)
        now = _event_time(view, settings)
        self.rounds.write(version, "call", Bundle({"time": now}, {}))

        tickets, tallies = self._collect(held, version, "tally")
        pool = PoolCounts.sum([PoolCounts.load(tally) for tally in tallies]).dump()
        reports = self.board.view.reports
        users = [reports[n].users if n in reports else None for n in range(self.shards)]
        terms = {"time": now, "tickets": tickets, "quotas": quotas(users)}
        self.rounds.write(version, "pool", Bundle(terms, pool.arrays))
        del tallies, pool

        parts = [Sample.load(p.meta, p.arrays) for p in self._collect(held, version, "sample")[1]]
        sample = Sample.concat(parts, partial(label_order, settings))
        if not len(sample.keys):
            raise _AbandonedError
        model = replace(fit(sample, settings, self._previous(held)), version=version)
        if not held.active:
            raise _AbandonedError
        self.rounds.write(version, "model", Outcome(model, at_end).dump())
        seconds = time.monotonic() - started
        log.info("Model %d, with K = %d, took %.1f s.", version, len(model.ids), seconds)

    def _draw_version(self, held: Held) -> int:
        version = self.rounds.claim(above=held.engine.version)
        while not self.holdings.confirm(held):
            self._keep_waiting(held, version)
        return version

    def _collect(self, held: Held, version: int, kind: Part) -> tuple[list[int], list[Bundle]]:
        """Every shard's part, with the ticket under which it was written."""
        while not self._is_complete(parts := self.rounds.list().parts(version, kind)):
            self._keep_waiting(held, version)
        bundles = [self.rounds.read_part(version, kind, *part) for part in parts.items()]
        return list(parts.values()), bundles

    def _is_complete(self, parts: dict[int, int]) -> bool:
        """A part from a shard's former holder does not count once the next one is known."""
        reports = self.board.view.reports.values()
        return len(parts) == self.shards and all(parts[r.number] >= r.ticket for r in reports)

    def _keep_waiting(self, held: Held, version: int) -> None:
        if not held.active or self.follower.damaged >= version:
            raise _AbandonedError
        self.crew.rest()

    def _previous(self, held: Held) -> Model | None:
        outcome = self.follower.outcome
        if outcome and outcome.model.version > held.engine.version:
            return outcome.model
        return held.engine.model


def quotas(users: Sequence[int | None]) -> list[int]:
    """How many of its users each shard sends: its share of the sample, and ample room for chance.

    ``users`` is None for a shard that has not reported yet.
    """
    counts = [count for count in users if count is not None]
    if len(counts) < len(users) or sum(counts) <= SAMPLE_USERS:
        return [SAMPLE_USERS] * len(users)
    means = [count * SAMPLE_USERS / sum(counts) for count in counts]
    return [min(int(1.2 * mean + 6 * math.sqrt(mean)) + 100, SAMPLE_USERS) for mean in means]


def _is_due(view: View, version: int, settings: Settings) -> bool:
    """Reports from before a shard adopted the newest model are about the last snapshot."""
    reports = [report for report in view.reports.values() if report.model >= version]
    every = settings.snapshot_every
    if isinstance(every, int) and sum(report.new_events for report in reports) >= every:
        return True
    return any(report.due for report in reports)


def _event_time(view: View, settings: Settings) -> int:
    times = [report.time for report in view.reports.values()]
    return common_time(times, microseconds(settings.window)) if settings.window else NO_TIME
