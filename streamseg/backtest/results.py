"""What a backtest finds, under the names that ``--json`` prints."""

from dataclasses import asdict, dataclass
from typing import Any

from streamseg.backtest.metrics import Difference, Estimate, Metrics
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
class Answer:
    """The verdict on one question."""

    question: str
    """What was predicted, in words."""
    helped: bool
    verdict: str
    reasons: list[str]


@dataclass(frozen=True)
class LabelResult(Answer):
    success_rate: float
    methods: dict[str, Metrics]
    differences: dict[str, Difference]
    """``segments`` minus each baseline."""
    over_time: list[Period]
    by_segment: list[SegmentSlice]
    by_history: dict[str, Slice]
    candidates: list[Candidate]
    """From the best down. The other fields describe the first."""


@dataclass(frozen=True)
class Recall:
    recall: float
    """The share of new items that were among those offered."""
    lift: float | None
    """As a multiple of the bestsellers' recall, unless that is 0."""


@dataclass(frozen=True)
class RecallDifference:
    recall: Estimate


@dataclass(frozen=True)
class ChoiceSlice:
    """Some of the new items, and how each method did on them."""

    events: int
    methods: dict[str, Recall]


@dataclass(frozen=True)
class ChoicePeriod(ChoiceSlice):
    start: str | None


@dataclass(frozen=True)
class ChoiceSegmentSlice(ChoiceSlice):
    segment: int | None
    users: int


@dataclass(frozen=True)
class ChoiceCandidate(Recall):
    segments: int | str
    found: int
    against_bestsellers: RecallDifference
    moved: float | None


@dataclass(frozen=True)
class ChoiceResult(Answer):
    """Fields mean what their namesakes do for labels."""

    events: int
    """Those in which a known user chose an item that was new to them."""
    offers: int
    """How many items a method offers before each."""
    methods: dict[str, Recall]
    differences: dict[str, RecallDifference]
    over_time: list[ChoicePeriod]
    by_segment: list[ChoiceSegmentSlice]
    candidates: list[ChoiceCandidate]


@dataclass(frozen=True)
class Result:
    events: int
    rejected: int
    skipped: int
    users: int
    items: int
    categories: int
    labels: LabelResult | None
    choices: ChoiceResult | None
    stability: list[Snapshot]
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The labels' fields stand at the top. Without them, the verdict on choices does."""
        fields = asdict(self)
        labels = fields.pop("labels")
        if self.choices is None:
            del fields["choices"]
        answer = labels or {name: fields["choices"][name] for name in Answer.__annotations__}
        return fields | answer
