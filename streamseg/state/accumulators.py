"""Each user's running counts and sums, one cell a category.

A user's cells lie side by side, so folding them in reads one stretch of memory. When they outgrow
their room they move to the end of the arrays and get twice as much.
"""

from typing import Any, NamedTuple

import numpy as np

from streamseg.columnar.arrays import Arrays, Int32s, Int64s, widened, with_room
from streamseg.columnar.jit import inlined, kernel
from streamseg.model.pools.cells import Cells, starts

# Entries of `Accumulators.totals`.
ROWS_USED = 0
USERS_PRESENT = 1


class Accumulators(NamedTuple):
    cells: Cells
    room: Int32s
    """(users,): the rows set aside for each user's cells."""
    events: Int64s
    """(users,)"""
    totals: Int64s
    """(2,)"""


def from_packed(arrays: Arrays) -> Accumulators:
    """The inverse of ``to_packed``."""
    size = arrays["size"]
    cells = Cells(starts(size), size, arrays["category"], arrays["counts"], arrays["sums"])
    totals = np.array([size.sum(), np.count_nonzero(size)], np.int64)
    return Accumulators(cells, size.copy(), arrays["events"], totals)


def to_packed(accumulators: Accumulators, users: Int32s) -> Arrays:
    """A copy of these users' accumulators, with no gaps."""
    arrays = accumulators.cells.packed(users)._asdict()
    del arrays["start"]
    return arrays | {"events": accumulators.events[users]}


def no_accumulators() -> Accumulators:
    ids = np.zeros(0, np.int32)
    cells = Cells(np.zeros(0, np.int64), ids, ids, np.zeros((0, 0), np.int32), np.zeros((0, 0)))
    return Accumulators(cells, ids, np.zeros(0, np.int64), np.zeros(2, np.int64))


def with_users(accumulators: Accumulators, users: int) -> Accumulators:
    cells, room, events, totals = accumulators
    if users <= len(room):
        return accumulators
    cells = cells._replace(start=with_room(cells.start, users), size=with_room(cells.size, users))
    return Accumulators(cells, with_room(room, users), with_room(events, users), totals)


def with_columns(accumulators: Accumulators, labels: int, sums: int) -> Accumulators:
    cells = accumulators.cells
    cells = cells._replace(counts=widened(cells.counts, labels), sums=widened(cells.sums, sums))
    return accumulators._replace(cells=cells)


def with_more_rows(accumulators: Accumulators) -> Accumulators:
    start, size, category, counts, sums = accumulators.cells
    rows = max(len(category) + 1, 1024)
    grown = with_room(category, rows), with_room(counts, rows), with_room(sums, rows)
    return accumulators._replace(cells=Cells(start, size, *grown))


@inlined
def has_room(accumulators: Accumulators, user: Any, new_cells: Any) -> Any:
    """Whether the arrays can take every move that so many new cells may cause."""
    needed = 4 * (accumulators.cells.size[user] + new_cells)
    return accumulators.totals[ROWS_USED] + needed <= len(accumulators.cells.category)


@inlined
def find_cell(cells: Cells, user: Any, category: Any) -> Any:
    """The row of a user's cell, or the row where it belongs."""
    low = cells.start[user]
    high = low + cells.size[user]
    while low < high:
        middle = (low + high) >> 1
        if cells.category[middle] < category:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def open_cell(accumulators: Accumulators, user: Any, category: Any) -> Any:
    """The row of a user's cell, which is created if need be. Check ``has_room`` first."""
    cells = accumulators.cells
    row, start, size = find_cell(cells, user, category), cells.start[user], cells.size[user]
    if row < start + size and cells.category[row] == category:
        return row
    if size == accumulators.room[user]:
        moved = accumulators.totals[ROWS_USED]
        _move_rows(cells, start, moved, size)
        accumulators.room[user] = max(2 * size, 1)
        accumulators.totals[ROWS_USED] += accumulators.room[user]
        cells.start[user], row, start = moved, row - start + moved, moved
    _move_rows(cells, row, row + 1, start + size - row)
    cells.category[row] = category
    for label in range(cells.counts.shape[1]):
        cells.counts[row, label] = 0
    for column in range(cells.sums.shape[1]):
        cells.sums[row, column] = 0.0
    cells.size[user] += 1
    accumulators.totals[USERS_PRESENT] += size == 0
    return row


@inlined
def close_cell(accumulators: Accumulators, user: Any, row: Any) -> None:
    """Remove a cell that has lost its last observation."""
    cells = accumulators.cells
    cells.size[user] -= 1
    _move_rows(cells, row + 1, row, cells.start[user] + cells.size[user] - row)
    accumulators.totals[USERS_PRESENT] -= cells.size[user] == 0


@kernel
def _move_rows(cells: Cells, source: int, target: int, rows: int) -> None:
    for step in range(rows):
        offset = rows - 1 - step if target > source else step  # the two ranges may overlap
        cells.category[target + offset] = cells.category[source + offset]
        for label in range(cells.counts.shape[1]):
            cells.counts[target + offset, label] = cells.counts[source + offset, label]
        for column in range(cells.sums.shape[1]):
            cells.sums[target + offset, column] = cells.sums[source + offset, column]
