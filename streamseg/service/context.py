"""What the loop, its host and their shards share."""

import threading
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Self, TypeVar

from streamseg.service.background import Background
from streamseg.service.metrics import Metrics
from streamseg.service.options import RunOptions
from streamseg.service.sinks.outbox import Outbox
from streamseg_connectors.kafka.admin import Admin
from streamseg_connectors.kafka.connection import Connection

T = TypeVar("T")

_CHECKPOINT_THREADS = 4
"""Enough to overlap the waits for a disk or an object store, however many shards there are."""


class StoppedError(Exception):
    """The service was told to stop during a wait. What waited has changed nothing."""


@dataclass(frozen=True)
class Context:
    options: RunOptions
    connection: Connection
    admin: Admin
    outbox: Outbox
    metrics: Metrics
    checkpoints: Background
    shared_state: bool
    """Whether this is one of a cluster's workers."""
    stop: threading.Event
    """Set to have the loop leave in order."""

    @classmethod
    def open(
        cls, options: RunOptions, stop: threading.Event, *, shared_state: bool = False
    ) -> Self:
        """Check the client settings. Nothing here waits for Kafka."""
        connection, metrics = options.connection(), Metrics()
        admin = Admin(connection)
        outbox = Outbox(options, connection, admin, metrics, shared_state=shared_state)
        checkpoints = Background("checkpoint", _CHECKPOINT_THREADS)
        return cls(options, connection, admin, outbox, metrics, checkpoints, shared_state, stop)

    def wait(self, future: Future[T]) -> T:
        """The result of work that needs Kafka, unless the service is stopped while it waits."""
        while not wait([future], 0.1).done:
            if self.stop.is_set():
                raise StoppedError
        return future.result()
