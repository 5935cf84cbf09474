"""``streamseg replay``: from logs to segments."""

import json
import logging
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar

import typer

from streamseg.cli.backtest import Report, log_names
from streamseg.cli.progress import reading
from streamseg.cli.tables import Json, Out, Rejects, Scores, check_outputs, write_tables
from streamseg.errors import InputError
from streamseg.settings import Options, Settings, StateOptions, option

if TYPE_CHECKING:
    from streamseg.engine.engine import Engine
    from streamseg.events.logs import Logs

EXAMPLE = "streamseg replay ratings.csv --items movies.csv --label-bins 4 --out segments.csv"

log = logging.getLogger(__name__)

_Logs = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="LOG...",
        help="CSV, JSON, Parquet or Excel; a folder or zip of them; - for standard input. "
        "With none, an existing --state is refitted.",
    ),
]


class ReplayOptions(Options):
    heading: ClassVar[str] = "Replaying"

    state: str | None = option(None, "DIR", "Save the result here. An existing state is added to.")
    strict: bool = option(False, "", "Stop at the first row that would be rejected.")
    again: bool = option(False, "", "Count a log's events even if they were replayed before.")


def command(
    paths: _Logs = None,
    *,
    replay: ReplayOptions,
    settings: Settings,
    continuing: StateOptions,
    out: Out = None,
    scores: Scores = None,
    report: Report = None,
    rejects: Rejects = None,
    as_json: Json = False,
) -> None:
    """Feed logs through the engine, and show the segments. If it fails, the state is unchanged."""
    paths = paths or []
    if not paths and not replay.state:
        raise InputError("give a LOG to replay, or only --state to refit a state that exists")
    outputs = {"--out": out, "--scores": scores, "--report": report, "--rejects": rejects}
    check_outputs(outputs, [*paths, settings.items] if settings.items else paths)
    from streamseg.engine.checkpoints import save_engine
    from streamseg.engine.restoring import open_engine
    from streamseg.storage.folder import Folder
    from streamseg.storage.store import Store, layout_of
    from streamseg_connectors.files import total_size

    total_size(paths)  # A name that is mistyped should not leave an empty state behind.
    if not paths and replay.state and not layout_of(Folder(replay.state)):
        raise InputError(f"{Folder(replay.state)} holds no state to refit: give a LOG to replay")
    store = Store(replay.state) if replay.state else None
    with store.lock() if store else nullcontext():
        engine = open_engine(store, settings, continuing.retune)
        remembered = Settings.model_fields.keys() - settings.model_fields_set
        logs = _feed(engine, paths, replay, rejects, remembered)
        # The files come first: if one fails, the same command can simply be run again.
        write_tables(engine, out, scores)
        if report:
            from streamseg.views.pages import segments_page

            segments_page(engine.statistics(), log_names(paths)).to_html(report)
        if store:
            save_engine(engine, store)
    _summarize(engine, logs, as_json)


def _feed(
    engine: "Engine",
    paths: list[str],
    replay: ReplayOptions,
    rejects: Path | None,
    remembered: set[str],
) -> "Logs":
    from streamseg.events.fingerprints import Fingerprints
    from streamseg.events.logs import Logs

    def free_names() -> tuple[list[str], list[str]]:
        engine.sweep()
        return engine.labels, engine.categories

    fingerprints = Fingerprints(engine.inputs.get("logs", ()), refuse=not replay.again)
    logs = Logs(
        paths,
        engine.settings,
        labels=engine.labels,
        categories=engine.categories,
        remembered=remembered,
        catalogue=engine.catalogue,
        strict=replay.strict,
        rejects_file=rejects,
        fingerprints=fingerprints if replay.state or len(paths) > 1 else None,
        free_names=free_names,
    )
    is_new = not engine.events and engine.model is None
    with reading(logs):
        for batch in logs:
            engine.learn(batch)
        # A new state has no ids to keep, so its segments need not depend on the rows' order.
        engine.snapshot(fresh=is_new)
    engine.inputs["logs"] = fingerprints.entries
    return logs


def _summarize(engine: "Engine", logs: "Logs", as_json: bool) -> None:
    statistics = engine.statistics()
    filled = sum(size > 0 for size in statistics.sizes.values())
    if isinstance(asked := engine.settings.segments, int) and 0 < filled < asked:
        log.warning(
            "--segments is %d, but the users differ enough for only %d",
            asked,
            filled,
        )
    if not as_json:
        from streamseg.views.terminal import segment_blocks, show

        show(segment_blocks(statistics, logs.rejected, logs.skipped))
        return
    for notice in filter(None, [statistics.too_many_segments, statistics.only_overall_rate]):
        log.info("%s", notice)
    summary = {
        "events": logs.accepted,
        "rejected": logs.rejected,
        "rejected_by_cause": dict(logs.causes),
        "skipped": logs.skipped,
        "total_events": statistics.events,
        "users": statistics.users,
        "unassigned": statistics.unassigned,
        "items": engine.item_count(),
        "categories": engine.category_count(),
        "model": engine.version,
        "events_needed": statistics.events_needed,
        "share_with_enough_events": statistics.share_with_enough_events,
        "supported_segments": statistics.supported_segments,
        "segments": [asdict(profile) for profile in statistics.profiles()],
    }
    print(json.dumps(summary, allow_nan=False))
