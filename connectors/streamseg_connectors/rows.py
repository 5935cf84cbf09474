"""Raw rows, each with its origin: what every connector hands on."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamseg_connectors.buffers import from_numpy, taken, whole
from streamseg_connectors.limits import MAX_DEPTH, MAX_ROW_BYTES

Wanted = Callable[[str], bool]
"""Says whether the caller has a use for the column with this name, or with this position in a
table ("1", "2" and so on), or for any field under a prefix such as ``items[].``. Others may be left
out."""

Describe = Callable[[int], str]

EACH = "[]."
"""In a name, the step into a list of objects. The column ``items[].id`` holds a list for each row,
with an entry for each element of ``items``."""


def everything(_name: str) -> bool:
    return True


def picked(names: Iterable[str], wanted: Wanted) -> list[int]:
    """The indices of a table's wanted columns."""
    return [index for index, name in enumerate(names) if wanted(name) or wanted(str(index + 1))]


class Fault(NamedTuple):
    """Why a row cannot be used."""

    cause: str
    """A short name that never changes, to count by."""
    message: str


TOO_LONG = Fault("too_long", f"longer than the limit of {MAX_ROW_BYTES >> 20} MiB")
TOO_DEEP = Fault("too_deep", f"nested deeper than the limit of {MAX_DEPTH} levels")


@dataclass(frozen=True)
class Layout:
    """What the rows of an input look like."""

    kind: Literal["named", "numbered", "records"]
    """A table with a header; one without, whose columns are called 1, 2 and so on; or records
    such as JSON objects, which each have fields of their own, in no fixed order."""
    names: tuple[str, ...]
    """Every column, wanted or not. A nested field has a dotted name. Those in lists, which have
    ``EACH`` in theirs, come last, and so leave the positions of the others alone."""
    separator: str | None = None


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of one input."""

    table: pa.Table
    """Has a row for each row of the input, also for one with a fault. Among records, a field that
    holds a list in some rows and a single value in others is two columns of the same name."""
    layout: Layout
    place: Describe
    """Where a row came from: ``ratings.csv line 41``."""
    text: Describe
    """A row as it was written."""
    faults: Mapping[int, Fault] = field(default_factory=dict)
    """The rows that could not be parsed. Their values mean nothing."""

    def __len__(self) -> int:
        return int(self.table.num_rows)

    @cached_property
    def columns(self) -> dict[str, list[pa.Array]]:
        """The table's columns by name."""
        columns: dict[str, list[pa.Array]] = {}
        for name, column in zip(self.table.schema.names, self.table.columns, strict=True):
            columns.setdefault(name, []).append(whole(column))
        return columns

    def take(self, rows: NDArray[np.int64], table: pa.Table | None = None) -> "Rows":
        """These rows, which may repeat; with ``table`` as their values, if one is given."""
        if table is None:
            indices = from_numpy(rows)
            columns = [taken(whole(column), indices) for column in self.table.columns]
            table = pa.Table.from_arrays(columns, self.table.schema.names)
        faulty = np.flatnonzero(np.isin(rows, list(self.faults))).tolist() if self.faults else ()
        return Rows(
            table,
            self.layout,
            lambda row: self.place(int(rows[row])),
            lambda row: self.text(int(rows[row])),
            {row: self.faults[int(rows[row])] for row in faulty},
        )


def table_of(names: list[str], columns: list[pa.Array], length: int) -> pa.Table:
    """A table that keeps its length even if no column is wanted."""
    if not columns:
        names, columns = [""], [pa.nulls(length)]
    return pa.Table.from_arrays(columns, names)
