"""Folding choices in: each user keeps the sum of their items' rows, so an event adds one row.

In a fit, an item's row comes out as a multiple of the mean position of those who chose it. Between
snapshots that mean is kept up, so that a new or rare item gets a row from its first buyers. An item
that the fit saw n times, and that m users at the positions x have chosen since, has the row

    the fit's row * (n + 15) / (n + m + 15)  +  length * y / sqrt(y'y + chance)

where y = the sum of (x - the mean position of all who choose) / (n + m + 15).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Bytes, Float32s, Floats, Int32s, Int64s
from streamseg.columnar.arrow import text_array
from streamseg.columnar.intrinsics import prefetch
from streamseg.columnar.jit import inlined, kernel
from streamseg.columnar.slots import AHEAD
from streamseg.model.choices.summary import ChoiceSummary
from streamseg.model.sample import Choices

TINY = 1e-12
"""Keeps a user whose rows are all zero at the origin."""
ITEM_PRIOR = 15.0
"""Pseudo-choices, without which the items that have the fewest would lead."""
_LENGTH = 1.4
"""The most that a learnt row can reach, as a multiple of a usual row's length."""
_CHANCE = 1 / 12**2
"""The y'y from which a learnt row nears that length. Half or twice the root does about as well."""
_HEAVY = 20.0
"""A user with more choices teaches each item that much less, so that a bot cannot lead."""
_AT_THE_POOL = 0.05
"""The mean position starts as if this share of the fit's choices had been made at the pool. With
far more, all rows drift towards the most active segment. With none, what today's users have in
common is lost, and their items point to segments of long ago."""


@dataclass(frozen=True)
class ChoiceModel:
    """What folding a user's choices in needs, by the names of items.

    A row has two parts. The first is added for each choice. The second is added as many times as
    the choice's rating lies above the item's mean. ``projection.Part`` has the formula for
    each part's position. Either part may have no dimensions.
    """

    item_text: Bytes
    """The names of the items that have rows, as ``arrow.text_array`` takes them."""
    item_bounds: Int64s
    rows: Float32s
    """(items + categories, dimensions): a category's row serves its other items."""
    mean_rating: Float32s
    """(items + categories,)"""
    popularity: Float32s
    """(items,): the choices behind each row."""
    parts: Floats
    """(2, 3): each part's dimensions, noise and scale."""
    sharpness: float
    """The log-odds that a segment loses with each squared distance, over the root of the user's
    choices: their position gets that much surer. On planted tastes, higher powers fit less well."""
    odds: Floats
    """(segments, a point's width + 1): from a point as ``write_odds`` sizes it, and a 1, to the
    log-odds at the snapshot."""
    summary: ChoiceSummary

    @property
    def dimensions(self) -> int:
        return int(self.rows.shape[1])

    @property
    def has_classes(self) -> bool:
        """Whether the segments' shares count, which for the nearest centroid they do not."""
        return bool(self.odds[:, -1].any())

    @property
    def names(self) -> pa.Array:
        return text_array(self.item_text, self.item_bounds)

    def arrays(self) -> "ChoiceArrays":
        """For an engine that has no items or labels yet."""
        popularity = np.pad(self.popularity, (0, len(self.rows) - len(self.popularity)))
        dimensions, at_the_pool = int(self.parts[0, 0]), _AT_THE_POOL * float(popularity.sum()) + 1
        return no_choices()._replace(
            rows=np.column_stack([self.rows, self.mean_rating, popularity]),
            first_category=len(self.names),
            parts=self.parts,
            sharpness=self.sharpness,
            odds=self.odds,
            choosers=np.zeros((0, dimensions + 1 if dimensions else 0), np.float32),
            mean_chooser=np.append(np.zeros(dimensions), at_the_pool),
            work=np.zeros(dimensions),
        )


class ChoiceArrays(NamedTuple):
    """A ``ChoiceModel`` at work, in an engine's numbering."""

    item_row: Int32s
    """(items,): -1 for one that the model lacks."""
    rows: Float32s
    """(items + categories, dimensions + 2): the last columns are mean rating and popularity."""
    first_category: int
    rating: Float32s
    """(labels,): NaN for one that the model lacks."""
    parts: Floats
    sharpness: float
    odds: Floats
    choosers: Float32s
    """(items, first part's dimensions + 1): since the snapshot, the sum of the centred positions
    of those who chose each item, and their number. Without a first part it has no columns."""
    mean_chooser: Floats
    """(first part's dimensions + 1,): the mean that centres them, and the choices behind it."""
    work: Floats
    """Scratch for one such position."""


def no_choices() -> ChoiceArrays:
    """Stands in where users are not segmented by their choices."""
    return ChoiceArrays(
        item_row=np.zeros(0, np.int32),
        rows=np.zeros((0, 2), np.float32),
        first_category=0,
        rating=np.zeros(0, np.float32),
        parts=np.zeros((2, 3)),
        sharpness=1.0,
        odds=np.zeros((0, 0)),
        choosers=np.zeros((0, 0), np.float32),
        mean_chooser=np.zeros(1),
        work=np.zeros(1),
    )


@inlined
def row_of(tables: ChoiceArrays, item: Any, category: Any) -> Any:
    """An item's row in the model, or that of the model's ``category``, or -1 if that is too."""
    row = tables.item_row[item]
    return row if row >= 0 or category < 0 else tables.first_category + category


@inlined
def add_choice(tables: ChoiceArrays, sums: Float32s, user: Any, item: Any, row: Any) -> None:
    """Add an item's first part to ``sums`` (users, dimensions + 1), whose last column counts."""
    sums[user, sums.shape[1] - 1] += 1
    axes = tables.choosers.shape[1] - 1
    if axes < 0:
        return
    popularity = tables.rows[row, tables.rows.shape[1] - 1] if row >= 0 else 0.0
    fitted = ITEM_PRIOR + popularity
    everyone = fitted + tables.choosers[item, axes]
    squares = _CHANCE * everyone**2
    for axis in range(axes):
        squares += tables.choosers[item, axis] ** 2
    scale, share = _LENGTH * math.sqrt(tables.parts[0, 1] / squares), fitted / everyone
    for axis in range(axes):
        own = share * tables.rows[row, axis] if row >= 0 else 0.0
        sums[user, axis] += own + scale * tables.choosers[item, axis]


@inlined
def learn_choice(tables: ChoiceArrays, sums: Float32s, user: Any, item: Any, row: Any) -> None:
    """As ``add_choice``, after which the item learns from where its user was before."""
    axes, made = tables.choosers.shape[1] - 1, sums[user, sums.shape[1] - 1]
    scale = 1 / _length(tables, sums, user, 0, 0, axes)
    for axis in range(axes):
        tables.work[axis] = scale * sums[user, axis]
    add_choice(tables, sums, user, item, row)
    if axes < 0 or made == 0:
        return
    weight, mean = min(_HEAVY / made, 1.0), tables.mean_chooser
    mean[axes] += weight
    rate = weight / mean[axes]
    for axis in range(axes):
        centred = tables.work[axis] - mean[axis]
        tables.choosers[item, axis] += weight * centred
        mean[axis] += rate * centred
    tables.choosers[item, axes] += weight


@inlined
def add_rating(
    tables: ChoiceArrays, sums: Float32s, user: Any, row: Any, label: Any, sign: int
) -> None:
    """Add an item's second part for a choice with this label, or take it out."""
    first, last = int(tables.parts[0, 0]), sums.shape[1] - 1
    if row >= 0 and first < last:
        residual = tables.rating[label] - tables.rows[row, last]
        if not math.isnan(residual):
            for axis in range(first, last):
                sums[user, axis] += sign * residual * tables.rows[row, axis]


@kernel
def sum_choices(
    tables: ChoiceArrays, sums: Float32s, users: Int32s, choices: Choices, category_row: Int32s
) -> None:
    """Compute these users' sums afresh, from all their choices and the rows as they stand."""
    for at, user in enumerate(users):
        for axis in range(sums.shape[1]):
            sums[user, axis] = 0
        for choice in range(choices.bounds[at], choices.bounds[at + 1]):
            later = choices.item[min(choice + AHEAD, len(choices.item) - 1)]
            prefetch(tables.item_row, later)
            prefetch(tables.choosers, later)
            item = choices.item[choice]
            row = row_of(tables, item, category_row[choices.category[choice]])
            add_choice(tables, sums, user, item, row)
            add_rating(tables, sums, user, row, choices.label[choice], 1)


@inlined
def write_position(
    tables: ChoiceArrays, sums: Float32s, user: Any, point: Floats, at: Any, factor: Any
) -> None:
    """Write a user's position, times ``factor``, to ``point`` from entry ``at`` on."""
    start = 0
    for part in range(2):
        stop = start + int(tables.parts[part, 0])
        scale = factor * tables.parts[part, 2] / _length(tables, sums, user, part, start, stop)
        for axis in range(start, stop):
            point[at + axis] = scale * sums[user, axis]
        start = stop


@inlined
def write_odds(tables: ChoiceArrays, sums: Float32s, user: Any, work: Floats) -> None:
    """Size the point in ``work`` so that half a squared distance is in nats, and add log-odds."""
    width, made = tables.odds.shape[1] - 1, max(sums[user, sums.shape[1] - 1], 1)
    scale = 2 * tables.sharpness * math.sqrt(made) / work[width - 1]
    for entry in range(width):
        work[entry] *= scale
    for index in range(len(tables.odds)):
        total = tables.odds[index, width]
        for entry in range(width):
            total += work[entry] * tables.odds[index, entry]
        work[width + index] = total


@inlined
def _length(
    tables: ChoiceArrays, sums: Float32s, user: Any, part: Any, start: Any, stop: Any
) -> float:
    """Of one part of a user's sum, with what chance would give so many choices."""
    squares = tables.parts[part, 1] * sums[user, sums.shape[1] - 1] + TINY
    for axis in range(start, stop):
        squares += sums[user, axis] ** 2
    return math.sqrt(squares)
