"""``streamseg export``: a saved state's segments and scores as files."""

import sys

from streamseg.cli.serve import ServeOptions
from streamseg.cli.tables import Out, Scores, check_outputs, write_tables

EXAMPLE = "streamseg export --state state --out segments.csv --scores scores.parquet"


def command(saved: ServeOptions, out: Out = None, scores: Scores = None) -> None:
    """Write a state's segments and scores. With no file named, print the segments as CSV."""
    check_outputs({"--out": out, "--scores": scores})
    from streamseg.cluster.saved import open_saved
    from streamseg_connectors.files import write_csv

    state = open_saved(saved.state)
    if out or scores:
        write_tables(state, out, scores)
    else:
        write_csv(state.users_table(), sys.stdout.buffer)
