"""Recognizes a log whose events a state already has.

The fingerprint is of the events, not of the file, so a log is known again when it is renamed,
compressed, piped or converted, and when more events have been added to its end.
"""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrow import list_bounds
from streamseg.errors import InputError
from streamseg.events.batch import Batch
from streamseg_connectors.buffers import text_bytes

_KEPT = 1000
"""Logs remembered: nearly three years of daily files, in about 150 kB of a checkpoint."""
_TELLING = 100
"""A shorter log than this may well be the start of another by chance."""


class Fingerprints:
    """Those of the latest logs. ``entries`` is JSON, for the state to keep."""

    def __init__(self, entries: Iterable[dict[str, Any]] = (), *, refuse: bool = True) -> None:
        self.entries = list(entries)
        self.refuse = refuse

    def start(self, name: str) -> "Fingerprint":
        return Fingerprint(name, self)


class Fingerprint:
    """Follows one log's events, however they are cut into batches."""

    def __init__(self, name: str, known: Fingerprints) -> None:
        self._name, self._known = name, known
        self._events = 0
        self._sums = [0] * 10
        self._earlier = known.entries if known.refuse else []

    def add(self, batch: Batch) -> None:
        before = self._events
        ends = {entry["events"] - before for entry in self._earlier if entry["events"] >= _TELLING}
        start = 0
        for stop in sorted(end for end in ends | {len(batch)} if 0 < end <= len(batch)):
            if self._events >= _TELLING and (earlier := self._match()):
                raise self._refusal(f"its first {self._events:,} events", earlier)
            self._absorb(batch.slice(start, stop))
            start = stop

    def finish(self) -> None:
        if not self._events:
            return
        if earlier := self._match():
            raise self._refusal(f"its {self._events:,} events", earlier)
        entry = {"name": self._name, "events": self._events, "digest": self._digest()}
        self._known.entries = [*self._known.entries, entry][-_KEPT:]

    def _absorb(self, batch: Batch) -> None:
        parts = [
            *text_bytes(batch.user),
            *text_bytes(batch.item),
            *text_bytes(batch.label.cast(pa.string())),
        ]
        parts.append(batch.time)
        if batch.categories is not None:
            sizes = np.diff(list_bounds(batch.categories))
            parts += [*text_bytes(batch.categories.flatten().cast(pa.string())), sizes[sizes > 0]]
        for index, part in enumerate(parts):
            self._sums[index] = zlib.crc32(np.ascontiguousarray(part).data, self._sums[index])
        self._events += len(batch)

    def _digest(self) -> str:
        return "".join(f"{value:08x}" for value in self._sums)

    def _match(self) -> str | None:
        """The name of an earlier log that had exactly the events so far."""
        same = (entry for entry in self._earlier if entry["events"] == self._events)
        return next((entry["name"] for entry in same if entry["digest"] == self._digest()), None)

    def _refusal(self, events: str, earlier: str) -> InputError:
        source = "" if earlier == self._name else f", from {earlier}"
        return InputError(
            f"{self._name}: {events} were already replayed{source}, and would count twice. "
            "Give only new events, or add --again to count them again"
        )
