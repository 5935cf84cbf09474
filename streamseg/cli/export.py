"""``streamseg export``: a saved state's segments and scores as files."""

import io
import sys
from typing import TYPE_CHECKING

from streamseg.cli.backtest import Report
from streamseg.cli.serve import ServeOptions
from streamseg.cli.tables import Out, Scores, check_outputs, write_tables

if TYPE_CHECKING:
    import pyarrow as pa

EXAMPLE = "streamseg export --state state --out segments.csv --scores scores.parquet"


def command(
    saved: ServeOptions, out: Out = None, scores: Scores = None, report: Report = None
) -> None:
    """Write a state's segments and scores. With no file named, print the segments as CSV."""
    check_outputs({"--out": out, "--scores": scores, "--report": report})
    from streamseg.cluster.saved import open_saved
    from streamseg.storage.folder import Folder

    state = open_saved(saved.state)
    write_tables(state, out, scores)
    if report:
        from streamseg.views.pages import segments_page

        segments_page(state.statistics(), str(Folder(saved.state))).to_html(report)
    if not (out or scores or report):
        _print_csv(state.users_table())


def _print_csv(table: "pa.Table") -> None:
    """A pipe or a file gets the ids as they are. A terminal would obey control codes in them."""
    from streamseg_connectors.files import write_csv

    if not sys.stdout.isatty():
        write_csv(table, sys.stdout.buffer)
        return
    from streamseg.views.terminal import printable

    write_csv(table, text := io.BytesIO())
    for line in text.getvalue().decode().split("\n")[:-1]:
        print(printable(line).plain)
