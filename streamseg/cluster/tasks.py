"""How a worker's threads share their work: storage is slow, and engines have one writer."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from streamseg.columnar.slices import Slices
from streamseg.service.background import Background
from streamseg.service.context import StoppedError

log = logging.getLogger(__name__)

T = TypeVar("T")

_TURN = 0.01
"""Seconds of slices between two batches. It is half the time that a batch waits to fill."""


class PeriodicTasks:
    """Threads that each repeat one step, and hand what touches an engine to the consumer loop."""

    def __init__(self, *, local: bool) -> None:
        # An object store charges for each request, and takes longer over it.
        self.period = 0.25 if local else 1.0
        """Seconds between two looks at the state's folder."""
        self.short_period = self.period / 5 if local else self.period / 2
        """The same while a snapshot is under way."""
        self._threads: list[Future[None]] = []
        self._for_loop: deque[tuple[Slices[Any], Future[Any]]] = deque()
        self._stopped = threading.Event()

    def start(self, name: str, step: Callable[[], bool | None]) -> None:
        """A step that returns True is repeated after the short period."""
        self._threads.append(Background(name).submit(lambda: self._repeat(step)))

    def sleep(self, seconds: float) -> None:
        if self._stopped.wait(seconds):
            raise StoppedError

    def on_loop(self, work: Slices[T]) -> T:
        """Have the loop do some work between batches, and wait for its result."""
        result: Future[T] = Future()
        self._for_loop.append((work, result))
        while not wait([result], 0.1).done:
            if self._stopped.is_set():
                raise StoppedError
        return result.result()

    def serve(self) -> bool:
        """The loop's turn. Raises what has ended a thread, and says whether work is left."""
        for thread in self._threads:
            if thread.done():
                thread.result()
        deadline = time.monotonic() + _TURN
        while self._for_loop and time.monotonic() < deadline:
            work, result = self._for_loop[0]
            try:
                next(work)
            except StopIteration as finished:
                self._for_loop.popleft()
                result.set_result(finished.value)
        return bool(self._for_loop)

    def stop(self, patience: float) -> None:
        """End the threads. One that is deep in a fit or in a request is not waited for."""
        self._stopped.set()
        wait(self._threads, patience)

    def _repeat(self, step: Callable[[], bool | None]) -> None:
        failing = False
        with suppress(StoppedError):
            while True:
                is_urgent = None
                try:
                    is_urgent = step()
                except FileNotFoundError:
                    pass  # another worker has replaced it by something newer
                except OSError as error:
                    if not failing:
                        log.warning("The state is out of reach, and will be tried again: %s", error)
                    failing = True
                else:
                    failing = False
                self.sleep(self.short_period if is_urgent else self.period)
