"""Polls and decodes on a thread of its own, a few batches ahead of the counting."""

import logging
import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from queue import Empty, Full, Queue
from typing import Self

from confluent_kafka import Message

from streamseg.service.background import Background
from streamseg.service.consumer.decoder import Decoder, Reading
from streamseg.service.context import Context
from streamseg.service.shard import Shard
from streamseg_connectors.kafka.admin import Partition
from streamseg_connectors.kafka.connection import UnavailableError
from streamseg_connectors.kafka.reader import LINGER, Reader, Run

log = logging.getLogger(__name__)

_AHEAD = 8
_RETRY_AFTER = 1.0


@dataclass(eq=False)
class Cursor:
    """One unbroken pass through a partition. A new one starts after any change of place."""

    partition: Partition
    shard: Shard
    start: int
    stop: int | None
    out_of_range: bool = False
    """Set by the fetcher when the broker does not have the next offset."""


@dataclass(frozen=True)
class Parcel:
    """A batch for one shard."""

    shard: Shard
    reached: dict[Cursor, int]
    messages: list[Message]
    reading: Reading | None
    """None when offsets have advanced over no message."""


class Fetcher:
    def __init__(self, decoder: Decoder, context: Context) -> None:
        self.plan: Mapping[Partition, Cursor] = {}
        """What to read. Its owner replaces it, and never changes it."""
        self.held_up_by: str | None = None
        """Why the batch in hand cannot be decoded just now."""
        self._decoder = decoder
        self._reader = Reader(context.connection, context.options.group)
        self._parcels: Queue[Parcel] = Queue(_AHEAD)
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        self._fetching = Background("fetch").submit(self._fetch)
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._fetching.exception()

    def next(self) -> Parcel | None:
        """The next parcel that is still in the plan, if one comes within a moment."""
        try:
            parcel = self._parcels.get(timeout=LINGER)
        except Empty:
            if self._fetching.done():
                self._fetching.result()
            return None
        current = all(self.plan.get(cursor.partition) is cursor for cursor in parcel.reached)
        return parcel if current else None

    def _fetch(self) -> None:
        held: Mapping[Partition, Cursor] = {}
        with self._reader as reader:
            while not self._closed.is_set():
                if (plan := self.plan) is not held:
                    reader.remove([part for part in held if plan.get(part) is not held[part]])
                    reader.add({p: new.start for p, new in plan.items() if held.get(p) is not new})
                    held = plan
                runs = {held[partition]: run for partition, run in reader.poll().items()}
                for parcel in self._parcels_of(runs):
                    self._hand_over(parcel)
                for partition in reader.out_of_range:
                    held[partition].out_of_range = True

    def _parcels_of(self, runs: dict[Cursor, Run]) -> Iterator[Parcel]:
        by_shard: defaultdict[Shard, dict[Cursor, Run]] = defaultdict(dict)
        for cursor, run in runs.items():
            by_shard[cursor.shard][cursor] = run if cursor.stop is None else run.until(cursor.stop)
        for shard, own in by_shard.items():
            messages = list(chain.from_iterable(run.messages for run in own.values()))
            reading = self._decode(messages, shard) if messages else None
            if self._closed.is_set():
                return
            yield Parcel(
                shard, {cursor: run.next_offset for cursor, run in own.items()}, messages, reading
            )

    def _decode(self, messages: list[Message], shard: Shard) -> Reading | None:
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

    def _hand_over(self, parcel: Parcel) -> None:
        while not self._closed.is_set():
            with suppress(Full):
                self._parcels.put(parcel, timeout=0.1)
                return
