"""Items' names for people. Logs spell them in several ways, so the majority's is kept."""

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Int32s, Int64s, with_room
from streamseg.columnar.ids import Ids
from streamseg.columnar.jit import kernel
from streamseg_connectors.buffers import from_numpy, present

TEXT, LEAD = 0, 1

_MOST_LEAD = 200
"""An item that is renamed has its new title after so many events."""


class Titles:
    def __init__(self, texts: pa.Array | None = None, by_item: Int32s | None = None) -> None:
        self.texts = Ids(texts)
        self.by_item: Int32s = np.zeros((0, 2), np.int32) if by_item is None else by_item
        """(items, 2): the title's id plus one, or 0 for none; and the votes by which it leads."""

    def vote(self, items: Int32s, titles: pa.Array) -> None:
        """Count each event's title, where it has one, by Boyer and Moore's majority vote."""
        if titles.null_count:
            named = np.flatnonzero(present(titles))
            items, titles = items[named], titles.take(from_numpy(named))
        self.by_item = with_room(self.by_item, int(items.max(initial=-1)) + 1)
        _vote(items, self.texts.intern(titles), self.by_item)

    def of(self, items: Int32s) -> pa.Array:
        """Each item's title, or null."""
        text = with_room(self.by_item, int(items.max(initial=-1)) + 1)[items, TEXT]
        return self.texts.names().take(from_numpy(np.maximum(text - 1, 0), valid=text > 0))

    def select(self, items: Int64s) -> "Titles":
        """Those of these items alone, renumbered in order."""
        by_item = self.by_item[items[items < len(self.by_item)]]
        named = by_item[:, TEXT] > 0
        texts, number = np.unique(by_item[named, TEXT], return_inverse=True)
        by_item[named, TEXT] = number + 1
        return Titles(self.texts.names_of(texts - 1), by_item)


@kernel
def _vote(items: Int32s, texts: Int32s, by_item: Int32s) -> None:
    for event, item in enumerate(items):
        if by_item[item, LEAD] == 0:
            by_item[item, TEXT] = texts[event] + 1
        agrees = by_item[item, TEXT] == texts[event] + 1
        by_item[item, LEAD] = min(by_item[item, LEAD] + (1 if agrees else -1), _MOST_LEAD)
