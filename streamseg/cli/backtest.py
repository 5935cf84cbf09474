"""``streamseg backtest``: would the segments have predicted anything?"""

import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, ClassVar

import typer
from pydantic import field_validator

from streamseg.cli.progress import reading
from streamseg.cli.tables import Json, Paths, Rejects, check_outputs
from streamseg.settings import Names, Options, Settings, option

EXAMPLE = "streamseg backtest ratings.csv --label-bins 4 --segments 2,3,5 --report report.html"

log = logging.getLogger(__name__)

_Report = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.html", help="Write a page of tables and pictures that works offline."
    ),
]


class BacktestOptions(Options):
    heading: ClassVar[str] = "Backtesting"

    success: Names | None = option(
        None, "LABEL,...", "The labels that count as success. Without it, the strongest does."
    )
    no_em: bool = option(False, "", "Leave out the slowest baseline, latent-class EM.")
    strict: bool = option(False, "", "Stop at the first row that would be rejected.")


class Candidates(Settings):
    """Settings in which ``--segments`` takes several values."""

    segments: list[str] = option(  # type: ignore[assignment]
        ["auto"], "K|auto,...", "The numbers of segments to compare, as in 2,3,5. Default: auto."
    )

    @field_validator("segments", mode="before")
    @classmethod
    def _check_segments(cls, value: object) -> object:
        given = value if isinstance(value, list) and value else [value]
        return [part.strip() for entry in given for part in str(entry).split(",")]

    def each(self) -> list[Settings]:
        given = {name: getattr(self, name) for name in self.model_fields_set}
        parsed = (Settings.parse(given | {"segments": count}) for count in self.segments)
        return list(dict.fromkeys(parsed))


def command(
    paths: Paths,
    options: BacktestOptions,
    candidates: Candidates,
    report: _Report = None,
    rejects: Rejects = None,
    as_json: Json = False,
) -> None:
    """Predict each event of a log from its past alone, and compare the segments with baselines."""
    variants = candidates.each()
    settings = variants[0]
    outputs = {"--report": report, "--rejects": rejects}
    check_outputs(outputs, [*paths, settings.items] if settings.items else paths)
    from streamseg.backtest.study import Study
    from streamseg.backtest.timeline import Timeline
    from streamseg.events.catalogue import read_catalogue
    from streamseg.events.logs import Logs
    from streamseg.views.report import report_page
    from streamseg_connectors.files import name_of, whole_file

    catalogue = read_catalogue(settings)
    logs = Logs(paths, settings, catalogue=catalogue, strict=options.strict, rejects_file=rejects)
    with reading(logs):
        study = Study(Timeline.read(logs, catalogue), settings, options.success)
        result, statistics = study.run(variants, em=not options.no_em, rejected=logs.rejected)
    if report:
        source = ", ".join(Path(name_of(path)).name for path in paths)
        with whole_file(report) as file:
            file.write(report_page(asdict(result), statistics, source).encode())
    if as_json:
        for note in result.notes:
            log.info("%s", note)
        print(json.dumps(asdict(result), allow_nan=False))
    else:
        from streamseg.backtest.summary import show_result

        show_result(result)
