"""A catalogue gives items their categories, and their titles."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.columnar.arrays import Int32s
from streamseg.columnar.arrow import list_bounds
from streamseg.columnar.ids import Ids
from streamseg.errors import InputError
from streamseg.events.batch import NO_CATEGORY, Batch
from streamseg.events.columns import (
    CATEGORY_NAMES,
    ITEM_NAMES,
    NONE,
    TITLE_NAMES,
    Columns,
    Role,
    describe_choice,
)
from streamseg.events.fields import Found, values_of
from streamseg.events.rejects import Faults, RejectSummary, listing, quote, rejects_of
from streamseg.events.values.categories import Names, read_categories, read_indicators
from streamseg.events.values.dictionary import Coded, as_lists
from streamseg.events.values.ids import read_ids, read_titles, trimmed
from streamseg.events.vocabulary import too_many_categories
from streamseg.settings import MAX_CATEGORIES, Settings
from streamseg_connectors.buffers import from_numpy, numbers, present, string_lists
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files import read_rows
from streamseg_connectors.frames import frame_rows
from streamseg_connectors.records import record_rows
from streamseg_connectors.rows import Layout, Rows

log = logging.getLogger(__name__)

_UNCATEGORIZED = string_lists([[NO_CATEGORY]])
_TITLE_NAMES = " ".join(sorted(TITLE_NAMES.split(), key=lambda name: "description" in name))
"""In a catalogue, "name" is surely the item's, and a description is often a paragraph."""
_RANGE = re.compile(r"(\d{1,5}) ?- ?(\d{1,5})")


class Catalogue:
    """Different items, each with a list of categories and perhaps a title, which may be null."""

    def __init__(
        self, item: pa.Array, categories: pa.ListArray, title: pa.StringArray | None = None
    ) -> None:
        self.item, self.categories, self.title = item, categories, title
        self._ids = Ids(item)
        self._lists = pa.concat_arrays([categories.cast(_UNCATEGORIZED.type), _UNCATEGORIZED])
        # The last row answers for an item with no category, and for -1, an unknown one.
        rows = np.arange(len(item) + 1, dtype=np.int32)
        self._row = np.where(np.diff(list_bounds(self._lists)) > 0, rows, rows[-1])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Catalogue):
            return NotImplemented
        if self.title is None or other.title is None:
            return self.title is other.title and self.categorizes_like(other)
        return bool(self.title.equals(other.title)) and self.categorizes_like(other)

    def categorizes_like(self, other: "Catalogue") -> bool:
        """Whether the two differ in their titles at most."""
        return bool(self.item.equals(other.item) and self._lists.equals(other._lists))

    def find(self, items: pa.Array) -> Int32s:
        """The row of each item, or -1."""
        return self._ids.find(items)

    def categories_at(self, rows: Int32s) -> pa.ListArray:
        return self._lists.take(from_numpy(self._row[rows]))

    def titles_at(self, rows: Int32s) -> pa.StringArray | None:
        return None if self.title is None else self.title.take(from_numpy(rows, rows >= 0))


def categorize(batch: Batch, catalogue: Catalogue | None) -> Batch:
    """Give each event its own categories, or else the catalogue's, or else ``NO_CATEGORY``.

    An event with no title of its own gets the catalogue's.
    """
    own, title = batch.categories, batch.title
    has_own = np.zeros(len(batch), bool) if own is None else np.diff(list_bounds(own)) > 0
    is_complete = own is not None and has_own.all()
    if catalogue is None or (is_complete and catalogue.title is None):
        if is_complete:
            return batch
        lists = as_lists(Coded(np.zeros(len(batch), np.int32), [(NO_CATEGORY,)]))
    else:
        rows = catalogue.find(batch.item)
        lists = own if is_complete else catalogue.categories_at(rows)
        if (listed := catalogue.titles_at(rows)) is not None:
            title = listed if title is None else pc.coalesce(title, listed)
    if own is not None and has_own.any() and not is_complete:
        plain = _UNCATEGORIZED.type
        lists = pc.if_else(from_numpy(has_own), own.cast(plain), lists.cast(plain))
    return replace(batch, categories=lists, title=title)


def read_catalogue(settings: Settings, table: object = None) -> Catalogue | None:
    """The catalogue in ``table``, or else in the file that ``--items`` names.

    ``table`` is a frame, a list of dicts, or a dict from each item to its category, its list of
    categories or a dict of its fields. An item with several rows has the categories of them all,
    and its first title.
    """
    if table is None and settings.items is None:
        return None
    reader = _Reader(settings, str(settings.items) if table is None else "items")
    try:
        if table is None:
            rows = read_rows(
                reader.name, reader.columns.known, wanted=reader.wants, asked=reader.columns.asked
            )
        else:
            rows = iter([_rows_in(table, reader)])
        parts = list(reader.parts(rows))
    except UnusableInputError as error:
        raise InputError(f"--items {error}") from None
    return _merged(*(pa.concat_arrays(columns) for columns in zip(*parts, strict=True)))


def _rows_in(table: Any, reader: "_Reader") -> Rows:
    if isinstance(table, Mapping) or (hasattr(table, "iloc") and table.ndim == 1):  # or a Series
        names = {name: role.given or name for name, role in reader.columns.roles.items()}
        key, value = names["item"], names.get("category") or names.get("title")
        table = [
            {**fields, key: item} if isinstance(fields, Mapping) else {key: item, value: fields}
            for item, fields in table.items()
        ]
    if isinstance(table, list | tuple):
        return record_rows(table, "items, entry {}".format, reader.wants)
    return frame_rows(table, "items, row {}".format, reader.wants)


class _Reader:
    """Finds a catalogue's columns, and checks its rows."""

    def __init__(self, settings: Settings, name: str) -> None:
        self.name = name
        category, title = settings.items_category_col, settings.items_title_col
        span = _RANGE.fullmatch(category or "")
        self._indicators = range(int(span[1]), int(span[2]) + 1) if span else None
        self._expects_categories = category != NONE and not span
        roles = {"item": Role("items_id_col", settings.items_id_col, f"{ITEM_NAMES} id", True, 1)}
        if self._expects_categories:
            roles["category"] = Role("items_category_col", category, CATEGORY_NAMES, False, -1)
        if title != NONE:
            roles["title"] = Role("items_title_col", title, _TITLE_NAMES, False, 2)
        self.columns = Columns(roles, (2, 3))

    def wants(self, name: str) -> bool:
        """Every position too, since any column of a table may be one of 0s and 1s."""
        return name.isdecimal() or self.columns.wants(name)

    def parts(self, parts: Iterable[Rows]) -> Iterator[tuple[pa.Array, pa.Array, pa.Array]]:
        """The ids, the lists of categories and the titles of the good rows."""
        names: set[str] = set()
        summary, layout = RejectSummary(), None
        for rows in parts:
            found, faults = self._find(rows.layout), dict(rows.faults)
            if layout is None or (layout != rows.layout and layout.kind != "records"):
                layout = rows.layout
                self._announce(rows, found)
            items = read_ids(values_of(rows, found.get("item", ())), "item", "no item id", faults)
            titles = read_titles(values_of(rows, found.get("title", ())))
            lists = self._categories(rows, found, faults)
            names.update(*lists.values)
            if len(names) > MAX_CATEGORIES:
                raise InputError(f"{self.name}: {too_many_categories(max(names)).message}")
            summary.count(len(rows) - len(faults), rejects_of(rows, faults))
            good = from_numpy(np.delete(np.arange(len(rows)), list(faults)))
            categories = as_lists(lists).cast(_UNCATEGORIZED.type)
            yield items.take(good), categories.take(good), titles.take(good)
        if summary.mostly_rejected:
            raise InputError(f"most rows of the catalogue cannot be used. {summary}")
        if not summary.accepted:
            raise InputError(f"{self.name}: the catalogue is empty")
        if "category" in found and not names:
            log.warning(
                "%s: no item has a category in %s. If they are a field of objects there, or "
                "somewhere else, give their path with --items-category-col",
                *(self.name, quote(found["category"][0])),
            )
        if summary.rejected:
            log.warning("in the catalogue, %s", summary)

    def _find(self, layout: Layout) -> Found:
        found = dict(self.columns.find(layout))
        # In id::categories, the second column is also the last.
        if found.get("title") == found.get("category") and "title" in found:
            del found["category" if self.columns.roles["title"].given else "title"]
        return found

    def _categories(self, rows: Rows, found: Found, faults: Faults) -> Coded[Names]:
        if self._indicators is None:
            columns = found.get("category", ())
            values = values_of(rows, columns, lists=True)
            if columns and columns[0].endswith(":token_seq"):  # RecBole puts spaces between them.
                values = pc.replace_substring(trimmed(values), " ", "|")
            return read_categories(values, faults)
        names = [rows.layout.names[position - 1] for position in self._indicators]
        word = "column " if rows.layout.kind == "numbered" else ""
        return read_indicators({word + name: values_of(rows, (name,)) for name in names}, faults)

    def _announce(self, rows: Rows, found: Found) -> None:
        """Say which columns are read, or refuse a catalogue that lacks one."""
        layout, span = rows.layout, self._indicators
        if not (len(rows) or layout.names):
            return
        problem = None
        if span is not None and layout.kind == "records":
            problem = "records have no positions, so --items-category-col cannot be a range"
        elif span is not None and not (span and span[0] > 0 and span[-1] <= len(layout.names)):
            problem = (
                f"--items-category-col {span.start}-{span.stop - 1} is not a range of "
                f"its {len(layout.names)} columns, counted from 1"
            )
        elif missing := self.columns.missing(layout):
            problem = self.columns.explain(missing[0], layout)
            if layout.kind == "numbered":
                problem += f". For its categories, {_category_advice(rows)}"
        elif self._expects_categories and "category" not in found:
            lack = f"no category column was found: {_category_advice(rows)}"
            if "title" in found:
                log.warning("%s gives only titles, since %s", self.name, lack)
            else:
                problem = lack
        if problem:
            raise InputError(f"{self.name}: {problem}")
        more = f", categories = columns {span[0]} to {span[-1]}" if span else ""
        log.info("Catalogue columns: %s%s", describe_choice(found, layout), more)


def _category_advice(rows: Rows) -> str:
    names = rows.layout.names
    is_indicator = [
        {"0", "1"} >= set(trimmed(values_of(rows, (name,))).drop_null().unique().to_pylist())
        for name in (names if len(rows) and rows.layout.kind != "records" else ())
    ]
    runs = groupby(range(2, len(is_indicator) + 1), lambda position: is_indicator[position - 1])
    longest = max((list(run) for holds, run in runs if holds), key=len, default=[])
    if len(longest) > 1:
        return f"give --items-category-col {longest[0]}-{longest[-1]}, the columns of 0s and 1s"
    if rows.layout.kind == "numbered" and len(rows):
        return f"give a position with --items-category-col. The first row is {quote(rows.text(0))}"
    return f"name one of {listing(names)} with --items-category-col, or give none"


def _merged(items: pa.Array, lists: pa.ListArray, titles: pa.StringArray) -> Catalogue:
    ids = Ids()
    owner = ids.intern(items)
    titled = np.flatnonzero(present(titles))
    if len(ids) == len(items):
        return Catalogue(items, lists, titles if len(titled) else None)
    names = lists.flatten().dictionary_encode()
    owners = np.repeat(owner.astype(np.int64), np.diff(list_bounds(lists)))
    # One key for each pair of an item and a category, which sorts by item.
    pairs = np.unique(owners << 32 | numbers(names.indices, np.int32))
    bounds = np.searchsorted(pairs >> 32, np.arange(len(ids) + 1)).astype(np.int32)
    values = names.dictionary.take(from_numpy(pairs & 0xFFFFFFFF))
    merged = pa.ListArray.from_arrays(from_numpy(bounds), values)
    first = np.full(len(ids), len(items))
    np.minimum.at(first, owner[titled], titled)
    titles = titles.take(from_numpy(first, first < len(items)))
    return Catalogue(ids.names().cast(pa.string()), merged, titles if len(titled) else None)
