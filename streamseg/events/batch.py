"""Checked events, as columns. Labels and category names may be dictionary-encoded."""

from dataclasses import dataclass

import pyarrow as pa

from streamseg.columnar.arrays import Int64s
from streamseg_connectors.buffers import from_numpy

NO_TIME = -(2**63)
NO_CATEGORY = "uncategorized"
NO_LABEL = "chosen"
"""The one label of a log that has none, which only the ``choice`` pool accepts."""


@dataclass(frozen=True)
class Batch:
    """Events that passed every check. Each column has one entry an event, and none is null."""

    user: pa.StringArray
    item: pa.StringArray
    label: pa.StringArray | pa.DictionaryArray
    """In its one canonical spelling."""
    time: Int64s
    """Microseconds since 1970 UTC, or ``NO_TIME``."""
    categories: pa.ListArray | None
    """Distinct names for each event. An empty list, or None for all, leaves it to the catalogue."""

    def __len__(self) -> int:
        return len(self.time)

    def slice(self, start: int, stop: int) -> "Batch":
        rows = slice(start, stop)
        categories = None if self.categories is None else self.categories[rows]
        return Batch(
            self.user[rows], self.item[rows], self.label[rows], self.time[rows], categories
        )

    def take(self, rows: Int64s) -> "Batch":
        indices = from_numpy(rows)
        return Batch(
            self.user.take(indices),
            self.item.take(indices),
            self.label.take(indices),
            self.time[rows],
            None if self.categories is None else self.categories.take(indices),
        )
