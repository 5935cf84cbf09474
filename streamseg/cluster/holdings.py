"""Takes shards over and hands them on, as Kafka assigns and revokes their partitions."""

import gc
import logging
import math
import time
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from streamseg.cluster.board import Board
from streamseg.cluster.checkpoints import ShardStore, shard_folder
from streamseg.cluster.held import Held
from streamseg.cluster.terms import Terms
from streamseg.cluster.tickets import claim
from streamseg.columnar.memory import release_memory
from streamseg.engine.engine import Engine
from streamseg.engine.sharding import PoolShare
from streamseg.errors import StreamsegError
from streamseg.service.background import Background
from streamseg.service.context import Context
from streamseg.service.shard import Shard, saved_offsets
from streamseg.service.sinks.output import Mark
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic
from streamseg_connectors.kafka.group import Group

log = logging.getLogger(__name__)

_RETRY_AFTER = 0.2
_LET_GO_WITHIN = 1.0
"""Seconds until no thread or request refers to a dropped shard any more."""

_Loaded = tuple[ShardStore, Engine, PoolShare]


@dataclass(eq=False)
class _Takeover:
    number: int
    started: float
    loading: Future[_Loaded | None] | None = None


class Loss(NamedTuple):
    """A shard that was lost while it may have had messages on their way to the output topic."""

    number: int
    ticket: int
    mark: Mark | None
    """Where the topic ended before anybody else had the shard."""
    delivered: Future[Any]


class Holdings:
    """Belongs to the consumer loop, but any thread may read ``held`` and call ``confirm``."""

    def __init__(self, terms: Terms, board: Board, context: Context) -> None:
        self.held: Mapping[int, Held] = {}
        """Replaced, never changed."""
        self.losses: deque[Loss] = deque()
        self._terms, self._board, self._context = terms, board, context
        self._takeovers: dict[int, _Takeover] = {}
        self._topics: Mapping[str, Topic] = {}
        self._release_at = math.inf
        self._group = Group(context.connection, context.options.group)
        # A commit waits for as long as the broker is away, and a large shard loads for seconds.
        self._committer, self._loader = Background("group"), Background("restore")

    def active(self) -> list[Held]:
        return [held for held in self.held.values() if held.active]

    def tick(self, topics: Mapping[str, Topic]) -> None:
        if not self._topics:
            # Partition n of the other topics goes with partition n of this one.
            self._group.join(min(topics), self)
        self._topics = topics
        self._group.poll()
        for number, held in self.held.items():
            # librdkafka tells of a loss only once it has reached the coordinator again.
            if self._board.view.ticket(number) > held.ticket:
                self._lose(held)
                self._drop(number)
        for takeover in list(self._takeovers.values()):
            if takeover.loading and takeover.loading.done():
                del self._takeovers[takeover.number]
                if loaded := takeover.loading.result():
                    self._hold(takeover, *loaded)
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
            if (held := self.held.get(number)) and held.active:
                try:
                    held.shard.checkpoint()
                except StreamsegError as error:
                    log.error("Shard %d: %s. Its next holder repeats the work.", number, error)
                self._drop(number)
                log.info("Handed shard %d over.", number)

    def lost(self, numbers: list[int]) -> None:
        """Such a shard stays for lookups until its next holder is known."""
        for number in numbers:
            self._takeovers.pop(number, None)
            if held := self.held.get(number):
                self._lose(held)

    def confirm(self, held: Held) -> bool:
        """Whether Kafka counted this worker as the shard's holder at a moment during the call."""
        # A revocation runs before the member can rejoin, so it shows by the time a later
        # generation's commit has returned.
        return self._commit(held.number, held.shard.saved.offsets) and held.active

    def leave(self, patience: float) -> None:
        """Give up all that is held, without saving it."""
        self._takeovers.clear()
        for number in self.held:
            self._drop(number)
        left, idle = self._committer.submit(self._group.close), self._loader.submit(lambda: None)
        wait([left, idle], patience)

    def _lose(self, held: Held) -> None:
        if not held.active:
            return
        held.active = False
        log.warning("Lost shard %d: this worker was paused, or cut off from Kafka.", held.number)
        if self._context.options.output_topic:
            mark = (held.store.undisputed.get("output") or {}).get("mark")
            delivered = self._context.outbox.flush(held.shard.output)
            self.losses.append(Loss(held.number, held.ticket, mark, delivered))

    def _drop(self, number: int) -> None:
        if held := self.held.get(number):
            held.active = False
            self.held = {other: kept for other, kept in self.held.items() if other != number}
            self._release_at = time.monotonic() + _LET_GO_WITHIN

    def _load(self, takeover: _Takeover) -> _Loaded | None:
        """Draw a ticket and restore the shard, for as long as it is still assigned."""
        number, loaded = takeover.number, None
        deadline = time.monotonic() + self._context.options.kafka_timeout.total_seconds()
        while self._takeovers.get(number) is takeover:
            try:
                loaded = loaded or self._claim_and_restore(number)
                if self._commit(number, saved_offsets(loaded[1].inputs)):
                    return loaded
            except OSError:
                if time.monotonic() > deadline:
                    raise
            time.sleep(_RETRY_AFTER)
        return None

    def _claim_and_restore(self, number: int) -> _Loaded:
        folder = shard_folder(self._terms.state, number)
        store = ShardStore(folder, claim(folder, above=self._board.view.ticket(number)))
        engine = self._terms.restore(store.load())
        return store, engine, PoolShare(engine)

    def _commit(self, number: int, saved: Offsets) -> bool:
        topic = self._topics[min(self._topics)]
        partition = Partition(topic.name, number)
        offsets = {partition: saved.get(partition, topic.first[partition])}
        return self._committer.submit(partial(self._group.commit, offsets)).result()

    def _hold(
        self, takeover: _Takeover, store: ShardStore, engine: Engine, pool: PoolShare
    ) -> None:
        number = takeover.number
        ends = {Partition(name, number): topic.end for name, topic in self._topics.items()}
        backlog = {partition: end[partition] for partition, end in ends.items()}
        shard = Shard(engine, store, self._tell_group, self._context)
        self.held = {**self.held, number: Held(number, store, shard, pool, backlog)}
        seconds, users = time.monotonic() - takeover.started, engine.ledger.user_count
        log.info("Took over shard %d with %s users in %.1f s.", number, f"{users:,}", seconds)

    def _tell_group(self, offsets: Offsets) -> None:
        """For lag tools only, so no checkpoint waits for it."""
        self._committer.submit(partial(self._group.commit, offsets))
