"""Reads chosen partitions from chosen offsets, in batches, without joining a group."""

from bisect import bisect_left
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import groupby
from typing import Self

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from streamseg_connectors.errors import ConnectorError
from streamseg_connectors.kafka.admin import Offsets, Partition, topic_partitions
from streamseg_connectors.kafka.connection import Connection

BATCH = 8192
LINGER = 0.02
"""Seconds for which a batch that is not full waits for more messages."""

_DEFAULTS = {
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
}
# librdkafka fetches such a message again and again, or skips it.
_UNREADABLE = {
    KafkaError._BAD_COMPRESSION,
    KafkaError._BAD_MSG,
    KafkaError._NOT_IMPLEMENTED,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
}


@dataclass
class Run:
    """Consecutive messages of one partition, possibly none."""

    messages: list[Message] = field(default_factory=list)
    next_offset: int = 0

    def until(self, stop: int) -> "Run":
        """The part before an offset."""
        kept = self.messages[: bisect_left(self.messages, stop, key=offset_of)]
        return Run(kept, min(self.next_offset, stop))


class Reader:
    """Used by one thread. Partitions change only between polls, so no batch straddles a change."""

    def __init__(self, connection: Connection, group: str) -> None:
        self._connection = connection
        self._consumer = connection.open(Consumer, _DEFAULTS, _FIXED | {"group.id": group})
        self.out_of_range: set[Partition] = set()
        """Partitions that have stopped, because the broker does not have their next offset."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._consumer.close()

    def add(self, offsets: Offsets) -> None:
        if offsets:
            self._consumer.incremental_assign(topic_partitions(offsets))

    def remove(self, partitions: Collection[Partition]) -> None:
        if partitions:
            self._consumer.incremental_unassign([TopicPartition(*part) for part in partitions])
        self.out_of_range.difference_update(partitions)

    def poll(self) -> dict[Partition, Run]:
        """The next batch. No Python code runs for each message, unless some are events."""
        runs: dict[Partition, Run] = {}
        for topic, of_topic in groupby(self._consumer.consume(BATCH, LINGER), Message.topic):
            for number, stretch in groupby(of_topic, Message.partition):
                self._extend(runs, Partition(topic, number), list(stretch))  # type: ignore[arg-type]
        return runs

    def _extend(self, runs: dict[Partition, Run], part: Partition, stretch: list[Message]) -> None:
        reached = -1
        if events := list(filter(Message.error, stretch)):
            reached = max(self._handle(part, event) for event in events)
            stretch = [message for message in stretch if message.error() is None]
        if stretch:
            reached = max(reached, offset_of(stretch[-1]) + 1)
        if reached >= 0:
            run = runs.setdefault(part, Run())
            run.messages += stretch
            run.next_offset = max(run.next_offset, reached)

    def _handle(self, partition: Partition, event: Message) -> int:
        """Act on an event. Returns the offset that it shows to have been reached, or -1."""
        error = event.error()
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF:
            return offset_of(event)
        if error.code() == KafkaError._AUTO_OFFSET_RESET:
            self.out_of_range.add(partition)
        elif error.fatal() or error.code() in _UNREADABLE:
            raise ConnectorError(f"{place_of(event)}: {self._connection.explain(error)}")
        else:
            self._connection.warn(error)
        return -1


def offset_of(message: Message) -> int:
    return message.offset() or 0


def place_of(message: Message) -> str:
    return f"{message.topic()}[{message.partition()}] offset {message.offset()}"
