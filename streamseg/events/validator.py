"""Turns raw rows into events, and says of each other row where it is and what is wrong."""

import logging
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.columnar.arrays import Int64s
from streamseg.errors import InputError
from streamseg.events.batch import NO_LABEL, NO_TIME, Batch
from streamseg.events.columns import EVENT_WIDTHS, Columns, Found, event_roles, values_of
from streamseg.events.rejects import Faults, Reject, quote, rejects_of
from streamseg.events.values.categories import read_categories
from streamseg.events.values.dictionary import Coded, as_dictionary, as_lists
from streamseg.events.values.ids import read_ids, trimmed
from streamseg.events.values.labels import LabelReader, is_labelled
from streamseg.events.values.times import TimeReader
from streamseg.events.vocabulary import Vocabulary
from streamseg.settings import Settings
from streamseg_connectors.buffers import (
    from_numpy,
    numbers,
    present,
    text_bytes,
)
from streamseg_connectors.rows import Layout, Rows

log = logging.getLogger(__name__)

_MAX_ANNOUNCED = 100


class Validator:
    """Checks the rows of one stream.

    What becomes of a row depends on the row and its layout alone, but for the limits on labels
    and categories, which count those that a state already has and those accepted since.
    """

    def __init__(
        self, settings: Settings, labels: Iterable[str] = (), categories: Iterable[str] = ()
    ) -> None:
        self._labelled = is_labelled(settings)
        self.columns = Columns(event_roles(settings, labelled=self._labelled), EVENT_WIDTHS)
        self.labels = LabelReader(settings)
        self.times = TimeReader(settings.time_format)
        self.vocabulary = Vocabulary(labels, categories)
        self._announced: set[str] = set()
        self._absent = lru_cache(256)(self._explain_absent)
        self._announce = lru_cache(256)(self._announce_once)

    def check(
        self, rows: Rows, *, user: pa.Array | None = None, time: pa.Array | None = None
    ) -> tuple[Batch, list[Reject]]:
        """The events and the rejects, both in order. Together they are all the rows.

        ``user`` and ``time`` (int64 microseconds) serve the rows that have none of their own.
        Only a table that lacks a column raises; among records, that is a reject like any other.
        """
        batch, faults, newcomers = self._read(rows, user, time)
        self.vocabulary.add(*newcomers)
        if faults:
            batch = batch.take(np.delete(np.arange(len(rows)), list(faults)))
        return batch, rejects_of(rows, faults)

    def check_all(self, rows: Rows) -> Batch:
        """The events, if every row is one. Otherwise an error, and the rows leave no trace."""
        batch, faults, newcomers = self._read(rows, None, None)
        if faults:
            row = min(faults)
            others = f" ({len(faults):,} rows have faults)" if len(faults) > 1 else ""
            raise InputError(f"{rows.place(row)}: {faults[row].message}{others}")
        self.vocabulary.add(*newcomers)
        return batch

    def explain(self, role: str, layout: Layout) -> str:
        """Why no column plays a role, and what to do."""
        message = self.columns.explain(role, layout)
        if role == "label" or (layout.kind == "numbered" and len(layout.names) == 2):
            message += "; for a log with no labels, such as purchases alone, use --pool choice"
        return message

    def _read(
        self, rows: Rows, user: pa.Array | None, time: pa.Array | None
    ) -> tuple[Batch, Faults, tuple[set[str], set[str]]]:
        layout, faults = rows.layout, dict(rows.faults)
        found = self.columns.find(layout)
        if layout.kind != "records" and (missing := self.columns.missing(layout)):
            raise InputError(self.explain(missing[0], layout))

        def values(role: str) -> pa.Array:
            return values_of(rows, found.get(role, ()), lists=role == "category")

        users = values("user") if user is None else _or_else(values("user"), user)
        users = read_ids(users, "user", self._absent("user", layout), faults)
        items = read_ids(values("item"), "item", self._absent("item", layout), faults)
        labels = Coded(np.zeros(len(rows), np.int32), [NO_LABEL])
        if self._labelled:
            absent = self._absent("label", layout)
            labels = self.labels.read(values("label"), absent, layout.separator == ";", faults)
        times = self._times(values("time") if "time" in found else None, time, len(rows), faults)
        categories = read_categories(values("category"), faults) if "category" in found else None
        newcomers = self.vocabulary.newcomers(labels, categories, faults)
        if len(faults) < len(rows):
            self._announce(layout)
        lists = categories and as_lists(categories)
        batch = Batch(users, items, as_dictionary(labels), times, lists)
        return batch, faults, newcomers

    def _times(
        self, column: pa.Array | None, fallback: pa.Array | None, length: int, faults: Faults
    ) -> Int64s:
        times = np.full(length, NO_TIME) if column is None else self.times.read(column, faults)
        if fallback is None:
            return times
        return np.where((times == NO_TIME) & present(fallback), numbers(fallback, np.int64), times)

    def _explain_absent(self, role: str, layout: Layout) -> str:
        """The message for a row that has no value for a role."""
        columns = self.columns.find(layout).get(role)
        if not columns:
            return self.explain(role, layout)
        if layout.kind == "records":
            return f"no {role} in field {quote(columns[0])}"
        return (
            f"no value in column {columns[0] if layout.kind == 'numbered' else quote(columns[0])}"
        )

    def _announce_once(self, layout: Layout) -> None:
        choice = describe_choice(self.columns.find(layout), layout)
        if choice not in self._announced and len(self._announced) < _MAX_ANNOUNCED:
            self._announced.add(choice)
            log.info("Columns: %s", choice)
            for _, doubt in self.columns.crossed(layout):
                log.warning("%s", doubt)


def describe_choice(found: Found, layout: Layout) -> str:
    """``user = "userId", item = "movieId"``, with the columns that came second."""
    parts = []
    for role, (best, *others) in found.items():
        shown = f"column {best}" if layout.kind == "numbered" else quote(best)
        if others:
            word = "or else" if layout.kind == "records" else "not"
            shown += f" ({word} {', '.join(map(quote, others[:5]))})"
        parts.append(f"{role} = {shown}")
    return ", ".join(parts) + " (no header)" * (layout.kind == "numbered")


def _or_else(values: pa.Array, fallback: pa.Array) -> pa.Array:
    texts = trimmed(values)
    filled = present(texts) & (text_bytes(texts)[1] > 0)
    return pc.if_else(from_numpy(filled), texts, trimmed(fallback))
