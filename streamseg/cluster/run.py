"""A worker of a cluster: how it is put together, and its host for the consumer loop."""

import ipaddress
import logging
import secrets
import socket
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import pyarrow as pa

from streamseg.cluster.manifest import Manifest, WorkerConfig
from streamseg.cluster.membership import ClusterView, Ends, Heartbeat, Membership, SharedState
from streamseg.cluster.options import ClusterOptions
from streamseg.cluster.ownership import OutputRepairs, Ownership, start_checkpoints
from streamseg.cluster.partitioning import Partitioning
from streamseg.cluster.snapshots import Follower, Leader, snapshot_folder
from streamseg.cluster.tasks import PeriodicTasks
from streamseg.columnar.arrays import Bools
from streamseg.columnar.slices import Slices
from streamseg.errors import StreamsegError
from streamseg.events.values.labels import is_labelled
from streamseg.service.consumer.worker import Worker
from streamseg.service.context import Context, StoppedError
from streamseg.service.http.options import Address, HttpOptions
from streamseg.service.http.source import Status
from streamseg.service.options import RunOptions
from streamseg.service.shard import Shard
from streamseg.settings import Settings
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic
from streamseg_connectors.kafka.connection import UnavailableError

log = logging.getLogger(__name__)

_PATIENCE = 4.0
"""Seconds for which a worker that is leaving waits for its threads, and then for Kafka."""
_REST = 10
"""Heartbeats and sweeps are followed by so many times their CPU time without any."""


def run_member(
    options: RunOptions,
    http: HttpOptions | None,
    cluster: ClusterOptions,
    settings: Settings,
    stop: threading.Event,
    *,
    retune: bool = False,
) -> None:
    """Work in the cluster until stopped, or until the whole of it is at its end."""
    config = WorkerConfig(options, settings, cluster.partitioner, retune=retune)
    context = Context.open(options, stop, shared_state=True)
    host = ClusterHost(config, context)
    worker = Worker(host, config.settings, context)
    with ExitStack() as stack:
        if http:
            listening = stack.enter_context(_serving(host, worker, http, context))
            host.address = cluster.advertise or str(_reachable(listening))
        stack.callback(host.leave)
        worker.run()


@contextmanager
def _serving(
    host: "ClusterHost", worker: Worker, http: HttpOptions, context: Context
) -> Iterator[Address]:
    from streamseg.cluster.routing import ClusterSource, add_peer_route
    from streamseg.service.http.server import serving

    source = ClusterSource(host, http.secret)

    def status() -> Status:
        own = worker.status()
        return replace(own, waiting=own.waiting or source.starting())

    add_route = partial(add_peer_route, worker=host.worker, local=source.local)
    with serving(source, status, http, context.metrics.registry, add_route) as url:
        yield Address.parse(url.removeprefix("http://"))


def _reachable(listening: Address) -> Address:
    """Others cannot connect to 0.0.0.0, but they can to this host's name."""
    with suppress(ValueError):
        if ipaddress.ip_address(listening.host).is_unspecified:
            return listening._replace(host=socket.gethostname())
    return listening


class ClusterHost:
    def __init__(self, config: WorkerConfig, context: Context) -> None:
        self.worker = secrets.token_hex(6)
        self.address: str | None = None
        self.partitioning: Partitioning | None = None
        """None until Kafka has said how many partitions there are."""
        self.membership = Membership(config.state)
        self.ownership = Ownership(config, self.membership, context)
        self._config, self._context = config, context
        self._manifest: Manifest | None = None
        self._tasks = PeriodicTasks(local=config.state.is_local)
        self._snapshots = snapshot_folder(config.state)
        self._follower = Follower(
            self._snapshots, self.ownership, self._tasks, context.metrics.snapshot
        )
        self._numbers: WeakKeyDictionary[Shard, int] = WeakKeyDictionary()
        self._labelled: bool | None = None  # what this worker's first events were
        self._settled: Future[Settings] = Future()  # with what the cluster's were
        self._taken_in: ClusterView | None = None
        self._next_exchange = 0.0
        self._overdue = 0.0  # when a shard without an owner is worth a warning
        self._ends: Ends | None = None
        self._last_model: int | None = None  # the one that --until-end waits for

    def tick(self, topics: Mapping[str, Topic]) -> bool:
        if not topics:
            return False
        self._manifest = self._manifest or self._start(topics)
        self._manifest.check_partitions(topics)
        if self._settled.done() and self._config.settings.awaits_labels:
            self._config.settings = self._settled.result()
            for owned in self.ownership.shards.values():
                owned.part.settle(self._config.settings)
        self.ownership.tick(topics)
        is_busy = self._tasks.serve()
        if (now := time.monotonic()) >= self._next_exchange:
            started = time.thread_time()
            self._exchange()
            self._next_exchange = now + max(
                self._tasks.period, _REST * (time.thread_time() - started)
            )
        return is_busy

    def shard_for(self, partition: Partition) -> Shard | None:
        owned = self.ownership.shards.get(partition.number)
        if owned is None or not owned.active:
            return None
        self._numbers[owned.shard] = partition.number
        return owned.shard

    def misplaced(self, shard: Shard, users: pa.StringArray) -> Mapping[int, str]:
        assert self.partitioning
        number = self._numbers[shard]
        wrong = self.partitioning.misplaced(users, number)
        if not wrong.any():
            return {}
        self._check_partitions_now()
        return self.partitioning.reject(users, wrong, number, shard.engine.events)

    def owns(self, shard: Shard, users: pa.StringArray) -> Bools:
        assert self.partitioning
        return self.partitioning.belong(users, self._numbers[shard])

    def agree_on_labels(self, seen: bool) -> bool:
        """Whether the cluster takes events to have labels. The leader decides, once and for all."""
        self._labelled = seen
        deadline = time.monotonic() + self._context.options.kafka_timeout.total_seconds()
        while not wait([self._settled], 0.1).done:
            if self._context.stop.is_set():
                raise StoppedError
            if time.monotonic() > deadline:
                raise StreamsegError(
                    "no worker of this state owns shard 0, so nobody has decided whether the "
                    "events have labels. Give --by, or look for another consumer in the group"
                )
        return is_labelled(self._settled.result())

    def finished(self, ends: Offsets) -> bool:
        """Once every shard, here or elsewhere, is saved at its end under one last model."""
        self._ends = {
            name: [ends[partition] for partition in sorted(ends) if partition.topic == name]
            for name in self._context.options.topic
        }
        self._checkpoint()
        view, outcome = self.membership.view, self._follower.outcome
        if self._last_model is None and outcome and self.worker in outcome.served:
            self._last_model = outcome.model.version
        if not view.has_saved(self._ends):
            return False
        if self._last_model is None:
            return not view.users
        return all(report.saved_model >= self._last_model for report in view.reports.values())

    def close(self, *, at_end: bool) -> None:
        self._checkpoint()

    def leave(self) -> None:
        """After ``close`` or an error. The heartbeat stays, for what it says of the checkpoints."""
        self._tasks.stop(_PATIENCE)
        if self.partitioning:
            self._exchange()
            assert self.membership.heartbeat
            last = replace(self.membership.heartbeat, address=None, ends=None, has_left=True)
            self.membership.heartbeat = last
            with suppress(OSError):
                self.membership.post()
        self.ownership.leave(_PATIENCE)
        if not self._context.stop.is_set():
            # An interpreter that exits in the middle of a fit can abort instead.
            self._tasks.stop(self._context.options.kafka_timeout.total_seconds())

    def _checkpoint(self) -> None:
        for owned in start_checkpoints(self.ownership.active()):
            owned.shard.checkpoint()

    def _start(self, topics: Mapping[str, Topic]) -> Manifest:
        manifest, self.partitioning = self._config.join(topics)
        tasks, context, ownership = self._tasks, self._context, self.ownership
        parts = self._snapshots, self.membership, ownership, self._follower, tasks, context
        tasks.start("heartbeat", self.membership.exchange)
        tasks.start("follow", self._follow)
        tasks.start("lead", Leader(*parts, manifest.shards).step)
        if manifest.settings.window:
            tasks.start("expire", self._expire)
        if context.options.output_topic:
            state = self._config.state
            repairs = OutputRepairs(state, ownership, self.partitioning, tasks, context)
            tasks.start("repair", repairs.step)
        self._watch_for_vacancies(set())
        log.info("Joining group %s for %d shards.", manifest.group, manifest.shards)
        return manifest

    def _follow(self) -> bool:
        """Take part in snapshots, which needs the pool, and so whether events have labels."""
        if not self._config.settings.awaits_labels:
            return self._follower.step()
        votes = {one.labelled for one in self.membership.view.heartbeats} - {None}
        decision = any(votes) if votes and self.ownership.leads else None
        if not self._settled.done() and (settings := self._config.settled(decision)):
            self._settled.set_result(settings)
        return bool(votes)

    def _exchange(self) -> None:
        """If anything has changed, renew this worker's heartbeat and take in the others'."""
        assert self.partitioning
        view, shards = self.membership.view, list(self.ownership.shards.values())
        for other in view.heartbeats:
            self.partitioning.learn(other.partitioner)
        self._watch_for_vacancies(set(range(self.partitioning.shards)) - view.owned)
        heartbeat = Heartbeat(
            self.worker,
            tuple(owned.report() for owned in shards),
            self.address,
            self.partitioning.partitioner,
            self._ends,
            labelled=self._labelled,
            latest_times=[owned.part.latest_times() for owned in shards],
        )
        if heartbeat == self.membership.heartbeat and view is self._taken_in:
            return
        shared = SharedState([owned.part for owned in shards])
        heartbeat = replace(heartbeat, progress=shared.progress, counts=shared.counts)
        self.membership.heartbeat, self._taken_in = heartbeat, view
        # This worker's own heartbeat in the view is an older one, with perhaps other shards.
        others = [one for one in view.heartbeats if one.worker != self.worker]
        workers = view.updated((*others, heartbeat)).assignment(self.partitioning.shards)
        if any(one is heartbeat for one in workers):
            shared.take_in([one for one in workers if one is not heartbeat])

    def _expire(self) -> None:
        """Keep each shard's window at the common time, whether or not the shard gets events."""
        assert self.partitioning
        now = self.membership.view.time(self.partitioning.shards, self._config.settings)

        def sweeping() -> Slices[float]:
            spent = 0.0
            for owned in self.ownership.active():
                started = time.thread_time()
                owned.sweep(now)
                spent += time.thread_time() - started
                yield
            return spent

        self._tasks.sleep(_REST * self._tasks.on_loop(sweeping()))

    def _watch_for_vacancies(self, vacant: set[int]) -> None:
        now = time.monotonic()
        if vacant and now < self._overdue:
            return
        if vacant:
            log.warning(
                "No worker of this state holds shard %d. Unless it is still being loaded, "
                "a consumer with another --state is using group %s.",
                min(vacant),
                self._context.options.group,
            )
        self._overdue = now + self._context.options.kafka_timeout.total_seconds()

    def _check_partitions_now(self) -> None:
        """Producers may know of new partitions first. Their events must wait, not be rejected."""
        assert self._manifest
        while True:
            with suppress(UnavailableError):
                describe = self._context.admin.describe
                topics = {name: describe(name) for name in self._context.options.topic}
                return self._manifest.check_partitions(topics)
            if self._context.stop.wait(1):
                raise StoppedError
