"""Fencing tokens, for storage that has no locks.

A token is a number that rises in the order in which Kafka handed out a partition. It is drawn in
three steps:

1. list the claims in a folder, and take the next number;
2. write a claim of that number;
3. have the group's coordinator confirm that this worker still owns the partition.

A claim grants nothing, and nothing is written under a token before step 3. If that step succeeds,
every later owner of the partition starts at step 1 after this claim was written, and so draws a
higher number. No two workers ever write under one token, however long either was paused.
"""

import re

from streamseg.storage.folder import Folder

# Whatever is written under a token has its number first, and a dash or a dot after it. A local
# file that is still being written has a dot in front.
_NUMBERED = re.compile(r"\.?(\d{9})[-.]")


def name_under(token: int, name: str) -> str:
    return f"{token:09}-{name}"


def token_of(name: str) -> int | None:
    match = _NUMBERED.match(name)
    return int(match[1]) if match else None


def claim(folder: Folder, above: int = 0) -> int:
    """Steps 1 and 2. ``above`` is a number that is known to be in use."""
    token = 1 + max([above, *filter(None, map(token_of, folder.names()))])
    with folder.writing(name_under(token, "claim")):
        pass
    return token


def names_below(token: int, names: list[str]) -> list[str]:
    """What was written, or begun, under lower tokens."""
    return [name for name in names if (other := token_of(name)) is not None and other < token]
