"""Membership of a consumer group, for a process that reads its partitions by other means."""

from collections.abc import Callable
from typing import Protocol

from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from streamseg_connectors.errors import ConnectorError
from streamseg_connectors.kafka.admin import Offsets, topic_partitions
from streamseg_connectors.kafka.connection import Connection

_DEFAULTS = {"session.timeout.ms": 10_000, "heartbeat.interval.ms": 1_000}
_FIXED = {
    "group.protocol": "classic",
    # A member keeps working through a rebalance, and gives up only the partitions that move.
    "partition.assignment.strategy": "cooperative-sticky",
    "enable.auto.commit": False,
}
_HOPELESS = {
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
    KafkaError.INVALID_GROUP_ID,
    KafkaError.INVALID_SESSION_TIMEOUT,
}


class RebalanceListener(Protocol):
    """Told of partitions by their numbers, from within ``Group.poll``."""

    def assigned(self, numbers: list[int]) -> None: ...

    def revoked(self, numbers: list[int]) -> None:
        """Nobody else gets them before this returns, unless the member is evicted meanwhile."""

    def lost(self, numbers: list[int]) -> None:
        """Others may have them already."""


class Group:
    """One thread polls. Another may commit, and closes once polling has ended."""

    def __init__(self, connection: Connection, name: str) -> None:
        self._connection, self._name = connection, name
        self._consumer = connection.open(Consumer, _DEFAULTS, _FIXED | {"group.id": name})

    def join(self, topic: str, listener: RebalanceListener) -> None:
        def assign(consumer: Consumer, partitions: list[TopicPartition]) -> None:
            idle = [TopicPartition(topic, part.partition, OFFSET_END) for part in partitions]
            consumer.incremental_assign(idle)
            consumer.pause(idle)
            listener.assigned([part.partition for part in partitions])

        self._consumer.subscribe(
            [topic],
            on_assign=assign,
            on_revoke=_by_number(listener.revoked),
            on_lost=_by_number(listener.lost),
        )

    def poll(self) -> None:
        """Pass on what has changed, and show the group that this process is at work."""
        event = self._consumer.poll(0)
        if event is None or (error := event.error()) is None:
            return
        if error.fatal() or error.code() in _HOPELESS:
            reason = self._connection.explain(error)
            raise ConnectorError(f"group {self._name} cannot be joined: {reason}")
        self._connection.warn(error)

    def commit(self, offsets: Offsets) -> bool:
        """Whether the coordinator took the offsets, which it does only from a current member."""
        try:
            answers = self._consumer.commit(offsets=topic_partitions(offsets), asynchronous=False)
        except KafkaException:
            return False
        return not any(answer.error for answer in answers)

    def close(self) -> None:
        """Leave, so that the others need not wait for the session to time out."""
        self._consumer.close()


def _by_number(
    tell: Callable[[list[int]], None],
) -> Callable[[Consumer, list[TopicPartition]], None]:
    return lambda _, partitions: tell([part.partition for part in partitions])
