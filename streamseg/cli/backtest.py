"""``streamseg backtest``: would the segments have predicted anything?"""

import json
import logging
from pathlib import Path
from typing import Annotated, ClassVar

import typer
from pydantic import field_validator

from streamseg.cli.progress import reading
from streamseg.cli.tables import Json, Paths, Rejects, check_outputs
from streamseg.settings import Names, Options, Settings, option

EXAMPLE = "streamseg backtest ratings.csv --label-bins 4 --segments 2,3,5 --report report.html"

log = logging.getLogger(__name__)

Report = Annotated[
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
        return list({settings.segments: settings for settings in parsed}.values())


def command(
    paths: Paths,
    options: BacktestOptions,
    candidates: Candidates,
    report: Report = None,
    rejects: Rejects = None,
    as_json: Json = False,
) -> None:
    """Predict each event of a log from its past alone, and compare the segments with baselines."""
    variants = candidates.each()
    settings = variants[0]
    outputs = {"--report": report, "--rejects": rejects}
    check_outputs(outputs, [*paths, settings.items] if settings.items else paths)
    from streamseg.backtest.run import backtest
    from streamseg.events.catalogue import read_catalogue
    from streamseg.events.logs import Logs

    catalogue = read_catalogue(settings)
    logs = Logs(paths, settings, catalogue=catalogue, strict=options.strict, rejects_file=rejects)
    with reading(logs):
        result = backtest(
            logs,
            variants,
            catalogue=catalogue,
            success=options.success,
            em=not options.no_em,
            counts=logs,
            source=log_names(paths),
        )
    if report:
        result.to_html(report)
    if as_json:
        fields = result.to_dict()
        for note in fields["notes"]:
            log.info("%s", note)
        print(json.dumps(fields))
    else:
        result.show()


def log_names(paths: list[str]) -> str:
    """For a report's heading."""
    from streamseg_connectors.files import name_of

    return ", ".join(Path(name_of(path)).name for path in paths)
