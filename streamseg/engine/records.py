"""What the engine tells its callers."""

from dataclasses import dataclass
from typing import Literal

import pyarrow as pa

from streamseg.columnar.arrays import Int16s

Cause = Literal["user", "model", "forgotten", "expired", "merged"]


@dataclass(frozen=True, slots=True)
class Lookup:
    """What is known of one user, all of it under one model version."""

    user: str
    """For a device that has logged in, its customer."""
    segment: int | None
    """None before the first model."""
    confidence: float | None
    """The probability that ``segment`` is the user's true segment."""
    events: int
    """The user's accepted events; with a window, those behind the observations still in it."""
    scores: dict[str, float]
    """The paper's score in each category in which the user has an observation."""
    model: int
    """The model's version: 1 for the first, and 0 before it."""

    @property
    def reason(self) -> str | None:
        """Why the user has no segment, if so."""
        if self.segment is not None:
            return None
        return "no model has been fitted yet: segments come with the first snapshot"


@dataclass(frozen=True)
class Moves:
    """Users whose segment changed, for one cause. -1 stands for no segment."""

    user: pa.Array
    old: Int16s
    new: Int16s
    cause: Cause
    model: int


@dataclass(frozen=True)
class Revision:
    """What one snapshot did to the segments."""

    model: int
    events: int
    """Events accepted until then."""
    sizes: dict[int, int]
    """Users in each segment, by id."""
    moves: list[tuple[int, int, int]]
    """(old id, new id, users) for users who had a segment, those who stayed included."""
