"""The files that commands read and write: their arguments, and a check before the work."""

from collections.abc import Iterator, Sequence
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
        help="CSV, JSON, Parquet or Excel; a folder or zip of them; - for standard input.",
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


def check_outputs(outputs: dict[str, Path | None], inputs: Sequence[str | Path] = ()) -> None:
    """Refuse at the start what could not be written at the end, or would replace another file."""
    from streamseg_connectors.files import check_writable, is_read

    taken: dict[Path, str] = {}
    for option, path in outputs.items():
        if path is not None:
            check_writable(path, table=option in ("--out", "--scores"))
            if is_read(path, map(str, inputs)):
                raise InputError(f"{option} {path} is also read: choose another name")
            if (other := taken.setdefault(path.resolve(), option)) != option:
                raise InputError(f"{option} {path} is also given as {other}: choose another name")


def write_tables(source: Tables, out: Path | None, scores: Path | None) -> None:
    from streamseg_connectors.files import write_table

    if out:
        write_table(source.users_table(), out)
    if scores:
        write_table(source.scores_tables(), scores)
