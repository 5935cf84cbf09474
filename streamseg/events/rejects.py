"""Rows that do not become events: each one's cause, a run's summary, and a file of them all."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from streamseg_connectors.buffers import strings
from streamseg_connectors.files import table_writer
from streamseg_connectors.limits import MAX_ROW_BYTES
from streamseg_connectors.rows import Fault, Rows

Faults = dict[int, Fault]
"""By row. The first fault that is found in a row is the one reported."""


@dataclass(frozen=True, slots=True)
class Reject:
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


def quote(value: str) -> str:
    """A value for a message: short, on one line, and unable to steer a terminal."""
    shown = value if len(value) <= 60 else value[:57] + "..."
    if not shown.isprintable():
        shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in shown)
    return f'"{shown}"'


def listing(values: list[str] | tuple[str, ...], most: int = 30) -> str:
    """Values for a message."""
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(quote, values[:most])) + more


_SHOWN = 5
_SCHEMA = pa.schema([(name, pa.string()) for name in ("place", "cause", "message", "row")])


class RejectSummary:
    def __init__(self) -> None:
        self.accepted = 0
        self.causes: Counter[str] = Counter()
        self._examples: list[Reject] = []

    @property
    def rejected(self) -> int:
        return self.causes.total()

    @property
    def mostly_rejected(self) -> bool:
        return self.rejected > self.accepted

    def add(self, rows: int, rejects: list[Reject]) -> None:
        self.accepted += rows - len(rejects)
        for reject in rejects:
            if len(self._examples) < _SHOWN or reject.cause not in self.causes:
                self._examples.append(reject)
            self.causes[reject.cause] += 1

    def __str__(self) -> str:
        """The counts, then the first few rejects and the first of each cause."""
        causes = ", ".join(f"{cause} {count:,}" for cause, count in self.causes.most_common())
        lines = [
            f"{self.rejected:,} of {self.accepted + self.rejected:,} rows rejected ({causes}):"
        ]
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
