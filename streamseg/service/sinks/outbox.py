"""All that the service sends, in order and on one thread, so that a checkpoint can wait for it."""

import math
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any

from streamseg.engine.engine import Engine
from streamseg.engine.records import Moves
from streamseg.errors import StreamsegError
from streamseg.service.background import Background
from streamseg.service.metrics import Metrics
from streamseg.service.options import RunOptions
from streamseg.service.sinks import Sink
from streamseg.service.sinks.deadletters import DeadLetter, open_dead_letters
from streamseg.service.sinks.output import Mark, OutputTopic, Owns
from streamseg_connectors.kafka.admin import Admin
from streamseg_connectors.kafka.connection import Connection, UnavailableError

GRACE = 8.0
"""Seconds for which a stop waits for Kafka. The rest of Kubernetes' 30 are for the checkpoint."""

_MAX_BACKLOG = 32 << 20
"""Bytes that may wait to be sent before the consumer waits too."""
_OVERHEAD = 1000
"""About the bytes of the Python objects around a dead letter, or around a batch of moves."""


@dataclass(eq=False)
class Output:
    """Where one engine stands with the output topic."""

    engine: Engine
    mark: Mark | None
    in_sync: bool
    losses: int = 0
    """The topic's count of losses when ``mark`` and ``in_sync`` were last true."""
    resyncing: Future[None] | None = None


class Outbox:
    def __init__(
        self,
        options: RunOptions,
        connection: Connection,
        admin: Admin,
        metrics: Metrics,
        *,
        shared_state: bool,
    ) -> None:
        self._patience = options.kafka_timeout.total_seconds()
        self._cancelled, self._cancel_at = threading.Event(), math.inf
        self._letters = open_dead_letters(options, connection, self._cancelled, shared=shared_state)
        self.topic: OutputTopic | None = None
        self._sinks: list[Sink[Moves]] = []
        if name := options.output_topic:
            self.topic = OutputTopic(name, connection, admin, metrics, self._cancelled)
            self._sinks.append(self.topic)
        self._thread = Background("outbox")
        self._posted = self._sent = 0  # bytes; each is written by one thread
        self._failure: Exception | None = None

    def attach(self, engine: Engine) -> Output:
        """Publish the engine's moves from now on."""
        saved = engine.inputs.pop("output", None)
        if self._sinks:
            engine.on_moves = self._publish
        if self.topic is None:
            return Output(engine, None, in_sync=True)
        # A replay or the Python interface may have changed the state since, and told nobody.
        mark = saved["mark"] if saved and saved["state"] == _fingerprint(engine) else None
        return Output(engine, mark, in_sync=False, losses=self.topic.losses)

    def reject(self, letters: Sequence[DeadLetter]) -> None:
        self._post(self._letters, letters, sum(len(one.message) + _OVERHEAD for one in letters))

    def is_in_sync(self, output: Output) -> bool:
        return self.topic is None or (output.in_sync and output.losses == self.topic.losses)

    def keep_in_sync(self, output: Output, owns: Owns) -> bool:
        """Start a resync if one is needed and possible. Returns whether one was started."""
        if (last := output.resyncing) and last.done():
            output.resyncing = None
            if (error := last.exception()) and not isinstance(error, UnavailableError):
                raise error
        if output.resyncing or self.is_in_sync(output) or not (self.topic and self.topic.is_online):
            return False
        output.resyncing = self.resync(output, owns)
        return True

    def resync(self, output: Output, owns: Owns) -> Future[None]:
        """Make the topic agree with the engine as it is now. Its later moves queue behind this."""
        topic, users, model = self.topic, output.engine.users_table(), output.engine.version

        def correct() -> None:
            assert topic
            losses = topic.losses
            topic.resync(users, model, output.mark if output.losses == losses else None, owns)
            output.mark, output.losses, output.in_sync = None, losses, True

        return self._thread.submit(correct)

    def flush(self, output: Output) -> Future[dict[str, Any] | None]:
        """Done once all that was sent so far has arrived; gives what ``attach`` will want back."""
        state = _fingerprint(output.engine) if self.topic else None

        def deliver() -> dict[str, Any] | None:
            self.check()
            self._letters.flush()
            for sink in self._sinks:
                sink.flush()
            if self.topic is None:
                return None
            mark = self.topic.mark()
            if output.losses != self.topic.losses:
                output.mark = None
            elif output.in_sync:
                output.mark = mark
            return {"mark": output.mark, "state": state}

        return self._thread.submit(deliver)

    def await_delivery(self, flushed: Future[Any], stop: threading.Event) -> None:
        """Wait for a flush. Once ``stop`` is set, the sinks soon stop waiting for Kafka."""
        deadline = time.monotonic() + self._patience
        while not wait([flushed], 0.1).done:
            now = time.monotonic()
            if stop.is_set():
                self._cancel_at = min(self._cancel_at, now + min(GRACE, self._patience))
                if now > self._cancel_at:
                    self._cancelled.set()
            elif now > deadline:
                raise StreamsegError(
                    "no checkpoint was made, because Kafka has not confirmed the messages sent to "
                    f"it within {self._patience:g} s; the next run repeats the work since the last "
                    "checkpoint"
                )

    def is_full(self) -> bool:
        """Whether the consumer should wait rather than add more."""
        return self._posted - self._sent > _MAX_BACKLOG

    def check(self) -> None:
        """Raise if something could not be sent: no later checkpoint may pass over that."""
        if self._failure:
            raise self._failure

    def _publish(self, moves: Moves) -> None:
        for sink in self._sinks:
            self._post(sink, moves, moves.user.nbytes + 2 * moves.new.nbytes + _OVERHEAD)

    def _post(self, sink: Sink[Any], items: object, size: int) -> None:
        def send() -> None:
            try:
                sink.send(items)
            except Exception as error:
                self._failure = self._failure or error
            self._sent += size

        self._posted += size
        self._thread.submit(send)


def _fingerprint(engine: Engine) -> list[int]:
    return [engine.events, engine.ledger.user_count, engine.version]
