"""Long work as a generator that pauses between short slices, so that its caller can do more."""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")

Slices = Generator[None, None, T]


def finish(work: Slices[T]) -> T:
    """Run all that is left of the work, and return its result."""
    try:
        while True:
            next(work)
    except StopIteration as done:
        result: T = done.value
        return result
