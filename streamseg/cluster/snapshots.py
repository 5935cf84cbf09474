"""How a cluster takes the steps of ``engine.sharding``: through files, with one leader.

The leader is whoever owns partition 0. A snapshot's fencing token is its model's version.

| Step | Who | Writes |
|---|---|---|
| 1 | the leader | the call, with the common event time |
| 2 | each worker | its shards' counts, added up |
| 3 | the leader | the pool: the sum of those |
| 4 | each worker | its shards' sample, scored under that pool |
| 5 | the leader | the model, which every shard then adopts |

So the number of files follows the workers, and not the partitions. A worker's part is named after
the shards and tokens that it covers. If shards move in mid-snapshot, the workers write parts for
what they own now, and the leader waits for those that match the heartbeats.
"""

import hashlib
import logging
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self, TypeVar

from streamseg.cluster.fencing import claim, name_under, names_below, token_of
from streamseg.cluster.membership import ClusterView, Membership, ShardReport
from streamseg.cluster.ownership import OwnedShard, Ownership
from streamseg.cluster.tasks import PeriodicTasks
from streamseg.columnar.slices import Slices
from streamseg.engine.sharding import SnapshotPool, fit_samples, join_samples, pool_of, quotas
from streamseg.errors import StreamsegError
from streamseg.model.model import Model
from streamseg.model.sample import Sample
from streamseg.service.context import Context, StoppedError
from streamseg.service.metrics import Job
from streamseg.settings import Settings
from streamseg.state.pool_counts import PoolCounts
from streamseg.storage.bundle import Bundle, DamagedError
from streamseg.storage.folder import Folder

log = logging.getLogger(__name__)

T = TypeVar("T")

Whole = Literal["call", "pool", "model"]
Part = Literal["counts", "sample"]

_PAUSE_AFTER_FAILURE = 10.0
"""Seconds until a snapshot that failed is tried again, so that it cannot keep the workers busy."""


class _AbandonedError(Exception):
    """A shard was lost in the middle of a step, which its next owner will take again."""


@dataclass(frozen=True)
class Outcome:
    model: Model
    served: list[str]
    """The workers for whose ``--until-end`` this snapshot came after every shard's end."""

    def dump(self) -> Bundle:
        meta, arrays = self.model.dump()
        return Bundle({"model": meta, "served": self.served}, arrays)

    @classmethod
    def load(cls, bundle: Bundle) -> Self:
        return cls(Model.load(bundle.meta["model"], bundle.arrays), bundle.meta["served"])


def snapshot_folder(state: Folder) -> Folder:
    return state.child("snapshots")


def whole_name(version: int, kind: Whole) -> str:
    return name_under(version, f"{kind}.npz")


def part_name(version: int, kind: Part, shards: Iterable[OwnedShard | ShardReport]) -> str:
    covered = repr(sorted((shard.number, shard.token) for shard in shards))
    return name_under(version, f"{kind}-{hashlib.sha256(covered.encode()).hexdigest()[:16]}.npz")


def newest(names: Sequence[str], kind: Whole) -> int:
    """The last snapshot that has come so far, or 0."""
    found = (token_of(name) for name in names if name.endswith(f"-{kind}.npz"))
    return max(filter(None, found), default=0)


def tidy(folder: Folder, names: list[str]) -> None:
    """Remove the snapshots before the newest model's, and that one's parts, which hold users."""
    version = newest(names, "model")
    parts = [name_under(version, f"{kind}-") for kind in ("counts", "sample")]
    for name in names_below(version, names) + [n for n in names if any(p in n for p in parts)]:
        folder.remove(name)


class Follower:
    """Every worker's part. It goes by the files alone, so it can come in at any step."""

    def __init__(
        self, folder: Folder, ownership: Ownership, tasks: PeriodicTasks, metrics: Job
    ) -> None:
        self.outcome: Outcome | None = None
        """Of the newest snapshot that was completed."""
        self.damaged = 0
        """The newest snapshot of which a file could not be read."""
        self._folder, self._ownership = folder, ownership
        self._tasks, self._metrics = tasks, metrics
        self._called = 0, time.monotonic()

    def step(self) -> bool:
        """Returns whether a snapshot is under way."""
        names = self._folder.names()
        done, called = newest(names, "model"), newest(names, "call")
        if done:
            self._guarded(done, partial(self._adopt, done))
        if called <= done:
            return False
        if called != self._called[0]:
            self._called = called, time.monotonic()
        kind: Part = "sample" if newest(names, "pool") == called else "counts"
        shards = self._ownership.active()
        if shards and (name := part_name(called, kind, shards)) not in names:
            make = self._sample if kind == "sample" else self._count
            self._guarded(called, lambda: self._folder.write(name, make(called, shards)))
        return True

    def _guarded(self, version: int, task: Callable[[], None]) -> None:
        try:
            task()
        except _AbandonedError:
            pass
        except DamagedError as error:
            if version > self.damaged:
                log.warning("%s; the next snapshot replaces it.", error)
                self.damaged = version

    def _count(self, version: int, shards: list[OwnedShard]) -> Bundle:
        now = self._folder.read(whole_name(version, "call")).meta["time"]

        def counting(owned: OwnedShard) -> Slices[PoolCounts]:
            yield
            return owned.part.count(version, now)

        return PoolCounts.sum(self._on_each(shards, counting)).dump()

    def _sample(self, version: int, shards: list[OwnedShard]) -> Bundle:
        return Bundle(
            *join_samples(self._samples(version, shards), shards[0].engine.settings).dump()
        )

    def _samples(self, version: int, shards: list[OwnedShard]) -> list[Sample]:
        pool = SnapshotPool.load(version, self._folder.read(whole_name(version, "pool")))
        for owned in shards:
            owned.sampled_at = time.monotonic()
        return self._on_each(shards, lambda owned: owned.part.sampling(pool))

    def _adopt(self, version: int) -> None:
        if self.outcome is None or self.outcome.model.version < version:
            self.outcome = Outcome.load(self._folder.read(whole_name(version, "model")))
            if self._called[0] == version:
                self._metrics.succeeded(self._called[1])
        model = self.outcome.model
        behind = [one for one in self._ownership.active() if one.engine.version < model.version]
        if unscored := [owned for owned in behind if owned.part.rescored < version]:
            self._samples(version, unscored)  # they were loaded after that step
        if behind:
            self._on_each(behind, lambda owned: owned.part.adopting(model))

    def _on_each(
        self, shards: list[OwnedShard], step: Callable[[OwnedShard], Slices[T]]
    ) -> list[T]:
        """A step's results. A shard that is lost meanwhile must announce no more moves."""

        def slices() -> Slices[list[T] | None]:
            results = []
            for owned in shards:
                with closing(step(owned)) as work:
                    try:
                        while owned.active:
                            next(work)
                            yield
                    except StopIteration as done:
                        results.append(done.value)
                    else:
                        return None
                yield
            return results

        if (results := self._tasks.on_loop(slices())) is None:
            raise _AbandonedError
        return results


@dataclass(frozen=True)
class Leader:
    """Runs on every worker, and does nothing on those that do not own partition 0."""

    folder: Folder
    membership: Membership
    ownership: Ownership
    follower: Follower
    tasks: PeriodicTasks
    context: Context
    shards: int

    def step(self) -> None:
        if not (owned := self.ownership.leads):
            return
        names, view, outcome = self.folder.names(), self.membership.view, self.follower.outcome
        done, damaged = newest(names, "model"), self.follower.damaged
        if done > max(outcome.model.version if outcome else 0, damaged):
            return  # not read yet
        served = outcome.served if outcome else []
        tidy(self.folder, names)
        self.membership.tidy(served)
        at_end = [one.worker for one in view.heartbeats if one.ends and view.has_saved(one.ends)]
        is_unfinished = newest(names, "call") > done or 0 < done <= damaged
        is_wanted = is_unfinished or not set(at_end) <= set(served)
        if not (view.users and view.assignment(self.shards)):
            return
        if is_wanted or _is_due(view, done, owned.engine.settings):
            self._attempt(partial(self._lead, owned, view, at_end))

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
            self.tasks.sleep(_PAUSE_AFTER_FAILURE)

    def _lead(self, owned: OwnedShard, view: ClusterView, at_end: list[str]) -> None:
        started, settings = time.monotonic(), owned.engine.settings
        version = claim(self.folder, above=owned.engine.version)
        while not self.ownership.confirm(owned):
            self._keep_waiting(owned, version)
        now = view.time(self.shards, settings)
        self.folder.write(whole_name(version, "call"), Bundle({"time": now}, {}))

        counts = list(map(PoolCounts.load, self._collect(owned, version, "counts")))
        reports = self.membership.view.reports
        users = [reports[number].users for number in range(self.shards)]
        pool = SnapshotPool(version, now, pool_of(counts, settings), quotas(users))
        self.folder.write(whole_name(version, "pool"), pool.dump())
        del counts, pool

        samples = [Sample.load(p.meta, p.arrays) for p in self._collect(owned, version, "sample")]
        model = fit_samples(samples, settings, self._previous(owned), version)
        if model is None or not owned.active:
            raise _AbandonedError
        self.folder.write(whole_name(version, "model"), Outcome(model, at_end).dump())
        seconds = time.monotonic() - started
        log.info("Model %d, with K = %d, took %.1f s.", version, len(model.ids), seconds)

    def _collect(self, owned: OwnedShard, version: int, kind: Part) -> list[Bundle]:
        """Parts that cover each shard once. A former owner's does not count once it is known."""
        while True:
            workers = self.membership.view.assignment(self.shards)
            wanted = [part_name(version, kind, worker.reports) for worker in workers]
            if wanted and set(wanted) <= set(self.folder.names()):
                return [self.folder.read(name) for name in wanted]
            self._keep_waiting(owned, version)

    def _keep_waiting(self, owned: OwnedShard, version: int) -> None:
        if not owned.active or self.follower.damaged >= version:
            raise _AbandonedError
        self.tasks.sleep(self.tasks.short_period)

    def _previous(self, owned: OwnedShard) -> Model | None:
        outcome = self.follower.outcome
        if outcome and outcome.model.version > owned.engine.version:
            return outcome.model
        return owned.engine.model


def _is_due(view: ClusterView, version: int, settings: Settings) -> bool:
    """Reports from before a shard adopted the newest model are about the last snapshot."""
    reports = [report for report in view.reports.values() if report.model >= version]
    every = settings.snapshot_every
    if isinstance(every, int) and sum(report.new_events for report in reports) >= every:
        return True
    return any(report.due for report in reports)
