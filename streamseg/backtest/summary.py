"""A backtest's result in the terminal, with the verdict last."""

from collections.abc import Iterator

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from streamseg.backtest.metrics import Estimate, Metrics
from streamseg.backtest.results import Result, Slice
from streamseg.views.stability import moved_share, total_moves
from streamseg.views.terminal import new_table, printable, show

_METRICS = ("Log-loss", "AUC", "Accuracy")
_LARGEST_MOVES = 3


def show_result(result: Result) -> None:
    show(_blocks(result))


def _blocks(result: Result) -> Iterator[RenderableType]:
    yield printable(
        f"Predicted for {result.events:,} events of {result.users:,} users, from earlier events "
        f"alone: {result.question} ({result.success_rate:.1%} do)."
    )
    yield _slices(result)
    if stability := _stability(result):
        yield Text(stability)
    if len(result.candidates) > 1:
        yield _candidates(result)
    yield _methods(result)
    if result.notes:
        yield printable(" ".join(result.notes))
    verdict = (result.verdict, "bold green" if result.helped else "bold yellow")
    yield Text.assemble(verdict, " ", " ".join(result.reasons))


def _figures(metrics: Metrics) -> list[str]:
    auc = "-" if metrics.auc is None else f"{metrics.auc:.3f}"
    return [f"{metrics.log_loss:.4f}", auc, f"{metrics.accuracy:.1%}"]


def _estimate(estimate: Estimate) -> str:
    interval = "" if estimate.low is None else f" ({estimate.low:+z.4f} to {estimate.high:+z.4f})"
    return f"{estimate.value:+z.4f}{interval}"


def _methods(result: Result) -> Table:
    table = new_table("Method", *_METRICS, "Segments' log-loss minus this (95%)")
    for name, metrics in result.methods.items():
        difference = result.differences.get(name)
        versus = _estimate(difference.log_loss) if difference else ""
        table.add_row(name, *_figures(metrics), versus, style=None if difference else "bold")
    return table


def _candidates(result: Result) -> Table:
    table = new_table("Segments", *_METRICS, "Log-loss minus the pool's", "Moved")
    for candidate in result.candidates:
        table.add_row(
            str(candidate.segments) + f" ({candidate.found})" * (candidate.segments == "auto"),
            *_figures(candidate),
            _estimate(candidate.against_pool.log_loss),
            "-" if candidate.moved is None else f"{candidate.moved:.1%}",
        )
    return table


def _slices(result: Result) -> Table:
    table = new_table("Pool / segments", "Events", *_METRICS)
    tenths = len(result.over_time)
    sections: list[list[tuple[str, Slice]]] = [
        [
            (f"from {(period.start or f'{number / tenths:.0%}')[:16].replace('T', ' ')}", period)
            for number, period in enumerate(result.over_time)
        ],
        [(name.replace("_", " "), part) for name, part in result.by_history.items()],
        [
            ("no segment yet" if part.segment is None else f"segment {part.segment}", part)
            for part in result.by_segment
        ],
    ]
    for section in sections:
        for name, part in section:
            pairs = zip(*(_figures(part.methods[m]) for m in ("pool", "segments")), strict=True)
            table.add_row(name, f"{part.events:,}", *map(" / ".join, pairs))
        table.add_section()
    return table


def _stability(result: Result) -> str | None:
    moves = total_moves(result.stability)
    if (share := moved_share(moves)) is None:
        return None
    largest = sorted((move for move in moves if move[0] != move[1]), key=lambda move: -move[2])
    routes = ", ".join(f"{old} to {new} ({n:,})" for old, new, n in largest[:_LARGEST_MOVES])
    return (
        f"{len(result.stability)} snapshots moved {share:.1%} of users on average, and the last "
        f"{result.stability[-1].moved or 0:.1%}.{routes and f' Most went from segment {routes}.'}"
    )
