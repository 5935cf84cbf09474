"""How much snapshots move users."""

from collections import Counter
from collections.abc import Iterable

from streamseg.engine.records import Revision


def total_moves(history: Iterable[Revision]) -> list[tuple[int, int, int]]:
    """(old id, new id, users), added up over the snapshots."""
    total: Counter[tuple[int, int]] = Counter()
    for revision in history:
        for old, new, users in revision.moves:
            total[old, new] += users
    return [(old, new, users) for (old, new), users in sorted(total.items()) if users]


def moved_share(moves: list[tuple[int, int, int]]) -> float | None:
    """Of the users who had a segment, the share that left it. None if nobody had one."""
    everyone = sum(users for _, _, users in moves)
    return sum(users for old, new, users in moves if old != new) / everyone if everyone else None
