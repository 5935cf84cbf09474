"""Checked events, as columns. Labels and category names may be dictionary-encoded."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Bools, Floats, Int64s
from streamseg_connectors.buffers import from_numpy

NO_TIME = -(2**63)
NO_CATEGORY = "uncategorized"
NO_LABEL = "chosen"
"""The one label of a log that has none."""


@dataclass(frozen=True)
class Links:
    """Messages that named both a device and a customer, in order. They may have had no event."""

    position: Int64s
    """How many of the batch's events came before the message."""
    device: pa.StringArray
    user: pa.StringArray
    time: Int64s | None = None
    """Each message's own time, or ``NO_TIME``."""

    def __len__(self) -> int:
        return len(self.position)


@dataclass(frozen=True)
class Batch:
    """Events that passed every check. Each column has one entry an event."""

    user: pa.StringArray
    item: pa.StringArray
    label: pa.StringArray | pa.DictionaryArray
    """In its one canonical spelling."""
    time: Int64s
    """Microseconds since 1970 UTC, or ``NO_TIME``."""
    categories: pa.ListArray | None
    """Distinct names for each event. An empty list, or None for all, leaves it to the catalogue."""
    title: pa.StringArray | None = None
    """The item's name for people. This is the one column that may have nulls."""
    probabilities: Floats | None = None
    """(events, labels): under a given pool, of each declared label, weakest first. None is 0."""
    anonymous: Bools | None = None
    """Whether ``user`` holds a device's id, because the event named no customer."""
    received: Int64s | None = None
    """When each event reached Kafka, which bounds how far its own time can move the window."""
    links: Links | None = None
    labelled: bool = True
    """False if the input has no labels, and each event has ``NO_LABEL``."""

    def __len__(self) -> int:
        return len(self.time)

    def slice(self, start: int, stop: int) -> "Batch":
        """Links after the last event go with the slice that holds that event."""
        links = self.links
        if links is not None:
            first, last = np.searchsorted(links.position, [start, stop + (stop >= len(self))])
            kept = slice(first, last)
            time = None if links.time is None else links.time[kept]
            links = Links(links.position[kept] - start, links.device[kept], links.user[kept], time)
        return self._mapped(lambda column: column[start:stop], links)

    def take(self, rows: Int64s) -> "Batch":
        """These events. A batch with links takes them in rising order, and keeps every link."""
        links, indices = self.links, from_numpy(rows)
        if links is not None:
            links = replace(links, position=np.searchsorted(rows, links.position))
        return self._mapped(
            lambda column: column[rows] if isinstance(column, np.ndarray) else column.take(indices),
            links,
        )

    def _mapped(self, change: Any, links: Links | None) -> "Batch":
        columns = (getattr(self, name) for name in _COLUMNS)
        changed: Any = (None if column is None else change(column) for column in columns)
        return Batch(
            **dict(zip(_COLUMNS, changed, strict=True)), links=links, labelled=self.labelled
        )


_COLUMNS = [field.name for field in fields(Batch) if field.name not in ("links", "labelled")]
