"""Sends messages in order, and knows when all of them have arrived."""

import math
import re
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from streamseg_connectors.errors import ConnectorError
from streamseg_connectors.kafka.connection import Connection, MissingTopicError, UnavailableError

Record = tuple[bytes | str | None, bytes | None]
"""A key and a value."""
Headers = list[tuple[str, str | bytes | None]]

BATCH_BYTES = 256 << 10
"""A broker applies a topic's size limit, usually 1 MiB, to a whole batch."""

_DEFAULTS = {
    "partitioner": "murmur2_random",  # Java's, so that both put a key in the same partition
    "linger.ms": 5,
    "queue.buffering.max.kbytes": 65_536,
    "batch.size": BATCH_BYTES,
    # The topic decides what is too large, and it does so after compression.
    "message.max.bytes": 16 << 20,
    "message.timeout.ms": 0,
    # For so long, a deleted topic passes for one that is new, and holds up checkpoints.
    "topic.metadata.propagation.max.ms": 10_000,
}
_FIXED = {"enable.idempotence": True, "delivery.report.only.error": True}
_TOO_LARGE = {KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE}
_GONE = {KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC, KafkaError._UNKNOWN_PARTITION}
_EVENT_HUBS = re.compile(
    r"\.servicebus\.(windows\.net|chinacloudapi\.cn|usgovcloudapi\.net)\b", re.I
)


def default_compression(address: str) -> str:
    """Azure Event Hubs takes no lz4, and on its Standard tier no compression at all."""
    return "none" if _EVENT_HUBS.search(address) else "lz4"


class Writer:
    """A producer for one topic, used by one thread.

    A wait for the broker ends in an ``UnavailableError`` once it has taken nothing for ``patience``
    seconds, or ``cancelled`` is set.
    """

    def __init__(
        self,
        connection: Connection,
        topic: str,
        *,
        patience: float = math.inf,
        cancelled: threading.Event | None = None,
    ) -> None:
        self.topic = topic
        self._connection = connection
        self._patience, self._cancelled = patience, cancelled or threading.Event()
        self._failure: KafkaError | None = None
        self._refused: list[Headers] = []
        defaults = _DEFAULTS | {"compression.type": default_compression(connection.address)}
        self._producer = connection.open(Producer, defaults, _FIXED | {"on_delivery": self._lost})

    def send(self, records: Iterable[Record]) -> None:
        for key, value in records:
            self._produce(key, value)
        self._producer.poll(0)
        self._check()

    def send_or_shrink(self, record: Record, headers: Headers, instead: Headers) -> None:
        """Send a message, or if it is too large for the topic, an empty one with other headers."""
        self._produce_unless_large(record, lambda: self._refused.append(instead), headers)
        self._producer.poll(0)
        self._check()

    def send_alone(self, record: Record) -> bool:
        """Send a message in a batch of its own, and wait. False if it is too large."""
        too_large = threading.Event()
        self._drain(0)
        self._produce_unless_large(record, too_large.set)
        self._drain(0)
        return not too_large.is_set()

    def flush(self) -> None:
        """Return once the broker has acknowledged everything that was sent."""
        self._drain(0)
        while self._refused:
            self._produce(None, b"", headers=self._refused.pop(0))
            self._drain(0)  # one at a time, since the limit applies to a batch

    def discard(self) -> None:
        """Drop what the broker has not acknowledged. The writer is of no more use."""
        self._producer.purge(blocking=False)
        self._producer.poll(0)

    def _produce_unless_large(
        self, record: Record, refused: Callable[[], None], headers: Headers | None = None
    ) -> None:
        def lost(error: KafkaError | None, message: Message | None) -> None:
            if error and error.code() in _TOO_LARGE:
                refused()
            else:
                self._lost(error, message)

        self._produce(*record, headers=headers, on_delivery=lost)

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
            elif (idle := time.monotonic() - since) > self._patience or self._cancelled.is_set():
                raise UnavailableError(
                    f"Kafka at {self._connection.address} has taken nothing for "
                    f"{idle:.0f} s: {left:,} messages for {self.topic} are unconfirmed"
                )
        self._check()

    def _lost(self, error: KafkaError | None, _message: Message | None) -> None:
        self._failure = self._failure or error

    def _check(self) -> None:
        if self._failure:
            reason = self._connection.explain(self._failure)
            if self._failure.code() == KafkaError.UNSUPPORTED_COMPRESSION_TYPE:
                reason += ". Add --kafka-option compression.type=none"
            kind = MissingTopicError if self._failure.code() in _GONE else ConnectorError
            raise kind(f"a message for topic {self.topic} was not delivered: {reason}")
