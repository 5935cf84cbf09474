"""Polls and decodes on a thread of its own, a few batches ahead of the counting."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from operator import itemgetter
from queue import Empty, Full, Queue
from typing import Self

import numpy as np
from confluent_kafka import Message

from streamseg.columnar.arrays import Int64s
from streamseg.service.background import Background
from streamseg.service.consumer.decoder import Decoder, Reading
from streamseg.service.context import Context
from streamseg.service.shard import Shard
from streamseg_connectors.kafka.connection import UnavailableError
from streamseg_connectors.kafka.reader import Cursor, Position, Reader

log = logging.getLogger(__name__)

_AHEAD = 8
"""Batches that may wait, so that a short pause in the counting does not stop the fetching."""
_RETRY_AFTER = 1.0
"""Seconds between two requests to a registry that is down."""

Messages = list[Message] | dict[int, Message]
"""By their index in a reading: at least those that may become dead letters."""


@dataclass(frozen=True)
class Fetched:
    """One shard's part of a batch."""

    shard: Shard
    reached: dict[Cursor, Position]
    messages: Messages
    reading: Reading | None
    """None when positions have advanced over no message."""


class Fetcher:
    def __init__(self, decoder: Decoder, context: Context) -> None:
        self.plan: Mapping[Cursor, Shard] = {}
        """What to read, and for whom. Its owner replaces it, and never changes it."""
        self.held_up_by: str | None = None
        """Why the batch in hand cannot be decoded just now."""
        self._decoder, self._is_cluster = decoder, context.shared_state
        self._reader = Reader(context.connection, context.options.group)
        self._batches: Queue[list[Fetched]] = Queue(_AHEAD)
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        self._fetching = Background("fetch").submit(self._fetch)
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._fetching.exception()

    def next(self, timeout: float) -> list[Fetched]:
        """What is still in the plan of the next batch, if one comes in time."""
        try:
            batch = self._batches.get(timeout=timeout)
        except Empty:
            if self._fetching.done():
                self._fetching.result()
            return []
        return [part for part in batch if part.reached.keys() <= self.plan.keys()]

    def _fetch(self) -> None:
        plan: Mapping[Cursor, Shard] = {}
        with self._reader as reader:
            while not self._closed.is_set():
                if self.plan is not plan:
                    plan = self.plan
                    reader.follow(plan)
                if batch := self._decode(reader.poll(), plan):
                    self._hand_over(batch)

    def _decode(
        self, polled: dict[Cursor, list[Message]], plan: Mapping[Cursor, Shard]
    ) -> list[Fetched]:
        by_shard: defaultdict[Shard, list[Cursor]] = defaultdict(list)
        for cursor in polled:
            by_shard[plan[cursor]].append(cursor)
        batch = []
        for shard, cursors in by_shard.items():
            messages = list(chain.from_iterable(polled[cursor] for cursor in cursors))
            reading = self._read(messages, shard) if messages else None
            if reading and shard.engine.settings.window:
                reading.batch = replace(
                    reading.batch, received=_received(messages)[reading.origins]
                )
            kept: Messages = messages
            # Freeing them here, while they are in the cache, spares the thread that counts.
            if reading and not self._is_cluster:
                kept = {index: messages[index] for index in reading.rejects}
            batch.append(Fetched(shard, {c: c.position for c in cursors}, kept, reading))
        return batch

    def _read(self, messages: list[Message], shard: Shard) -> Reading | None:
        """Waits for a registry that is down: its outage says nothing about the messages."""
        while not self._closed.is_set():
            try:
                reading = self._decoder.read(messages, shard.engine)
            except UnavailableError as error:
                if not self.held_up_by:
                    log.warning("%s. Waiting for it.", error)
                self.held_up_by = str(error)
                self._closed.wait(_RETRY_AFTER)
            else:
                self.held_up_by = None
                return reading
        return None

    def _hand_over(self, batch: list[Fetched]) -> None:
        while not self._closed.is_set():
            with suppress(Full):
                self._batches.put(batch, timeout=0.1)
                return


def _received(messages: list[Message]) -> Int64s:
    """Kafka's timestamps in microseconds. Producers set them, so the wall clock bounds them too."""
    now = time.time_ns() // 1_000_000
    stamps = np.fromiter(map(itemgetter(1), map(Message.timestamp, messages)), np.int64)
    return np.where((stamps > 0) & (stamps < now), stamps, now) * 1000
