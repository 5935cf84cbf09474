"""How a process that consumes and serves at once is set up."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stopping_on_signal(stop: threading.Event) -> Iterator[None]:
    """SIGTERM or Ctrl-C sets ``stop``. A second one ends the process at once, as a crash would."""

    def handle(number: int, _frame: object) -> None:
        if stop.is_set():
            os._exit(128 + number)
        stop.set()

    before = {number: signal.signal(number, handle) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def keep_pauses_short() -> None:
    """Tune the interpreter for lookups, once the imports are done."""
    # By default a thread waits 5 ms for the GIL, and a lookup needs it several times.
    sys.setswitchinterval(0.0005)
    # Each batch's messages would set off collections that walk through every imported module.
    gc.freeze()
    gc.set_threshold(50_000)
