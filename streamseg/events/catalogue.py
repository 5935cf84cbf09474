"""A catalogue gives items their categories."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.columnar.arrays import Int32s
from streamseg.columnar.arrow import list_bounds
from streamseg.columnar.ids import Ids
from streamseg.errors import InputError
from streamseg.events.batch import NO_CATEGORY, Batch
from streamseg.events.columns import CATEGORY_NAMES, ITEM_NAMES, Columns, Role, values_of
from streamseg.events.rejects import RejectSummary, rejects_of
from streamseg.events.validator import describe_choice
from streamseg.events.values.categories import read_categories
from streamseg.events.values.dictionary import Coded, as_lists
from streamseg.events.values.ids import read_ids
from streamseg.events.vocabulary import too_many_categories
from streamseg.settings import MAX_CATEGORIES, Settings
from streamseg_connectors.buffers import from_numpy, numbers, string_lists
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files import read_rows
from streamseg_connectors.rows import Layout

log = logging.getLogger(__name__)

_UNCATEGORIZED = string_lists([[NO_CATEGORY]])


class Catalogue:
    """Different items, each with a list of categories."""

    def __init__(self, item: pa.Array, categories: pa.ListArray) -> None:
        self.item, self.categories = item, categories
        self._ids = Ids(item)
        self._lists = pa.concat_arrays([categories.cast(_UNCATEGORIZED.type), _UNCATEGORIZED])
        # The last row answers for an item with no category, and for -1, an unknown one.
        rows = np.arange(len(item) + 1, dtype=np.int32)
        self._row = np.where(np.diff(list_bounds(self._lists)) > 0, rows, rows[-1])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Catalogue):
            return NotImplemented
        return bool(self.item.equals(other.item) and self._lists.equals(other._lists))

    def find(self, items: pa.Array) -> Int32s:
        """The row of each item, or -1."""
        return self._ids.find(items)

    def categories_of(self, items: pa.Array) -> pa.ListArray:
        return self._lists.take(from_numpy(self._row[self.find(items)]))


def categorize(batch: Batch, catalogue: Catalogue | None) -> Batch:
    """Give each event its own categories, or else the catalogue's, or else ``NO_CATEGORY``."""
    own = batch.categories
    has_own = np.zeros(len(batch), bool) if own is None else np.diff(list_bounds(own)) > 0
    if own is not None and has_own.all():
        return batch
    if catalogue is None:
        lists = as_lists(Coded(np.zeros(len(batch), np.int32), [(NO_CATEGORY,)]))
    else:
        lists = catalogue.categories_of(batch.item)
    if own is not None and has_own.any():
        plain = _UNCATEGORIZED.type
        lists = pc.if_else(from_numpy(has_own), own.cast(plain), lists.cast(plain))
    return replace(batch, categories=lists)


def read_catalogue(settings: Settings) -> Catalogue | None:
    """The file that ``--items`` names. An item with several rows has the categories of them all."""
    if settings.items is None:
        return None
    roles = {
        "item": Role("items_id_col", settings.items_id_col, f"{ITEM_NAMES} id", True, 1),
        "category": Role(
            "items_category_col", settings.items_category_col, CATEGORY_NAMES, True, -1
        ),
    }
    try:
        parts = list(_read_parts(str(settings.items), Columns(roles, (2, 3))))
    except UnusableInputError as error:
        raise InputError(f"--items {error}") from None
    return _merged(*(pa.concat_arrays(columns) for columns in zip(*parts, strict=True)))


def _read_parts(path: str, columns: Columns) -> Iterator[tuple[pa.Array, pa.Array]]:
    names: set[str] = set()
    account, layout = RejectSummary(), None
    for rows in read_rows(path, columns.known, wanted=columns.wants):
        if layout is None or (layout != rows.layout and layout.kind != "records"):
            layout = rows.layout
            _announce(path, layout, columns)
        found, faults = columns.find(rows.layout), dict(rows.faults)
        items = read_ids(values_of(rows, found.get("item", ())), "item", "no item id", faults)
        lists = read_categories(values_of(rows, found.get("category", ()), lists=True), faults)
        names.update(*lists.values)
        if len(names) > MAX_CATEGORIES:
            raise InputError(f"{path}: {too_many_categories(max(names)).message}")
        account.add(len(rows), rejects_of(rows, faults))
        good = from_numpy(np.delete(np.arange(len(rows)), list(faults)))
        yield items.take(good), as_lists(lists).cast(_UNCATEGORIZED.type).take(good)
    if account.mostly_rejected:
        raise InputError(f"most rows of the catalogue cannot be used. {account}")
    if not account.accepted:
        raise InputError(f"{path}: the catalogue is empty")
    if account.rejected:
        log.warning("in the catalogue, %s", account)


def _announce(path: str, layout: Layout, columns: Columns) -> None:
    if missing := columns.missing(layout):
        raise InputError(f"{path}: {columns.explain(missing[0], layout)}")
    log.info("Catalogue columns: %s", describe_choice(columns.find(layout), layout))


def _merged(items: pa.Array, lists: pa.ListArray) -> Catalogue:
    ids = Ids()
    owner = ids.intern(items)
    if len(ids) == len(items):
        return Catalogue(items, lists)
    names = lists.flatten().dictionary_encode()
    owners = np.repeat(owner.astype(np.int64), np.diff(list_bounds(lists)))
    # One key for each pair of an item and a category, which sorts by item.
    pairs = np.unique(owners << 32 | numbers(names.indices, np.int32))
    bounds = np.searchsorted(pairs >> 32, np.arange(len(ids) + 1)).astype(np.int32)
    values = names.dictionary.take(from_numpy(pairs & 0xFFFFFFFF))
    merged = pa.ListArray.from_arrays(from_numpy(bounds), values)
    return Catalogue(ids.names().cast(pa.string()), merged)
