"""How a worker's threads share their work: storage is slow, and engines have one writer."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from streamseg.service.background import Background
from streamseg.service.context import StoppedError

log = logging.getLogger(__name__)

T = TypeVar("T")


class Crew:
    """Threads that each repeat one step, and hand what touches an engine to the consumer loop."""

    def __init__(self, pace: float) -> None:
        self.pace = pace
        """Seconds between two looks at the state's folder."""
        self._routines: list[Future[None]] = []
        self._errands: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()
        self._dismissed = threading.Event()

    def start(self, name: str, step: Callable[[], None]) -> None:
        self._routines.append(Background(name).submit(lambda: self._repeat(step)))

    def rest(self, seconds: float | None = None) -> None:
        if self._dismissed.wait(seconds or self.pace):
            raise StoppedError

    def on_loop(self, task: Callable[[], T]) -> T:
        """Have the loop run a task between two batches, and wait for its result."""
        outcome: Future[T] = Future()
        self._errands.put((task, outcome))
        while not wait([outcome], 0.1).done:
            if self._dismissed.is_set():
                raise StoppedError
        return outcome.result()

    def serve(self) -> None:
        """The loop's part: run what is waiting, and raise what has ended a thread."""
        for routine in self._routines:
            if routine.done():
                routine.result()
        for _ in range(self._errands.qsize()):
            task, outcome = self._errands.get()
            outcome.set_result(task())

    def dismiss(self, patience: float) -> None:
        """End the threads. One that is deep in a fit or in a request is not waited for."""
        self._dismissed.set()
        wait(self._routines, patience)

    def _repeat(self, step: Callable[[], None]) -> None:
        failing = False
        with suppress(StoppedError):
            while True:
                try:
                    step()
                except FileNotFoundError:
                    pass  # another worker has replaced it by something newer
                except OSError as error:
                    if not failing:
                        log.warning("The state is out of reach, and will be tried again: %s", error)
                    failing = True
                else:
                    failing = False
                self.rest()
