"""The two tables that ``replay`` and ``export`` write."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Protocol

import typer

from streamseg.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

Out = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write each user's segment: .csv, .parquet or .jsonl."),
]
Scores = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write each user's score in each category, likewise."),
]


class Tables(Protocol):
    def users_table(self) -> "pa.Table": ...

    def scores_tables(self) -> Iterator["pa.Table"]: ...


def check_outputs(outputs: dict[str, Path | None], inputs: Iterable[str | Path] = ()) -> None:
    """Refuse at the start what could not be written at the end, or would replace another file."""
    from streamseg_connectors.files import check_writable

    taken = {Path(path).resolve(): "is also read" for path in inputs}
    for option, path in outputs.items():
        if path is not None:
            check_writable(path)
            if clash := taken.get(path.resolve()):
                raise InputError(f"{option} {path} {clash}: choose another name")
            taken[path.resolve()] = f"is also given as {option}"


def write_tables(source: Tables, out: Path | None, scores: Path | None) -> None:
    from streamseg_connectors.files import write_table

    if out:
        write_table(source.users_table(), out)
    if scores:
        write_table(source.scores_tables(), scores)
