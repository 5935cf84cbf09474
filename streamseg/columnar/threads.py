"""A second core for work that waits on memory, which kernels can use since they free the GIL."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

A = TypeVar("A")
B = TypeVar("B")


def side_by_side(here: Callable[[], A], beside: Callable[[], B]) -> tuple[A, B]:
    """Both results. Neither task is still running afterwards, even if one has raised."""
    with ThreadPoolExecutor(1) as thread:
        other = thread.submit(beside)
        return here(), other.result()
