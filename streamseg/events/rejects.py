"""Rows that do not become events: each one's cause, a run's summary, and a file of them all."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from streamseg.errors import InputError
from streamseg_connectors.buffers import strings
from streamseg_connectors.files import table_writer
from streamseg_connectors.limits import MAX_ROW_BYTES
from streamseg_connectors.rows import Fault, Rows

log = logging.getLogger(__name__)

Faults = dict[int, Fault]
"""By row. The first fault that is found in a row is the one reported."""


@dataclass(slots=True)
class Reject:
    """Not frozen, which would make one three times as slow to build: a log may have millions."""

    row: int
    """Its index in the rows that were checked."""
    place: str
    cause: str
    """A short name that never changes, to count by."""
    message: str

    def __str__(self) -> str:
        return f"{self.place}: {self.message}"


def rejects_of(rows: Rows, faults: Faults) -> list[Reject]:
    return [Reject(row, rows.place(row), *faults[row]) for row in sorted(faults)]


def quote(value: str, longest: int = 60) -> str:
    """A value for a message: short, on one line, and unable to steer a terminal."""
    shown = value if len(value) <= longest else value[: longest - 3] + "..."
    if not shown.isprintable():
        shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in shown)
    return f'"{shown}"'


def listing(values: list[str] | tuple[str, ...], most: int = 30, longest: int = 60) -> str:
    """Values for a message."""
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(quote(value, longest) for value in values[:most]) + more


_SHOWN = 5
_SCHEMA = pa.schema([(name, pa.string()) for name in ("place", "cause", "message", "row")])

_FATAL = ("ambiguous_time", "too_many_labels", "too_many_categories", "unordered_label")
"""These point to a wrong setting, not a bad row: to go on would learn from a slanted part."""

_ADVICE = {
    "no_item": "If only some kinds of event have an item, keep those with --where, "
    "as in --where 'event=Product Viewed,Order Completed'.",
    "no_user": "If visitors who have not logged in have another id, name it with --anonymous-col. "
    "To leave out the rows with no user, name its column in --where, as in --where 'user_id!='.",
}


def refuse_fatal(rejects: list[Reject], *, strict: bool = False) -> None:
    """Raise for a reject that a replay must not go past. With ``strict``, that is any."""
    for reject in rejects:
        if strict or reject.cause in _FATAL:
            raise InputError(str(reject))


class RejectSummary:
    """What became of an input's rows. Each element of a list counts as a row."""

    def __init__(self) -> None:
        self.accepted = 0
        self.skipped = 0
        """Those that failed ``--where``."""
        self.causes: Counter[str] = Counter()
        self._examples: list[Reject] = []

    @property
    def rejected(self) -> int:
        return self.causes.total()

    @property
    def mostly_rejected(self) -> bool:
        return self.rejected > self.accepted

    @property
    def by_cause(self) -> str:
        """``no_user 1,204, bad_time 3``"""
        return ", ".join(f"{cause} {count:,}" for cause, count in self.causes.most_common())

    @property
    def advice(self) -> list[str]:
        """What may help if most rows were rejected."""
        return [text for cause, text in _ADVICE.items() if cause in self.causes]

    def count(self, accepted: int, rejects: Iterable[Reject], skipped: int = 0) -> None:
        self.accepted += accepted
        self.skipped += skipped
        for reject in rejects:
            if len(self._examples) < _SHOWN or reject.cause not in self.causes:
                self._examples.append(reject)
            self.causes[reject.cause] += 1

    def merge(self, other: "RejectSummary") -> None:
        """Add the counts of another part of the same input."""
        causes = self.causes + other.causes
        self.count(other.accepted, other._examples, other.skipped)
        self.causes = causes

    def failure(self, finding: str) -> InputError:
        return InputError("\n".join([f"{finding}. {self}", *self.advice]))

    def conclude(self) -> None:
        """At the end of a replay: raise if most rows were rejected, and else warn of any."""
        if self.mostly_rejected:
            raise self.failure("most rows cannot be used")
        if self.rejected:
            log.warning("%s", self)
        self.warn_if_all_skipped()

    def warn_if_all_skipped(self) -> None:
        if self.skipped and not self.accepted:
            log.warning("--where skipped all %s rows", f"{self.skipped:,}")

    def __str__(self) -> str:
        """The counts, then the first few rejects and the first of each cause."""
        rows = self.accepted + self.rejected
        lines = [f"{self.rejected:,} of {rows:,} rows rejected ({self.by_cause}):"]
        lines += map(str, self._examples)
        if more := self.rejected - len(self._examples):
            lines.append(f"and {more:,} more")
        return "\n  ".join(lines)


@contextmanager
def rejects_writer(path: Path | None) -> Iterator[Callable[[Rows, list[Reject]], None]]:
    """A function that adds rejects to a file, which appears when the block ends well."""
    if path is None:
        yield lambda _rows, _rejects: None
        return
    with table_writer(path, _SCHEMA) as write:

        def keep(rows: Rows, rejects: list[Reject]) -> None:
            entries = [
                (reject.place, reject.cause, reject.message, rows.text(reject.row)[:MAX_ROW_BYTES])
                for reject in rejects
            ]
            if columns := list(map(strings, zip(*entries, strict=True))):
                write(pa.Table.from_arrays(columns, schema=_SCHEMA))

        yield keep
