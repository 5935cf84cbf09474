"""Folding choices in: each user keeps the sum of their items' rows, so an event adds one row."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Bytes, Float32s, Floats, Int32s, Int64s
from streamseg.columnar.arrow import text_array
from streamseg.columnar.jit import inlined, kernel, prefetch
from streamseg.columnar.slots import AHEAD
from streamseg.model.choices.summary import ChoiceSummary
from streamseg.model.sample import Choices

TINY = 1e-12
"""Keeps a user whose rows are all zero at the origin."""
SHARPENING = 0.5
"""Log-odds grow with a user's choices to this power, since their position gets that much surer.
On planted tastes, higher powers fit the truth less well."""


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
    parts: Floats
    """(2, 3): each part's dimensions, noise and scale."""
    sharpness: float
    """For a user with one choice: the log-odds that a segment loses with each squared distance."""
    summary: ChoiceSummary

    @property
    def dimensions(self) -> int:
        return int(self.rows.shape[1])

    @property
    def names(self) -> pa.Array:
        return text_array(self.item_text, self.item_bounds)

    def arrays(self) -> "ChoiceArrays":
        """For an engine that has no items or labels yet."""
        rows = np.column_stack([self.rows, self.mean_rating])
        return no_choices()._replace(
            rows=rows, first_category=len(self.names), parts=self.parts, sharpness=self.sharpness
        )


class ChoiceArrays(NamedTuple):
    """A ``ChoiceModel`` at work, in an engine's numbering."""

    item_row: Int32s
    """(items,): -1 for one that the model lacks."""
    rows: Float32s
    """(items + categories, dimensions + 1): the last column is the mean rating."""
    first_category: int
    rating: Float32s
    """(labels,): NaN for one that the model lacks."""
    parts: Floats
    sharpness: float


def no_choices() -> ChoiceArrays:
    """Stands in where users are not segmented by their choices."""
    rows, rating = np.zeros((0, 1), np.float32), np.zeros(0, np.float32)
    return ChoiceArrays(np.zeros(0, np.int32), rows, 0, rating, np.zeros((2, 3)), 1.0)


@inlined
def add_choice(
    tables: ChoiceArrays, sums: Float32s, user: Any, item: Any, category: Any, label: Any, sign: int
) -> None:
    """Add a choice to ``sums`` (users, dimensions + 1), whose last column counts, or take it out.

    ``category`` is a position in the model's categories, or -1.
    """
    row, last = tables.item_row[item], sums.shape[1] - 1
    sums[user, last] += sign
    if row < 0:
        if category < 0:
            return
        row = tables.first_category + category
    split = int(tables.parts[0, 0])
    for axis in range(split):
        sums[user, axis] += sign * tables.rows[row, axis]
    residual = tables.rating[label] - tables.rows[row, last]
    if not math.isnan(residual):
        for axis in range(split, last):
            sums[user, axis] += sign * residual * tables.rows[row, axis]


@kernel
def sum_choices(
    tables: ChoiceArrays, sums: Float32s, users: Int32s, choices: Choices, category_row: Int32s
) -> None:
    """Compute these users' sums afresh, from all their choices."""
    for at, user in enumerate(users):
        for axis in range(sums.shape[1]):
            sums[user, axis] = 0
        for choice in range(choices.bounds[at], choices.bounds[at + 1]):
            prefetch(tables.item_row, choices.item[min(choice + AHEAD, len(choices.item) - 1)])
            item, category = choices.item[choice], category_row[choices.category[choice]]
            add_choice(tables, sums, user, item, category, choices.label[choice], 1)


@inlined
def write_position(
    tables: ChoiceArrays, sums: Float32s, user: Any, point: Floats, at: Any, factor: Any
) -> None:
    """Write a user's position, times ``factor``, to ``point`` from entry ``at`` on."""
    start = 0
    for part in range(2):
        stop = start + int(tables.parts[part, 0])
        squares = tables.parts[part, 1] * sums[user, sums.shape[1] - 1] + TINY
        for axis in range(start, stop):
            squares += sums[user, axis] ** 2
        scale = factor * tables.parts[part, 2] / math.sqrt(squares)
        for axis in range(start, stop):
            point[at + axis] = scale * sums[user, axis]
        start = stop
