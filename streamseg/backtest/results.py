"""What a backtest finds. ``--json`` prints a ``Result``, field for field."""

from dataclasses import dataclass

from streamseg.backtest.metrics import Difference, Metrics
from streamseg.engine.records import Revision


@dataclass(frozen=True)
class Slice:
    """Some of the events, and how each method did on them."""

    events: int
    success_rate: float
    methods: dict[str, Metrics]


@dataclass(frozen=True)
class Period(Slice):
    start: str | None
    """The time of the first event, in ISO 8601."""


@dataclass(frozen=True)
class SegmentSlice(Slice):
    segment: int | None
    """The segment that the events' users held just before them, if any."""
    users: int
    """The users in it at the end."""


@dataclass(frozen=True)
class Snapshot(Revision):
    moved: float | None
    """Of the users who had a segment, the share that this snapshot moved."""


@dataclass(frozen=True)
class Candidate(Metrics):
    """The outcome for one value of ``--segments``."""

    segments: int | str
    found: int
    """The number of segments at the end."""
    against_pool: Difference
    moved: float | None
    """The share of users that a snapshot moved, over all snapshots."""


@dataclass(frozen=True)
class Result:
    events: int
    rejected: int
    users: int
    items: int
    categories: int
    question: str
    """What was predicted, in words."""
    success_rate: float
    methods: dict[str, Metrics]
    differences: dict[str, Difference]
    """``segments`` minus each baseline."""
    over_time: list[Period]
    by_segment: list[SegmentSlice]
    by_history: dict[str, Slice]
    stability: list[Snapshot]
    candidates: list[Candidate]
    """From the least log-loss up. The other fields describe the first."""
    helped: bool
    verdict: str
    reasons: list[str]
    notes: list[str]
