"""Rows that do not become events."""

from dataclasses import dataclass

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
