"""How a service's process is set up: its signals, its interpreter and its log lines."""

import gc
import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Literal


@contextmanager
def stopping_on_signal() -> Iterator[threading.Event]:
    """SIGTERM or Ctrl-C sets the event, and the process then ends with the block.

    A second signal ends it at once, like a crash.
    """
    stop = threading.Event()

    def handle(number: int, _frame: object) -> None:
        if stop.is_set():
            os._exit(128 + number)
        stop.set()

    before = {number: signal.signal(number, handle) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if stop.is_set():
        # All is saved, but a fit may be under way. An exiting interpreter ends such a thread by
        # unwinding it, which aborts the process if it is inside C++.
        sys.stdout.flush()
        logging.shutdown()
        os._exit(0)


@contextmanager
def short_pauses() -> Iterator[None]:
    """Tune the interpreter for lookups, once the imports are done."""
    interval, thresholds = sys.getswitchinterval(), gc.get_threshold()
    # By default a thread waits 5 ms for the GIL, and a lookup needs it several times.
    sys.setswitchinterval(0.0005)
    # Each batch's messages would set off collections that walk through every imported module.
    gc.freeze()
    gc.set_threshold(50_000)
    try:
        yield
    finally:
        sys.setswitchinterval(interval)
        gc.set_threshold(*thresholds)
        gc.unfreeze()


def configure_logs(form: Literal["text", "json"]) -> None:
    logging.captureWarnings(True)
    for handler in logging.getLogger().handlers:
        handler.setFormatter(_Json() if form == "json" else _Text())


def _moment(record: logging.LogRecord) -> str:
    moment = datetime.fromtimestamp(record.created, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = "warning: " if record.levelno == logging.WARNING else ""
        return f"{_moment(record)} {level}{super().format(record)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": _moment(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)
