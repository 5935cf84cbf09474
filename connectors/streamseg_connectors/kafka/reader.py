"""Reads chosen partitions from chosen positions, in batches, without joining a group.

After an unclean leader election, a partition can hold other messages at offsets that were already
read. So a position includes the leader epoch of the message before it, and the broker is asked
whether its log still has that epoch there (KIP-320).
"""

import re
from bisect import bisect_left
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import Enum, auto
from itertools import groupby
from typing import NamedTuple, Self

import orjson
from confluent_kafka import (
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from streamseg_connectors.errors import ConnectorError
from streamseg_connectors.kafka.admin import Partition
from streamseg_connectors.kafka.connection import Connection

BATCH = 8192
"""Messages. Beyond this, a batch's fixed costs no longer show."""
BATCH_BYTES = 4 << 20
LINGER = 0.01
"""Seconds for which a batch that is not full waits for more. It adds to every event's latency."""

_FIRST_BATCH = 64
"""Messages, while their size is not known."""
_SIZE_SAMPLE = 64
"""So many of a batch's messages are measured. librdkafka's queue bounds what they miss."""

_DEFAULTS = {
    "queued.max.messages.kbytes": 16_384,
    # librdkafka's pause of a second, once its queue is full, would starve a fast consumer.
    "fetch.queue.backoff.ms": 5,
    "fetch.wait.max.ms": 100,
    "fetch.error.backoff.ms": 200,
}
_FIXED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
    # Only this event tells of offsets that hold no message at the end of a partition.
    "enable.partition.eof": True,
    "statistics.interval.ms": 500,
}
# librdkafka fetches such a message again and again, or skips it.
_UNREADABLE = {
    KafkaError._BAD_COMPRESSION,
    KafkaError._BAD_MSG,
    KafkaError._NOT_IMPLEMENTED,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
}
# librdkafka gives a truncation the code of any other offset reset, and its place only in words.
_TRUNCATION = re.compile(r"broker end offset is (-?\d+)")


class Position(NamedTuple):
    offset: int
    """Of the next message to read."""
    epoch: int | None = None
    """The leader epoch of the message just before that offset, if it is known."""


class Phase(Enum):
    CONNECTING = auto()
    """librdkafka checks an epoch only in a seek, and can seek only once it is fetching."""
    VALIDATING = auto()
    READING = auto()
    LOST = auto()
    """The broker does not have the position, and nothing more is read."""


@dataclass(eq=False)
class Cursor:
    """One unbroken pass through a partition, which a reader advances."""

    partition: Partition
    position: Position
    stop: int | None = None
    """No message from this offset on is returned."""
    phase: Phase = Phase.CONNECTING
    truncated_at: int | None = None
    """Where the broker's log parts from what was read, if it does; -1 if it cannot say where."""


class Reader:
    """Used by one thread. Cursors change only between polls, so no batch straddles a change."""

    def __init__(self, connection: Connection, group: str) -> None:
        self._connection, self._group = connection, group
        self._cursors: dict[Partition, Cursor] = {}
        self._topics: set[str] = set()
        self._batch = _FIRST_BATCH
        self._fetch_size = FetchSize()
        self._consumer = self._open()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._consumer.close()

    def follow(self, cursors: Collection[Cursor]) -> None:
        """Read for these cursors from now on, and for no others."""
        before, self._cursors = self._cursors, {cursor.partition: cursor for cursor in cursors}
        self._topics |= {partition.topic for partition in self._cursors}
        if gone := [part for part, old in before.items() if self._cursors.get(part) is not old]:
            self._consumer.incremental_unassign([TopicPartition(*part) for part in gone])
        self._assign([cursor for cursor in cursors if before.get(cursor.partition) is not cursor])

    def poll(self) -> dict[Cursor, list[Message]]:
        """The next batch, by cursor. One may have advanced over no message.

        No Python code runs for each message, unless some are events.
        """
        if self._fetch_size.wanted != self._fetch_size.current:
            self._reopen()
        messages = self._consumer.consume(self._batch, LINGER)
        self._fetch_size.polled(is_full=len(messages) == self._batch)
        if sample := messages[:: len(messages) // _SIZE_SAMPLE + 1]:
            fitting = BATCH_BYTES * len(sample) // max(sum(map(len, sample)), 1)
            self._batch = max(min(fitting, BATCH), 1)
        batch: dict[Cursor, list[Message]] = {}
        by_topic: Iterable[tuple[str | None, Iterable[Message]]] = groupby(messages, Message.topic)
        if len(self._topics) == 1:
            by_topic = [(next(iter(self._topics)), messages)]
        for topic, of_topic in by_topic:
            for number, stretch in groupby(of_topic, Message.partition):
                self._advance(Partition(topic, number), list(stretch), batch)  # type: ignore[arg-type]
        for cursor in list(batch):
            if cursor.phase is Phase.CONNECTING:
                del batch[cursor]
                self._validate(cursor)
        return batch

    def _open(self) -> Consumer:
        size = self._fetch_size.start()
        defaults = _DEFAULTS | {"stats_cb": self._fetch_size.observe}
        if not self._connection.settings.keys() & {"fetch.max.bytes", "message.max.bytes"}:
            # librdkafka wants the first to be at least the second, which a consumer does not use.
            defaults |= {"fetch.max.bytes": size, "message.max.bytes": size}
        elif "fetch.max.bytes" not in self._connection.settings:
            defaults |= {"max.partition.fetch.bytes": size}
        return self._connection.open(Consumer, defaults, _FIXED | {"group.id": self._group})

    def _reopen(self) -> None:
        self._consumer.close()
        self._consumer = self._open()
        self._assign([c for c in self._cursors.values() if c.phase is not Phase.LOST])

    def _assign(self, cursors: list[Cursor]) -> None:
        starts = []
        for cursor in cursors:
            offset, epoch = cursor.position
            cursor.phase = Phase.READING if epoch is None else Phase.CONNECTING
            starts.append(
                TopicPartition(*cursor.partition, offset if epoch is None else OFFSET_END)
            )
        if starts:
            self._consumer.incremental_assign(starts)

    def _validate(self, cursor: Cursor) -> None:
        offset, epoch = cursor.position
        assert epoch is not None
        try:
            self._consumer.seek(TopicPartition(*cursor.partition, offset, leader_epoch=epoch))
        except KafkaException:
            cursor.phase = Phase.LOST
        else:
            cursor.phase = Phase.VALIDATING

    def _advance(
        self, partition: Partition, stretch: list[Message], batch: dict[Cursor, list[Message]]
    ) -> None:
        """Add consecutive messages and events of one partition to a batch."""
        cursor, end = self._cursors.get(partition), -1
        if events := list(filter(Message.error, stretch)):
            end = max(self._handle(cursor, event) for event in events)
            stretch = [message for message in stretch if message.error() is None]
        if cursor is None or cursor.phase is Phase.LOST or not (stretch or end >= 0):
            return
        messages = batch.setdefault(cursor, [])
        if cursor.phase is Phase.CONNECTING:
            return
        cursor.phase = Phase.READING
        if cursor.stop is not None:
            end = min(max(end, offset_of(stretch[-1]) + 1 if stretch else -1), cursor.stop)
            stretch = stretch[: bisect_left(stretch, cursor.stop, key=offset_of)]
        if stretch:
            messages += stretch
            cursor.position = Position(offset_of(stretch[-1]) + 1, stretch[-1].leader_epoch())
        if end > cursor.position.offset:  # past a transaction's marker, whose epoch is not shown
            cursor.position = Position(end)

    def _handle(self, cursor: Cursor | None, event: Message) -> int:
        """Act on an event. Returns the offset that it shows to have been reached, or -1."""
        error = event.error()
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF:
            return offset_of(event)
        if error.code() == KafkaError._AUTO_OFFSET_RESET and cursor:
            if truncation := _TRUNCATION.search(error.str()):
                cursor.truncated_at = max(int(truncation[1]), -1)
            cursor.phase = Phase.LOST
        elif error.fatal() or error.code() in _UNREADABLE:
            raise ConnectorError(f"{place_of(event)}: {self._connection.explain(error)}")
        else:
            self._connection.warn(error)
        return -1


class FetchSize:
    """Chooses ``fetch.max.bytes`` so that a fetch fits in memory once it is decompressed.

    librdkafka decompresses a whole response at once, and 1 MiB of zstd can hold gigabytes. So
    fetches start small, where a broker sends one producer's batch at a time. They grow if that
    leaves the reader waiting, as far as the compression ratio seen so far allows.
    """

    SMALLEST, LARGEST = 16 << 10, 256 << 10
    """The larger still gives 8 MiB a second from each broker that is 30 ms away."""
    DECOMPRESSED = 32 << 20
    OVERHEAD = 300
    """About the bytes that librdkafka keeps beside each message."""
    STEP = 4
    """A change takes a new consumer, so it is made only for this factor or more."""
    EVIDENCE = 1 << 20
    """Bytes of messages behind a decision. With fewer, the protocol's own traffic would count."""

    def __init__(self) -> None:
        self.current = self.wanted = self.SMALLEST
        self._received = self._held = self._held_at_last_look = 0
        self._waits = 0

    def start(self) -> int:
        """The size for a new consumer, whose statistics begin at zero."""
        self.current = self.wanted
        self._received = self._held = self._held_at_last_look = 0
        return self.current

    def polled(self, *, is_full: bool) -> None:
        self._waits += -1 if is_full else 1

    def observe(self, statistics: str) -> None:
        totals = orjson.loads(statistics)
        held = totals["rxmsg_bytes"] + self.OVERHEAD * totals["rxmsgs"]
        received, grown = totals["rx_bytes"] - self._received, held - self._held
        if grown >= self.EVIDENCE:
            fitting = max(min(self.DECOMPRESSED * received // grown, self.LARGEST), self.SMALLEST)
            is_short = self._waits > 0 and fitting >= self.current * self.STEP
            if is_short or fitting * self.STEP <= self.current:
                self.wanted = fitting
        is_idle, self._held_at_last_look = held - self._held_at_last_look < self.SMALLEST, held
        if is_idle or grown >= self.EVIDENCE:
            self._received, self._held, self._waits = totals["rx_bytes"], held, 0


def offset_of(message: Message) -> int:
    return message.offset() or 0


def place_of(message: Message) -> str:
    return f"{message.topic()}[{message.partition()}] offset {message.offset()}"
