"""A progress bar on standard error, where that is a terminal."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamseg.events.logs import Logs


@contextmanager
def reading(logs: "Logs") -> Iterator[None]:
    """Show how far the logs have been read, for as long as the block runs."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console, RenderableType
    from rich.live import Live
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    console = Console(file=sys.stderr)
    bar = Progress(BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), "{task.description}")
    task = bar.add_task("", total=logs.size)

    def render() -> RenderableType:
        text = f"{logs.accepted:,} events{', fitting segments' * logs.finished}"
        # A task that is complete stops its clock.
        done = min(logs.meter.done, 0.999 * (logs.size or 0))
        bar.update(task, completed=done, description=text)
        return bar.get_renderable()

    live = Live(get_renderable=render, console=console, transient=True, redirect_stdout=False)
    with live, _logging_to_stderr():
        yield


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    """While the bar shows, ``sys.stderr`` is a stand-in that prints above it."""
    handlers = [h for h in logging.getLogger().handlers if type(h) is logging.StreamHandler]
    streams = [handler.setStream(sys.stderr) for handler in handlers]
    try:
        yield
    finally:
        for handler, stream in zip(handlers, streams, strict=True):
            handler.setStream(stream or handler.stream)
