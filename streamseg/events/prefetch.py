"""Lets one core parse while the other learns."""

import queue
import threading
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")

_DEPTH = 2
_PATIENCE = 5.0
"""Seconds to wait for the thread to stop. One that waits on a silent pipe never will."""


def prefetched(items: Iterator[T]) -> Generator[T, None, None]:
    """The same items and the same error, computed by another thread a few steps early."""
    ready: queue.Queue[tuple[T] | BaseException | None] = queue.Queue(_DEPTH)
    stop = threading.Event()

    def work() -> None:
        try:
            for item in items:
                ready.put((item,))
                if stop.is_set():
                    return
            ready.put(None)
        except BaseException as error:
            ready.put(error)

    thread = threading.Thread(target=work, name="read-ahead", daemon=True)
    thread.start()
    patience = _PATIENCE
    try:
        while (entry := ready.get()) is not None:
            if isinstance(entry, BaseException):
                raise entry
            yield entry[0]
    except KeyboardInterrupt:
        patience = 0.5
        raise
    finally:
        stop.set()
        with suppress(queue.Empty):
            while True:
                ready.get_nowait()
        thread.join(patience)
