"""Numbers that rise in the order in which Kafka handed out a partition, on storage with no locks.

A ticket is drawn in three steps:

1. list the claims in a folder, and take the next number;
2. write a claim of that number;
3. have the group's coordinator confirm that this worker still holds the partition.

A claim grants nothing, and nothing is written under a ticket before step 3. If that step succeeds,
every later holder of the partition starts at step 1 after this claim was written, and so draws a
higher number. No two workers ever write under one ticket, however long either was paused.
"""

import re

from streamseg.storage.folder import Folder

# Whatever is written under a ticket has its number first, and a dash or a dot after it. A local
# file that is still being written has a dot in front.
_NUMBERED = re.compile(r"\.?(\d{9})[-.]")


def name_under(ticket: int, name: str) -> str:
    return f"{ticket:09}-{name}"


def ticket_of(name: str) -> int | None:
    match = _NUMBERED.match(name)
    return int(match[1]) if match else None


def claim(folder: Folder, above: int = 0) -> int:
    """Steps 1 and 2. ``above`` is a number that is known to be in use."""
    ticket = 1 + max([above, *filter(None, map(ticket_of, folder.names()))])
    with folder.writing(name_under(ticket, "claim")):
        pass
    return ticket


def names_below(ticket: int, names: list[str]) -> list[str]:
    """What was written, or begun, under lower tickets."""
    return [name for name in names if (other := ticket_of(name)) is not None and other < ticket]
