"""What the loop, its host and their shards share."""

import threading
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Self, TypeVar

from streamseg.service.metrics import Metrics
from streamseg.service.options import RunOptions
from streamseg.service.sinks.deadletters import open_dead_letters
from streamseg.service.sinks.outbox import Outbox
from streamseg.service.sinks.output import OutputTopic
from streamseg.storage.folder import Folder
from streamseg_connectors.kafka.admin import Admin
from streamseg_connectors.kafka.connection import Connection

T = TypeVar("T")


class StoppedError(Exception):
    """The service was told to stop during a wait. What waited has changed nothing."""


@dataclass(frozen=True)
class Context:
    options: RunOptions
    connection: Connection
    admin: Admin
    outbox: Outbox
    metrics: Metrics
    stop: threading.Event
    """Set to have the loop leave in order."""

    @classmethod
    def open(
        cls, options: RunOptions, stop: threading.Event, *, shared_state: bool = False
    ) -> Self:
        """Check the client settings. Nothing here waits for Kafka."""
        connection, metrics = options.connection(), Metrics()
        admin = Admin(connection)
        letters = open_dead_letters(
            options.dead_letter_topic, connection, Folder(options.state), shared=shared_state
        )
        output = None
        if options.output_topic:
            output = OutputTopic(options.output_topic, connection, admin, metrics)
        return cls(options, connection, admin, Outbox(letters, output), metrics, stop)

    def wait(self, future: Future[T]) -> T:
        """The result of work that needs Kafka, unless the service is stopped while it waits."""
        while not wait([future], 0.1).done:
            if self.stop.is_set():
                raise StoppedError
        return future.result()
