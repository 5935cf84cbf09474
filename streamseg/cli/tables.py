"""The files that commands read and write: their arguments, and a check before the work."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Protocol

import typer

from streamseg.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

Paths = Annotated[
    list[str],
    typer.Argument(
        metavar="LOG...",
        help="CSV or another table, JSON or Parquet; a folder of them; - for standard input.",
    ),
]
Rejects = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write every rejected row, with its place and cause."),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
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
            check_writable(path, table=option in ("--out", "--scores"))
            if clash := taken.get(path.resolve()):
                raise InputError(f"{option} {path} {clash}: choose another name")
            taken[path.resolve()] = f"is also given as {option}"


def write_tables(source: Tables, out: Path | None, scores: Path | None) -> None:
    from streamseg_connectors.files import write_table

    if out:
        write_table(source.users_table(), out)
    if scores:
        write_table(source.scores_tables(), scores)
