"""Sets the offsets of a consumer group that has no members."""

import time

from confluent_kafka import Consumer, KafkaError, TopicPartition

from streamseg_connectors.kafka.admin import Offsets, topic_partitions
from streamseg_connectors.kafka.connection import Connection, UnavailableError

_TIMEOUT = 5.0
"""Seconds. A commit only informs lag tools, so a stop does not wait long for one."""
# A commit waits for an absent coordinator for a session's length, and a client cannot be destroyed
# before that. No session is ever opened.
_DEFAULTS = {"session.timeout.ms": 3000}
_FIXED = {"group.protocol": "classic", "enable.auto.commit": False}


class Committer:
    """Used by one thread.

    The admin client has a call for this, but librdkafka aborts the process when such a call
    outlives its coordinator. A consumer's commit has no such fault.
    """

    def __init__(self, connection: Connection, group: str) -> None:
        self._connection, self._group = connection, group
        self._pending = False
        self._error: KafkaError | None = None
        fixed = _FIXED | {"group.id": group, "on_commit": self._answered}
        self._consumer = connection.open(Consumer, _DEFAULTS, fixed)

    def commit(self, offsets: Offsets) -> None:
        # One at a time, so that an old commit cannot be retried after a newer one.
        if self._is_answered(within=0):
            # Asynchronous, because the other kind cannot be given a time limit.
            self._consumer.commit(offsets=topic_partitions(offsets), asynchronous=True)
            self._pending = True
            if self._is_answered(within=_TIMEOUT) and not self._error:
                return
        raise UnavailableError(f"offsets were not committed to group {self._group}: {self._why()}")

    def _is_answered(self, within: float) -> bool:
        deadline = time.monotonic() + within
        self._consumer.poll(0)
        while self._pending and time.monotonic() < deadline:
            self._consumer.poll(0.005)
        return not self._pending

    def _answered(self, error: KafkaError | None, partitions: list[TopicPartition]) -> None:
        self._pending = False
        self._error = error or next((part.error for part in partitions if part.error), None)

    def _why(self) -> str:
        if self._pending or not self._error:
            return "its coordinator does not answer"
        if self._error.code() == KafkaError.UNKNOWN_MEMBER_ID:
            return "other consumers are using that group"
        return self._connection.explain(self._error)
