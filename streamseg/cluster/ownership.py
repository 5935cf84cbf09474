"""Takes shards over and hands them on, as Kafka assigns and revokes their partitions."""

import gc
import logging
import math
import time
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from streamseg.cluster.checkpoints import ShardStore, shard_folder
from streamseg.cluster.fencing import claim
from streamseg.cluster.manifest import WorkerConfig
from streamseg.cluster.membership import Membership, ShardReport
from streamseg.cluster.partitioning import Partitioning
from streamseg.cluster.tasks import PeriodicTasks
from streamseg.columnar.memory import release_memory
from streamseg.columnar.slices import Slices
from streamseg.engine.engine import Engine
from streamseg.engine.sharding import EngineShard
from streamseg.errors import StreamsegError
from streamseg.events.batch import NO_TIME
from streamseg.service.background import Background
from streamseg.service.context import Context
from streamseg.service.shard import Shard, explain_start, saved_offsets
from streamseg.service.sinks.outbox import Output
from streamseg.service.sinks.output import Mark
from streamseg.state.clock import microseconds
from streamseg.storage.bundle import Bundle, DamagedError
from streamseg.storage.folder import Folder
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic
from streamseg_connectors.kafka.connection import UnavailableError
from streamseg_connectors.kafka.group import Group

log = logging.getLogger(__name__)

_RETRY_AFTER = 0.2
"""Seconds between two tries at a takeover, whose commit fails while the group rebalances."""
_SWEEP_AFTER = 0.01
"""The share of the window by which time must pass before a shard without events is swept."""
_LET_GO_WITHIN = 1.0
"""Seconds until no thread or request refers to a dropped shard any more."""


@dataclass(eq=False)
class OwnedShard:
    """A shard in this worker's memory."""

    token: int
    """Confirmed by Kafka when the shard was taken over."""
    store: ShardStore
    part: EngineShard
    shard: Shard
    backlog: dict[Partition, float]
    """Where its partitions ended at the takeover, or infinity until Kafka has said.

    The last owner may have read that far.
    """
    active: bool = True
    """False once Kafka has taken the partition away: no more reading, saving or fitting."""
    sampled_at: float = field(default_factory=time.monotonic)
    swept: tuple[Offsets, int] = ({}, NO_TIME)
    """Its offsets and the common time at the last ``sweep``."""

    @property
    def number(self) -> int:
        return self.part.number

    @property
    def engine(self) -> Engine:
        return self.part.engine

    @property
    def is_caught_up(self) -> bool:
        offsets = self.shard.offsets
        return all(offsets.get(partition, 0) >= end for partition, end in self.backlog.items())

    def sweep(self, now: int) -> None:
        """Renew ``latest_times`` and drop what has expired, if the shard or the time has moved."""
        offsets, then = self.swept
        if self.active and (window := self.engine.settings.window):
            self.part.set_time(now)
            if offsets != self.shard.offsets or now - then > microseconds(window) * _SWEEP_AFTER:
                self.engine.sweep()
                self.swept = dict(self.shard.offsets), now

    def report(self) -> ShardReport:
        engine, saved, number = self.engine, self.shard.saved, self.number
        offsets = {p: at for p, at in saved.offsets.items() if p.number == number}
        if engine.settings.window:
            offsets = {p: min(at, self.swept[0].get(p, -1)) for p, at in offsets.items()}
        return ShardReport(
            number=number,
            token=self.token,
            users=self.part.users,
            events=engine.events,
            new_events=self.part.new_events,
            due=engine.snapshot_due(time.monotonic() - self.sampled_at),
            model=engine.version,
            saved_model=saved.model,
            saved_offsets={partition.topic: at for partition, at in offsets.items()},
        )


def start_checkpoints(shards: list[OwnedShard]) -> list[OwnedShard]:
    """Have these shards write side by side, before the caller waits for each in turn."""
    for shard in (owned.shard for owned in shards):
        if shard.progress() != shard.saved:
            shard.checkpoint_soon()
            shard.tick()
    return shards


class _Loaded(NamedTuple):
    token: int
    store: ShardStore
    part: EngineShard


@dataclass(eq=False)
class _Takeover:
    number: int
    started: float
    loading: Future[_Loaded | None] | None = None


class _Loss(NamedTuple):
    """A shard that was lost while it may have had messages on their way to the output topic."""

    number: int
    token: int
    mark: Mark | None
    """Where the topic ended before anybody else had the shard."""
    delivered: Future[Any]


class Ownership:
    """The group's rebalance listener.

    It belongs to the consumer loop, but any thread may read ``shards`` and call ``confirm``.
    """

    def __init__(self, config: WorkerConfig, membership: Membership, context: Context) -> None:
        self.shards: Mapping[int, OwnedShard] = {}
        """Replaced, never changed."""
        self.losses: deque[_Loss] = deque()
        self._config, self._membership, self._context = config, membership, context
        self._takeovers: dict[int, _Takeover] = {}
        self._topics: Mapping[str, Topic] = {}
        self._uncommitted: dict[Partition, int] = {}
        self._release_at = math.inf
        self._group = Group(context.connection, context.options.group)
        # A commit waits for as long as the broker is away, and a large shard loads for seconds.
        self._committer, self._loader = Background("group"), Background("restore")

    def active(self) -> list[OwnedShard]:
        return [owned for owned in self.shards.values() if owned.active]

    @property
    def leads(self) -> OwnedShard | None:
        """Shard 0, if it is here: its owner is the cluster's leader."""
        first = self.shards.get(0)
        return first if first and first.active else None

    def tick(self, topics: Mapping[str, Topic]) -> None:
        if not self._topics:
            # Partition n of the other topics goes with partition n of this one.
            self._group.join(min(topics), self)
        if topics is not self._topics:
            self._topics = topics
            for owned in self.shards.values():
                self._note_ends(owned)
        self._group.poll()
        view = self._membership.view
        for number, owned in self.shards.items():
            # librdkafka tells of a loss only once it has reached the coordinator again.
            if view.token(number) > owned.token:
                self._lose(owned)
                self._drop(number)
        for takeover in list(self._takeovers.values()):
            if takeover.loading and takeover.loading.done():
                del self._takeovers[takeover.number]
                if loaded := takeover.loading.result():
                    self._own(takeover, loaded)
        if time.monotonic() >= self._release_at:
            self._release_at = math.inf
            self._loader.submit(gc.collect)
            self._loader.submit(release_memory)

    def assigned(self, numbers: list[int]) -> None:
        for number in sorted(numbers):
            self._drop(number)
            takeover = self._takeovers[number] = _Takeover(number, time.monotonic())
            takeover.loading = self._loader.submit(partial(self._load, takeover))

    def revoked(self, numbers: list[int]) -> None:
        for number in numbers:
            self._takeovers.pop(number, None)
        for owned in start_checkpoints([one for one in self.active() if one.number in numbers]):
            try:
                owned.shard.checkpoint()
            except StreamsegError as error:
                log.error("Shard %d: %s. Its next owner repeats the work.", owned.number, error)
            self._drop(owned.number)
            log.info("Handed shard %d over.", owned.number)

    def lost(self, numbers: list[int]) -> None:
        """Such a shard stays for lookups until its next owner is known."""
        for number in numbers:
            self._takeovers.pop(number, None)
            if owned := self.shards.get(number):
                self._lose(owned)

    def confirm(self, owned: OwnedShard) -> bool:
        """Whether Kafka counted this worker as the shard's owner at a moment during the call."""
        # A revocation runs before the member can rejoin, so it shows by the time a later
        # generation's commit has returned.
        return self._commit(owned.number, owned.shard.saved.offsets) and owned.active

    def leave(self, patience: float) -> None:
        """Give up all that is owned, without saving it."""
        self._takeovers.clear()
        for number in self.shards:
            self._drop(number)
        left, idle = self._committer.submit(self._group.close), self._loader.submit(lambda: None)
        wait([left, idle], patience)

    def _lose(self, owned: OwnedShard) -> None:
        if not owned.active:
            return
        owned.active = False
        log.warning("Lost shard %d: this worker was paused, or cut off from Kafka.", owned.number)
        if self._context.options.output_topic:
            mark = (owned.store.undisputed.get("output") or {}).get("mark")
            delivered = self._context.outbox.flush(owned.shard.output)
            self.losses.append(_Loss(owned.number, owned.token, mark, delivered))

    def _drop(self, number: int) -> None:
        if owned := self.shards.get(number):
            owned.active = False
            self.shards = {other: kept for other, kept in self.shards.items() if other != number}
            self._release_at = time.monotonic() + _LET_GO_WITHIN

    def _load(self, takeover: _Takeover) -> _Loaded | None:
        """Draw a fencing token and restore the shard, for as long as it is still assigned."""
        number, loaded = takeover.number, None
        deadline = time.monotonic() + self._context.options.kafka_timeout.total_seconds()
        while self._takeovers.get(number) is takeover:
            try:
                loaded = loaded or self._claim_and_restore(number)
                if self._commit(number, saved_offsets(loaded.part.engine.inputs)):
                    return loaded
            except OSError:
                if time.monotonic() > deadline:
                    raise
            time.sleep(_RETRY_AFTER)
        return None

    def _claim_and_restore(self, number: int) -> _Loaded:
        folder = shard_folder(self._config.state, number)
        token = claim(folder, above=self._membership.view.token(number))
        store = ShardStore(folder, token)
        return _Loaded(token, store, EngineShard(number, self._config.restore(store)))

    def _commit(self, number: int, saved: Offsets) -> bool:
        topic = self._topics[min(self._topics)]
        partition = Partition(topic.name, number)
        offsets = {partition: saved.get(partition, topic.first.get(partition, 0))}
        return self._committer.submit(partial(self._group.commit, offsets)).result()

    def _own(self, takeover: _Takeover, loaded: _Loaded) -> None:
        number = takeover.number
        if number == 0:
            explain_start(loaded.part.engine, self._context.options)
        loaded.part.settle(self._config.settings)
        shard = Shard(loaded.part.engine, loaded.store, self._tell_group, self._context)
        backlog = {Partition(name, number): math.inf for name in self._topics}
        owned = OwnedShard(*loaded, shard, backlog)
        self._note_ends(owned)
        self.shards = {**self.shards, number: owned}
        seconds, users = time.monotonic() - takeover.started, loaded.part.users
        log.info("Took over shard %d with %s users in %.1f s.", number, f"{users:,}", seconds)

    def _note_ends(self, owned: OwnedShard) -> None:
        for partition, end in owned.backlog.items():
            if end == math.inf:
                owned.backlog[partition] = self._topics[partition.topic].end.get(partition, end)

    def _tell_group(self, offsets: Offsets) -> None:
        """For lag tools only, so no checkpoint waits for it, and one commit serves many shards."""
        self._uncommitted.update(offsets)
        self._committer.submit(self._commit_waiting)

    def _commit_waiting(self) -> None:
        if offsets := {part: self._uncommitted.pop(part) for part in list(self._uncommitted)}:
            self._group.commit(offsets)


class OutputRepairs:
    """Keeps the output topic right when a worker wakes from a pause with messages still to send.

    Those messages can land after newer ones from the shard's next owner. So a worker that has lost
    a shard lets them all arrive, and then asks the owner to check the topic from a point before.
    """

    def __init__(
        self,
        state: Folder,
        ownership: Ownership,
        partitioning: Partitioning,
        tasks: PeriodicTasks,
        context: Context,
    ) -> None:
        self._folder = state.child("repairs")
        self._ownership, self._partitioning = ownership, partitioning
        self._tasks, self._context = tasks, context

    def step(self) -> None:
        losses = self._ownership.losses
        while losses:
            loss = losses[0]
            self._context.wait(loss.delivered)
            self._folder.write(f"{loss.number}-{loss.token}.npz", Bundle({"mark": loss.mark}, {}))
            losses.popleft()
        names = self._folder.names()
        for owned in self._ownership.active():
            for name in names:
                if name.startswith(f"{owned.number}-"):
                    self._repair(owned, name)

    def _repair(self, owned: OwnedShard, name: str) -> None:
        output = Output(owned.engine, None, in_sync=False)
        with suppress(DamagedError):  # without a mark, the whole topic is checked
            output.mark = self._folder.read(name).meta["mark"]
        owns = partial(self._partitioning.belong, shard=owned.number)

        def resyncing() -> Slices[Future[None] | None]:
            yield
            return self._context.outbox.resync(output, owns) if owned.active else None

        if resynced := self._tasks.on_loop(resyncing()):
            with suppress(UnavailableError):
                self._context.wait(resynced)
                self._context.wait(self._context.outbox.flush(output))
                self._folder.remove(name)
