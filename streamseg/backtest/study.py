"""A backtest from end to end: replay, predict, judge, compare."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import repeat

from streamseg.backtest.methods import Methods
from streamseg.backtest.metrics import Judge, Marks
from streamseg.backtest.question import describe, pose_question
from streamseg.backtest.replay import Replay, replay
from streamseg.backtest.results import Candidate, Result, Snapshot
from streamseg.backtest.slices import Slices
from streamseg.backtest.timeline import Timeline
from streamseg.backtest.trials import Trials
from streamseg.backtest.verdict import give_verdict
from streamseg.engine.statistics import SegmentStatistics
from streamseg.settings import Settings
from streamseg.views.stability import moved_share, total_moves

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Entry:
    """One value of ``--segments``, judged."""

    replay: Replay
    slices: Slices
    marks: Marks


class Study:
    """One question about one log. ``success`` names the labels that count as a yes."""

    def __init__(
        self, timeline: Timeline, settings: Settings, success: Sequence[str] | None = None
    ) -> None:
        self._timeline = timeline
        self._question = pose_question(timeline, settings, success)
        self._trials = Trials(
            timeline.user.codes,
            timeline.item.codes,
            timeline.categories,
            self._question.success,
            timeline.window_starts(settings.window),
        )
        self.methods = Methods(self._trials, settings)
        self._judge = Judge(self._trials.user, self._trials.success, settings.seed)

    def run(
        self, variants: Sequence[Settings], *, em: bool, rejected: int
    ) -> tuple[Result, SegmentStatistics]:
        """Try settings that differ in ``segments``. The statistics are of the best."""
        with ThreadPoolExecutor(2) as threads:
            baselines = threads.submit(self.methods.baselines)
            entries = sorted(map(self._enter, variants), key=lambda e: e.marks.overall.log_loss)
            best, chances = entries[0], baselines.result()
            if em:
                log.info("Fitting the EM baseline; --no-em leaves it out.")
                chances["em"] = self.methods.em(best.replay.statistics.history)
            judged = threads.map(self._judge.mark, chances.values(), repeat(best.slices.slicings))
            marks = {"segments": best.marks, **dict(zip(chances, judged, strict=True))}
        return self._result(entries, marks, rejected), best.replay.statistics

    def _enter(self, settings: Settings) -> _Entry:
        log.info("Replaying with --segments %s.", settings.segments)
        replayed = replay(self._timeline, settings)
        slices = Slices(self._trials, replayed.held)
        marks = self._judge.mark(self.methods.segments(replayed.held), slices.slicings)
        return _Entry(replayed, slices, marks)

    def _result(self, entries: Sequence[_Entry], marks: dict[str, Marks], rejected: int) -> Result:
        timeline, slices, replayed = self._timeline, entries[0].slices, entries[0].replay
        methods = {name: mark.overall for name, mark in marks.items()}
        differences = {name: marks["segments"].minus(marks[name]) for name in list(marks)[1:]}
        helped, (verdict, *reasons) = give_verdict(methods, differences, replayed.segmented)
        return Result(
            events=len(timeline),
            rejected=rejected,
            users=len(timeline.user.names),
            items=len(timeline.item.names),
            categories=len(timeline.category.names),
            question=f"whether an event {describe(self._question.labels)}",
            success_rate=float(self._trials.success.mean()),
            methods=methods,
            differences=differences,
            over_time=slices.over_time(marks, timeline.time),
            by_segment=slices.by_segment(marks, replayed.statistics.sizes),
            by_history=slices.by_history(marks),
            stability=[
                Snapshot(**vars(revision), moved=moved_share(revision.moves))
                for revision in replayed.statistics.history
            ],
            candidates=[_candidate(entry, marks["pool"]) for entry in entries],
            helped=helped,
            verdict=verdict,
            reasons=reasons,
            notes=list(self._notes(entries)),
        )

    def _notes(self, entries: Sequence[_Entry]) -> Iterator[str]:
        untimed = self._timeline.untimed
        if untimed == len(self._timeline):
            yield "The log has no time column, so its events were taken in file order."
        elif untimed:
            yield f"Events without a time ({untimed:,}) stayed behind the row before them."
        if self._question.note:
            yield self._question.note
        if len(entries) > 1:
            yield (
                f"--segments {entries[0].replay.settings.segments} did best of the {len(entries)} "
                "values tried. It was picked on these same events, which flatters it a little."
            )


def _candidate(entry: _Entry, pool: Marks) -> Candidate:
    statistics = entry.replay.statistics
    return Candidate(
        **vars(entry.marks.overall),
        segments=entry.replay.settings.segments,
        found=len(statistics.sizes),
        against_pool=entry.marks.minus(pool),
        moved=moved_share(total_moves(statistics.history)),
    )
