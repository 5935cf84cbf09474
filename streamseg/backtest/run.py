"""A backtest from end to end: replay, predict, measure, compare."""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

from streamseg.backtest.choices import ChoiceBacktest
from streamseg.backtest.labels import LabelBacktest
from streamseg.backtest.replay import Replay, replay
from streamseg.backtest.results import Result, Snapshot
from streamseg.backtest.summary import summary_blocks
from streamseg.backtest.timeline import Timeline
from streamseg.engine.statistics import SegmentStatistics
from streamseg.events.batch import Batch
from streamseg.events.catalogue import Catalogue
from streamseg.settings import Settings
from streamseg.views.pages import Page
from streamseg.views.pictures import moved_share, picture_data

log = logging.getLogger(__name__)


class RowCounts(Protocol):
    """The rows of a log that gave no event."""

    @property
    def rejected(self) -> int: ...

    @property
    def skipped(self) -> int: ...


class Backtest(Page):
    """A backtest's result. It prints as the command does, and shows as its report in a notebook."""

    def __init__(self, result: Result, statistics: SegmentStatistics, source: str) -> None:
        self._json = json.dumps(result.to_dict(), allow_nan=False)
        data = {**picture_data(statistics), "result": self.to_dict(), "source": source}
        super().__init__(data, list(summary_blocks(result)))

    def to_dict(self) -> dict[str, Any]:
        """What ``streamseg backtest --json`` prints."""
        fields: dict[str, Any] = json.loads(self._json)
        return fields


def backtest(
    batches: Iterable[Batch],
    settings: Settings | Sequence[Settings],
    *,
    catalogue: Catalogue | None = None,
    success: Sequence[str] | None = None,
    em: bool = True,
    counts: RowCounts | None = None,
    source: str = "",
) -> Backtest:
    """Predict each event from those before it, by its user's segment and by the baselines.

    Args:
        settings: one value, or several that differ in ``segments``, of which the best is reported.
        success: the labels that count as a yes. By default the strongest does.
        em: whether to include the slowest baseline.
        counts: read once ``batches`` has ended.
        source: names the log in the report.
    """
    timeline = Timeline.read(batches, catalogue)
    given = [settings] if isinstance(settings, Settings) else settings
    variants = [variant.settled(labelled=timeline.labelled) for variant in given]
    first = variants[0]
    labels = LabelBacktest(timeline, first, success) if first.by != "choices" or success else None
    choices = ChoiceBacktest(timeline, first) if first.by != "labels" else None
    replays = []
    for variant in variants:
        log.info("Replaying with --segments %s.", variant.segments)
        replays.append(replay(timeline, variant, catalogue, choices.stops if choices else ()))
    deciding = choices or labels
    assert deciding is not None
    replays.sort(key=deciding.loss)
    statistics = replays[0].statistics
    result = Result(
        events=len(timeline),
        rejected=counts.rejected if counts else 0,
        skipped=counts.skipped if counts else 0,
        users=timeline.users,
        items=len(timeline.item.names),
        categories=len(timeline.category.names),
        labels=labels.result(replays, em=em) if labels else None,
        choices=choices.result(replays) if choices else None,
        stability=[
            Snapshot(**vars(revision), moved=moved_share(revision.moves))
            for revision in statistics.history
        ],
        notes=list(_notes(timeline, labels, replays)),
    )
    return Backtest(result, statistics, source)


def _notes(
    timeline: Timeline, labels: LabelBacktest | None, replays: Sequence[Replay]
) -> Iterator[str]:
    if timeline.untimed == len(timeline):
        yield "The log has no time column, so its events were taken in file order."
    elif timeline.untimed:
        yield f"Events without a time ({timeline.untimed:,}) stayed behind the row before them."
    if labels and labels.question.note:
        yield labels.question.note
    if len(replays) > 1:
        yield (
            f"--segments {replays[0].settings.segments} did best of the {len(replays)} "
            "values tried. It was picked on these same events, which flatters it a little."
        )
