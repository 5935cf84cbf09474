"""Sends messages in order, and knows when all of them have arrived."""

import math
import time
from collections.abc import Iterable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from streamseg_connectors.errors import ConnectorError
from streamseg_connectors.kafka.connection import Connection, UnavailableError

Record = tuple[bytes | str | None, bytes | None]
"""A key and a value."""
Headers = dict[str, str]

_DEFAULTS = {
    "partitioner": "murmur2_random",  # Java's, so that both put a key in the same partition
    "compression.type": "lz4",
    "linger.ms": 5,
    "queue.buffering.max.kbytes": 65_536,
    # A broker applies a topic's size limit to the whole batch.
    "batch.size": 262_144,
    "message.timeout.ms": 0,
}
_FIXED = {"enable.idempotence": True, "delivery.report.only.error": True}
_TOO_LARGE = {KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE}


class Writer:
    """A producer for one topic, used by one thread."""

    def __init__(self, connection: Connection, topic: str, *, patience: float = math.inf) -> None:
        """``patience``: for how many seconds to wait on a broker that takes nothing."""
        self.topic = topic
        self._connection = connection
        self._patience = patience
        self._failure: KafkaError | None = None
        self._refused: list[Headers] = []
        self._producer = connection.open(Producer, _DEFAULTS, _FIXED | {"on_delivery": self._lost})

    def send(self, records: Iterable[Record]) -> None:
        for key, value in records:
            self._produce(key, value)
        self._producer.poll(0)
        self._check()

    def send_or_shrink(self, key: bytes | None, value: bytes | None, headers: Headers) -> None:
        """Send a message, or if it is too large for the topic, its headers alone."""

        def lost(error: KafkaError | None, message: Message | None) -> None:
            if error and error.code() in _TOO_LARGE:
                self._refused.append(headers)
            else:
                self._lost(error, message)

        self._produce(key, value, headers=headers, on_delivery=lost)
        self._producer.poll(0)
        self._check()

    def flush(self) -> None:
        """Return once the broker has acknowledged everything that was sent."""
        self._drain(0)
        while self._refused:
            self._produce(None, b"", headers=self._refused.pop(0))
            self._drain(0)  # one at a time, since the limit applies to a batch

    def _produce(self, key: bytes | str | None, value: bytes | None, **more: Any) -> None:
        try:
            self._producer.produce(self.topic, value, key, **more)
        except BufferError:
            self._drain(len(self._producer) // 2)
            self._produce(key, value, **more)
        except KafkaException as error:
            more.get("on_delivery", self._lost)(error.args[0], None)
            self._check()

    def _drain(self, down_to: int) -> None:
        waiting, since = len(self._producer), time.monotonic()
        while (left := self._producer.flush(0.01)) > down_to:
            self._check()
            if left < waiting:
                waiting, since = left, time.monotonic()
            elif time.monotonic() - since > self._patience:
                raise UnavailableError(
                    f"Kafka at {self._connection.address} has taken nothing for "
                    f"{self._patience:g} s: {left:,} messages for {self.topic} are unconfirmed"
                )
        self._check()

    def _lost(self, error: KafkaError | None, _message: Message | None) -> None:
        self._failure = self._failure or error

    def _check(self) -> None:
        if self._failure:
            reason = self._connection.explain(self._failure)
            raise ConnectorError(f"a message for topic {self.topic} was not delivered: {reason}")
