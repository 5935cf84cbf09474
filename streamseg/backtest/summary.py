"""A backtest's result as text: each verdict and its methods first, then the breakdowns."""

from collections.abc import Iterator, Sequence

from rich.table import Table
from rich.text import Text

from streamseg.backtest.metrics import Estimate, Metrics
from streamseg.backtest.results import (
    Answer,
    Candidate,
    ChoiceCandidate,
    ChoicePeriod,
    ChoiceResult,
    ChoiceSegmentSlice,
    ChoiceSlice,
    LabelResult,
    Period,
    Recall,
    Result,
    SegmentSlice,
    Slice,
)
from streamseg.views.pictures import moved_share, total_moves
from streamseg.views.terminal import Block, counted, left_out, new_table, printable

_METRICS = ("Log-loss", "AUC", "Accuracy")
_SIDES = {"pool": "Pool's", "segments": "Segments'"}
_LARGEST_MOVES = 3
"""As many as fit in a sentence."""


def summary_blocks(result: Result) -> Iterator[Block]:
    choices, labels = result.choices, result.labels
    if choices:
        yield _verdict(choices, "Next items" if labels else "")
        yield from _choice_methods(choices)
    if labels:
        yield _verdict(labels, "Labels" if choices else "")
        yield from _label_methods(labels)
    size = f"The log has {counted(result.events, 'event')} of {counted(result.users, 'user')}."
    sentences = [size, left_out(result.rejected, result.skipped), *result.notes, _stability(result)]
    yield printable(" ".join(filter(None, sentences)))
    if choices:
        yield _choice_slices(choices)
    if labels:
        yield _label_slices(labels)


def _verdict(answer: Answer, topic: str) -> Text:
    headline = f"{topic}: {answer.verdict}" if topic else answer.verdict
    style = "bold green" if answer.helped else "bold yellow"
    return Text.assemble((headline, style), " ", " ".join(answer.reasons))


def _choice_methods(result: ChoiceResult) -> Iterator[Block]:
    table = new_table("Method", "Recall", "Lift", "Segments' recall minus this (95%)")
    for name, recall in result.methods.items():
        difference = result.differences.get(name)
        versus = _estimate(difference.recall, ".2%") if difference else ""
        table.add_row(name, *_recall(recall), versus, style=None if difference else "bold")
    yield table
    yield Text(
        f"Predicted from earlier events alone, {counted(result.events, 'time')}: "
        f"{result.question}. Recall is how often it was."
    )
    if len(result.candidates) > 1:
        table = new_table("Segments", "Recall", "Lift", "Recall minus the bestsellers'", "Moved")
        for one in result.candidates:
            _add_candidate(
                table, one, *_recall(one), _estimate(one.against_bestsellers.recall, ".2%")
            )
        yield table


def _label_methods(result: LabelResult) -> Iterator[Block]:
    table = new_table("Method", *_METRICS, "Segments' log-loss minus this (95%)")
    for name, metrics in result.methods.items():
        difference = result.differences.get(name)
        versus = _estimate(difference.log_loss) if difference else ""
        table.add_row(name, *_figures(metrics), versus, style=None if difference else "bold")
    yield table
    yield printable(
        f"Predicted from earlier events alone: {result.question} ({result.success_rate:.1%} do)."
    )
    if len(result.candidates) > 1:
        table = new_table("Segments", *_METRICS, "Log-loss minus the pool's", "Moved")
        for one in result.candidates:
            _add_candidate(table, one, *_figures(one), _estimate(one.against_pool.log_loss))
        yield table


def _add_candidate(table: Table, one: Candidate | ChoiceCandidate, *figures: str) -> None:
    name = f"auto ({one.found})" if one.segments == "auto" else str(one.segments)
    table.add_row(name, *figures, "-" if one.moved is None else f"{one.moved:.1%}")


def _choice_slices(result: ChoiceResult) -> Table:
    table = new_table(
        "Part of the log", "New items", "Bestsellers'\nrecall", "Segments'\nrecall", "Lift"
    )
    sections: list[list[tuple[str, ChoiceSlice]]] = [
        list(zip(_period_names(result.over_time), result.over_time, strict=True)),
        [(_segment_name(part), part) for part in result.by_segment],
    ]
    for section in sections:
        for name, part in section:
            usual = _recall(part.methods["bestsellers"])[0]
            table.add_row(name, f"{part.events:,}", usual, *_recall(part.methods["segments"]))
        table.add_section()
    return table


def _label_slices(result: LabelResult) -> Table:
    headings = (f"{whose}\n{name}" for name in ("log-loss", "AUC") for whose in _SIDES.values())
    table = new_table("Part of the log", "Events", *headings)
    sections: list[list[tuple[str, Slice]]] = [
        list(zip(_period_names(result.over_time), result.over_time, strict=True)),
        [(name.replace("_", " "), part) for name, part in result.by_history.items()],
        [(_segment_name(part), part) for part in result.by_segment],
    ]
    for section in sections:
        for name, part in section:
            losses, aucs, _ = zip(*(_figures(part.methods[side]) for side in _SIDES), strict=True)
            table.add_row(name, f"{part.events:,}", *losses, *aucs)
        table.add_section()
    return table


def _period_names(periods: Sequence[Period | ChoicePeriod]) -> list[str]:
    starts = (one.start or f"{number / len(periods):.0%}" for number, one in enumerate(periods))
    return [f"from {start[:16].replace('T', ' ')}" for start in starts]


def _segment_name(part: SegmentSlice | ChoiceSegmentSlice) -> str:
    return "no segment yet" if part.segment is None else f"segment {part.segment}"


def _recall(recall: Recall) -> list[str]:
    return [f"{recall.recall:.2%}", "-" if recall.lift is None else f"{recall.lift:.2f}"]


def _figures(metrics: Metrics) -> list[str]:
    auc = "-" if metrics.auc is None else f"{metrics.auc:.3f}"
    return [f"{metrics.log_loss:.4f}", auc, f"{metrics.accuracy:.1%}"]


def _estimate(estimate: Estimate, form: str = ".4f") -> str:
    value, low, high = (one is not None and f"{one:+z{form}}" for one in vars(estimate).values())
    return f"{value} ({low} to {high})" if low else str(value)


def _stability(result: Result) -> str:
    moves = total_moves(result.stability)
    if (share := moved_share(moves)) is None:
        return ""
    largest = sorted((move for move in moves if move[0] != move[1]), key=lambda move: -move[2])
    routes = ", ".join(f"{old} to {new} ({n:,})" for old, new, n in largest[:_LARGEST_MOVES])
    return (
        f"{len(result.stability)} snapshots moved {share:.1%} of users on average, and the last "
        f"{result.stability[-1].moved or 0:.1%}.{routes and f' Most went from segment {routes}.'}"
    )
