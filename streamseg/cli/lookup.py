"""``streamseg lookup``: one user's segment and scores."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from streamseg.cli.serve import ServeOptions
from streamseg.errors import StreamsegError

EXAMPLE = "streamseg lookup 42 --state state"


def command(
    user: Annotated[str, typer.Argument(metavar="USER", help="The user's id.")], saved: ServeOptions
) -> None:
    """Print one user's segment and scores as JSON. For an unknown user, the exit status is 1."""
    from streamseg.cluster.saved import open_saved
    from streamseg.events.rejects import quote
    from streamseg.events.values.ids import id_text
    from streamseg.storage.folder import Folder

    state = open_saved(saved.state)
    found = state.lookup(id_text(user) or "")
    if found is None:
        empty = "" if state.statistics().users else ", which has no users yet"
        raise StreamsegError(f"unknown user: {quote(user)} is not in {Folder(saved.state)}{empty}")
    print(json.dumps(asdict(found)))
