"""An index from users to their observations, so that work on a few users costs only their rows."""

import numpy as np

from streamseg.columnar.arrays import Int32s, Int64s, with_room
from streamseg.columnar.intrinsics import prefetch
from streamseg.columnar.jit import kernel
from streamseg.columnar.slots import AHEAD


class Histories:
    """Each row points to its user's row before it. The index is built as far as it is needed."""

    def __init__(self) -> None:
        self._previous: Int32s = np.zeros(0, np.int32)  # (rows,)
        self._users: Int32s = np.zeros((0, 2), np.int32)  # each one's last row, and how many
        self.indexed = 0

    def extend(self, keys: Int32s, users: int) -> None:
        """Take in the rows of ``keys`` (rows, 2) that are new."""
        self._previous = with_room(self._previous, len(keys))
        self._users = with_room(self._users, users)
        if len(keys) > self.indexed:
            _link(keys, self.indexed, self._previous, self._users)
            self.indexed = len(keys)

    def rows_of(self, users: Int32s) -> tuple[Int64s, Int32s]:
        """These users' rows, user by user and rising, and where each user's rows start and end."""
        bounds = np.zeros(len(users) + 1, np.int64)
        last, count = np.ascontiguousarray(self._users.take(users, axis=0).T)
        np.cumsum(count, out=bounds[1:])
        rows = np.empty(bounds[-1], np.int32)
        _follow(self._previous, bounds, last, np.flatnonzero(count), rows)
        return bounds, rows


@kernel
def _link(keys: Int32s, start: int, previous: Int32s, users: Int32s) -> None:
    for row in range(start, len(keys)):
        prefetch(users, keys[min(row + 2 * AHEAD, len(keys) - 1), 0])
        user = keys[row, 0]
        previous[row] = users[user, 0]
        users[user, 0] = row
        users[user, 1] += 1


@kernel
def _follow(previous: Int32s, bounds: Int64s, last: Int32s, active: Int64s, rows: Int32s) -> None:
    """Follow all the ``active`` users' chains a step at a time, so that cache misses overlap."""
    left, depth = len(active), 1
    while left:
        kept = 0
        for at in range(left):
            user = active[at]
            place = bounds[user + 1] - depth
            rows[place] = last[user]
            last[user] = previous[last[user]]
            active[kept] = user
            kept += place > bounds[user]
        left, depth = kept, depth + 1
