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
    from streamseg.events.values.ids import id_text, other_spellings
    from streamseg.storage.folder import Folder

    state = open_saved(saved.state)
    user = id_text(user) or user
    if found := state.lookup(user):
        print(json.dumps(asdict(found) | ({"reason": found.reason} if found.reason else {})))
        return
    message = f"unknown user: {quote(user)} is not in {Folder(saved.state)}"
    if not state.statistics().users:
        message += ", which has no users yet"
    for spelling, advice in other_spellings(user).items():
        if state.lookup(spelling):
            message += f", but {quote(spelling)} is. {advice}"
    raise StreamsegError(message)
