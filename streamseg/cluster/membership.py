"""Heartbeats: each worker's file that tells the others about its shards.

A heartbeat is news, and never a claim. Beside a short report on each shard, it carries what the
shards share between snapshots, added up over the worker so that its size follows the model's.
"""

import io
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from streamseg.cluster.options import Partitioner
from streamseg.columnar.arrays import Arrays, prefixed, under
from streamseg.engine.sharding import EngineShard, shared_time
from streamseg.settings import Settings
from streamseg.state.clock import UserTimes
from streamseg.state.pool_counts import PoolCounts
from streamseg.storage.bundle import Bundle, DamagedError, read_bundle
from streamseg.storage.folder import Folder

_FRESH_FOR = 5.0
"""Seconds for which a view is trusted: half of Kafka's default session, after which shards move."""

Ends = dict[str, list[int]]
"""For each topic, each partition's end."""


class ShardReport(NamedTuple):
    number: int
    token: int
    users: int = 0
    events: int = 0
    new_events: int = 0
    """Since the last snapshot."""
    due: bool = False
    """Whether, going by this shard alone, it is time for the next."""
    model: int = 0
    saved_model: int = 0
    saved_offsets: Mapping[str, int] = {}
    """By topic. With a window, no further than the events that ``latest_times`` knows of."""

    def has_saved(self, ends: Ends) -> bool:
        return all(self.saved_offsets.get(name, -1) >= ends[name][self.number] for name in ends)


@dataclass(frozen=True)
class Heartbeat:
    """The fields that are not compared change only together with others."""

    worker: str
    """A name that one process has, once."""
    reports: tuple[ShardReport, ...]
    address: str | None = None
    """None if it answers no lookups."""
    partitioner: Partitioner | None = None
    ends: Ends | None = None
    """Where its ``--until-end`` stops."""
    has_left: bool = False
    labelled: bool | None = None
    """Whether its first events had labels, where the settings leave that to them."""
    latest_times: list[UserTimes] = field(default_factory=list)
    """Each of its shards' part of the common event time."""
    progress: Arrays = field(default_factory=dict, compare=False)
    """The mini-batch statistics of its shards that have the model ``model``."""
    counts: PoolCounts | None = field(default=None, compare=False)
    """Its shards' part of the pool, if that is small."""

    @property
    def model(self) -> int:
        return max((report.model for report in self.reports), default=0)

    @property
    def is_blank(self) -> bool:
        return not self.reports and self.ends is None

    def dump(self) -> Bundle:
        meta = {one.name: getattr(self, one.name) for one in fields(self) if one.compare}
        counts = self.counts.dump().arrays if self.counts else {}
        return Bundle(meta, prefixed("progress", self.progress) | prefixed("counts", counts))

    @classmethod
    def load(cls, bundle: Bundle) -> Self:
        meta = dict(bundle.meta)
        meta["reports"] = tuple(ShardReport(*values) for values in meta["reports"])
        counts = under("counts", bundle.arrays)
        return cls(
            **meta,
            progress=under("progress", bundle.arrays),
            counts=PoolCounts.load(Bundle({}, counts)) if counts else None,
        )


@dataclass(frozen=True, eq=False)
class ClusterView:
    """The cluster as last read. Of several reports on a shard, the highest token's counts."""

    heartbeats: tuple[Heartbeat, ...] = ()
    reports: Mapping[int, ShardReport] = field(default_factory=dict)
    """A shard that is moving keeps its last one."""
    owners: Mapping[int, Heartbeat] = field(default_factory=dict)
    """A shard that is moving has none."""

    def updated(self, heartbeats: tuple[Heartbeat, ...]) -> "ClusterView":
        reports, owners = dict(self.reports), {}
        for heartbeat in heartbeats:
            for report in heartbeat.reports:
                if report.token >= reports.get(report.number, report).token:
                    reports[report.number], owners[report.number] = report, heartbeat
        return ClusterView(heartbeats, reports, owners)

    @cached_property
    def users(self) -> int:
        return sum(report.users for report in self.reports.values())

    @cached_property
    def owned(self) -> set[int]:
        """The shards whose last owner has not left."""
        return {number for number, owner in self.owners.items() if not owner.has_left}

    def token(self, shard: int) -> int:
        report = self.reports.get(shard)
        return report.token if report else 0

    def assignment(self, shards: int) -> list[Heartbeat]:
        """The workers who between them report each shard just once; none while a shard moves."""
        workers = list({owner.worker: owner for owner in self.owners.values()}.values())
        is_whole = len(self.owners) == shards == sum(len(one.reports) for one in workers)
        return workers if is_whole else []

    def time(self, shards: int, settings: Settings) -> int:
        """The common event time; ``NO_TIME`` while a shard moves."""
        times = [some for worker in self.assignment(shards) for some in worker.latest_times]
        return shared_time(times, self.users, settings)

    def has_saved(self, ends: Ends) -> bool:
        """Whether every shard has a checkpoint that reaches these ends."""
        shards = max(map(len, ends.values()))
        reports = [self.reports.get(number) for number in range(shards)]
        return all(report and report.has_saved(ends) for report in reports)


class Membership:
    """One thread calls ``exchange``. Any may set ``heartbeat`` or read ``view``."""

    def __init__(self, state: Folder) -> None:
        self.heartbeat: Heartbeat | None = None
        self.view = ClusterView()
        """A new object only when something has changed."""
        self._folder = state.child("heartbeats")
        self._posted: Heartbeat | None = None
        self._parsed: dict[str, tuple[bytes, Heartbeat]] = {}
        self._read_at = -_FRESH_FOR

    @property
    def is_fresh(self) -> bool:
        """False after a pause of this process, in which any of its shards may have moved."""
        return time.monotonic() - self._read_at < _FRESH_FOR

    def exchange(self) -> None:
        self.post()
        started = time.monotonic()
        names = [name for name in self._folder.names() if name.endswith(".npz")]
        self._parsed = {name: read for name in names if (read := self._read(name))}
        heartbeats = tuple(heartbeat for _, heartbeat in self._parsed.values())
        if heartbeats != self.view.heartbeats:
            self.view = self.view.updated(heartbeats)
        posted = self._posted
        if posted and not posted.is_blank and f"{posted.worker}.npz" not in names:
            self._posted = None
        self._read_at = started

    def post(self) -> None:
        if (heartbeat := self.heartbeat) is None or heartbeat == self._posted:
            return
        if heartbeat.is_blank:
            self._folder.remove(f"{heartbeat.worker}.npz")
        else:
            self._folder.write(f"{heartbeat.worker}.npz", heartbeat.dump())
        self._posted = heartbeat

    def tidy(self, served: Collection[str]) -> None:
        """Remove the heartbeats that say nothing any more. A live worker posts its own again."""
        view = self.view
        owning = {owner.worker for owner in view.owners.values()}
        for one in view.heartbeats:
            if one.worker not in owning and (one.ends is None or one.worker in served):
                self._folder.remove(f"{one.worker}.npz")

    def _read(self, name: str) -> tuple[bytes, Heartbeat] | None:
        known = self._parsed.get(name)
        # An object that is replaced between the two requests that fetch it reads as damaged.
        with suppress(FileNotFoundError, DamagedError):
            with self._folder.reading(name) as file:
                content = file.read()
            if known is None or content != known[0]:
                return content, Heartbeat.load(read_bundle(io.BytesIO(content)))
        return known


class SharedState:
    """What a worker's shards have in common with the others' between snapshots."""

    def __init__(self, shards: Sequence[EngineShard]) -> None:
        model = max((shard.engine.version for shard in shards), default=0)
        self._current = [shard for shard in shards if shard.engine.version == model]
        self._given = {shard: shard.counts() for shard in shards if shard.has_small_pool}
        self._model = model
        self.progress = _add([shard.progress() for shard in self._current])
        self.counts = PoolCounts.sum(list(self._given.values())) if self._given else None

    def take_in(self, others: Sequence[Heartbeat]) -> None:
        """Merge the other workers' mini-batch updates and their part of a small pool."""
        if self.counts:
            total = PoolCounts.sum([self.counts, *(one.counts for one in others if one.counts)])
            for shard, given in self._given.items():
                shard.share_pool(total, given)
        progress = _add([self.progress, *(o.progress for o in others if o.model == self._model)])
        for shard in self._current:
            shard.share_progress(progress)


def _add(parts: Sequence[Arrays]) -> Arrays:
    return (
        {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]} if parts else {}
    )
