"""A second core for work that waits on memory, which kernels can use since they free the GIL."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

A = TypeVar("A")
B = TypeVar("B")


def side_by_side(here: Callable[[], A], beside: Callable[[], B]) -> tuple[A, B]:
    """Both results. Neither task is still running afterwards, even if one has raised."""
    try:
        other = _threads(os.getpid()).submit(beside)
    except RuntimeError:
        if threading.main_thread().is_alive():
            raise
        return here(), beside()  # the interpreter is exiting, and gives threads no more work
    try:
        return here(), other.result()
    finally:
        wait([other])


@cache
def _threads(_process: int) -> ThreadPoolExecutor:
    """Starting a thread takes a tenth as long as a task. A forked process must start its own."""
    return ThreadPoolExecutor(thread_name_prefix="side")
