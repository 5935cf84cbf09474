"""All that the service sends, in order and on one thread, so that a checkpoint can wait for it."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from streamseg.columnar.arrays import Bools
from streamseg.engine.engine import Engine
from streamseg.service.background import Background
from streamseg.service.sinks.deadletters import DeadLetter, DeadLetters
from streamseg.service.sinks.output import Mark, OutputTopic

_MAX_BACKLOG = 16


@dataclass
class Output:
    """Where one engine stands with the output topic."""

    engine: Engine
    mark: Mark | None
    in_sync: bool


class Outbox:
    def __init__(self, letters: DeadLetters, topic: OutputTopic | None) -> None:
        self._letters, self._topic = letters, topic
        self._thread = Background("outbox")
        self._failure: Exception | None = None

    def attach(self, engine: Engine) -> Output:
        """Publish the engine's moves from now on."""
        saved = engine.inputs.pop("output", None)
        if (topic := self._topic) is None:
            return Output(engine, None, in_sync=True)
        engine.on_moves = lambda moves: self._post(lambda: topic.publish(moves))
        # A replay or the Python interface may have changed the state since, and told nobody.
        unchanged = saved and saved["state"] == _fingerprint(engine)
        return Output(engine, saved["mark"] if unchanged else None, in_sync=False)

    def resync(self, output: Output, owns: Callable[[pa.Array], Bools]) -> Future[None]:
        """Correct the topic. Until that is done, the engine must not change."""

        def correct() -> None:
            if self._topic:
                self._topic.resync(output.engine, output.mark, owns)
            output.in_sync = True

        return self._thread.submit(correct)

    def reject(self, letters: Sequence[DeadLetter]) -> None:
        self._post(lambda: self._letters.send(letters))

    def flush(self, output: Output) -> Future[dict[str, Any] | None]:
        """Done once all that was sent so far has arrived; gives what ``attach`` will want back."""
        state = _fingerprint(output.engine) if self._topic else None

        def deliver() -> dict[str, Any] | None:
            self.check()
            self._letters.flush()
            if self._topic is None:
                return None
            mark = self._topic.flush()
            if mark and output.in_sync:  # an earlier mark only makes a restart read more
                output.mark = mark
            return {"mark": output.mark, "state": state}

        return self._thread.submit(deliver)

    def is_full(self) -> bool:
        """Whether the consumer should wait rather than add more."""
        return self._thread.backlog() > _MAX_BACKLOG

    def check(self) -> None:
        """Raise if something could not be sent: no later checkpoint may pass over that."""
        if self._failure:
            raise self._failure

    def _post(self, send: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                send()
            except Exception as error:
                self._failure = self._failure or error

        self._thread.submit(guarded)


def _fingerprint(engine: Engine) -> list[int]:
    return [engine.events, engine.statistics().users, engine.version]
