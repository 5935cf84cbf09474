"""A ledger as plain arrays: for checkpoints, and for leaving users out."""

import numpy as np

from streamseg.columnar.arrays import Arrays, Bools, Int32s, Int64s, prefixed, under
from streamseg.columnar.arrow import dump_texts, load_texts
from streamseg.columnar.ids import Ids
from streamseg.columnar.pairs import Pairs
from streamseg.model.pools.cells import Kept
from streamseg.model.pools.counts import Pool
from streamseg.settings import Settings
from streamseg.state import links
from streamseg.state.accumulators import from_packed, to_packed
from streamseg.state.ledger import Ledger
from streamseg.state.observations import Observations
from streamseg.state.titles import Titles
from streamseg.storage.frozen import Column


def columns(ledger: Ledger) -> dict[str, Column]:
    """All of a ledger as views, under their names in a checkpoint."""
    users, rows, categories = len(ledger.users), len(ledger.keys), len(ledger.categories)
    cells, pool = ledger.cells, ledger.pool
    found = {
        "copies": Column(ledger.copies.rows),
        "keys": Column(ledger.keys.rows),
        "cells/size": Column(cells.size[:users], "users"),
        "cells/events": Column(ledger.accumulators.events[:users], "users"),
        "pool/overall": Column(pool.overall.copy()),
        "pool/by_copy": Column(pool.by_copy[: len(ledger.copies)], "copies"),
        "title_of": Column(ledger.titles.by_item[: len(ledger.items)], "titles"),
        "links": Column(ledger.links[:users], "links"),
        "shares_pool": Column(np.array(ledger.shares_pool)),
        "has_gaps": Column(np.array(ledger.has_gaps)),
    }
    for name in ("category", "counts", "sums"):
        runs = "ledger/cells/size", cells.start[:users]
        found[f"cells/{name}"] = Column(getattr(cells, name), "users", *runs)
    for name in ("by_category", "variety", "entropy"):
        found[f"pool/{name}"] = Column(getattr(pool, name)[:categories], "categories")
    for name, array in ledger.observations._asdict().items():
        found[f"observations/{name}"] = Column(array[:rows], "observations", alone=name == "nll")
    for name, ids in _ids(ledger).items():
        bounds = ids.table.bounds[: len(ids) + 1]
        found[f"{name}/text"] = Column(ids.table.text[: bounds[-1]])
        found[f"{name}/bounds"] = Column(bounds)
    return {f"ledger/{name}": column for name, column in found.items()}


def touch_scores(ledger: Ledger, users: Int32s) -> None:
    """Call this before these users are rescored, as everybody is about to be."""
    ledger.changes.rewrite("ledger/cells/sums", lambda: users)
    ledger.changes.rewrite("ledger/observations/nll", lambda: ledger.rows_of(users))


def unpack(settings: Settings, arrays: Arrays) -> Ledger:
    """A ledger that takes these arrays over."""
    ledger = Ledger(settings)
    for name, ids in _ids(ledger).items():
        if texts := under(name, arrays):
            ids.intern(load_texts(texts))
    ledger.copies, ledger.keys = Pairs(arrays["copies"]), Pairs(arrays["keys"])
    ledger.observations = Observations(
        **{
            name: arrays.get(f"observations/{name}", np.zeros((len(ledger.keys), 0), none.dtype))
            for name, none in ledger.observations._asdict().items()
        }
    )
    if "links" in arrays:  # format 1 has none of these
        ledger.links, ledger.titles.by_item = arrays["links"], arrays["title_of"]
    ledger.has_gaps = bool(arrays.get("has_gaps"))
    ledger.accumulators = from_packed(under("cells", arrays))
    ledger.pool = Pool(ledger.pool.kind, settings.smoothing, **under("pool", arrays))
    ledger.shares_pool = bool(arrays["shares_pool"])
    ledger.make_room()
    return ledger


def select(ledger: Ledger, users: Int32s) -> tuple[Ledger, Kept]:
    """A ledger of these users, their devices and their items alone, under the same pool.

    Categories and labels that the pool no longer counts are left out too.
    """
    users = links.with_devices(ledger.links, users, ledger.cells.size)
    number = np.full(len(ledger.users), -1, np.int32)
    number[users] = np.arange(len(users))
    rows = ledger.present_rows()
    rows = rows[number[ledger.keys.rows[rows, 0]] >= 0]
    keys = ledger.keys.rows.take(rows, axis=0)
    keys[:, 0] = number[keys[:, 0]]
    copies, keys[:, 1] = _renumber(keys[:, 1], len(ledger.copies))
    pairs = ledger.copies.rows.take(copies, axis=0)
    items, pairs[:, 0] = _renumber(pairs[:, 0], len(ledger.items))
    observations = Observations._make(column[rows] for column in ledger.observations)
    has_category, has_label = ledger.in_use()
    has_category[pairs[:, 1]] = has_label[observations.mark - 1] = True
    kept = Kept(users, items, np.flatnonzero(has_category), np.flatnonzero(has_label))
    cells = to_packed(ledger.accumulators, users)
    by_copy = ledger.pool.by_copy.take(copies, axis=0)
    if not has_category.all():
        pairs[:, 1], cells["category"] = (
            _position(has_category)[ids] for ids in (pairs[:, 1], cells["category"])
        )
    if not has_label.all():
        observations.mark[:] = _position(has_label)[observations.mark - 1] + 1
        cells["counts"] = cells["counts"].take(kept.labels, axis=1)
        cells["sums"] = cells["sums"].take(ledger.layout.sum_columns(kept.labels), axis=1)
        if ledger.pool.kind.counts_items and ledger.pool.kind.predicts_labels:
            by_copy = by_copy.take(kept.labels, axis=1)
    arrays = {
        **_vocabulary_and_pool(ledger, kept.categories, kept.labels),
        **prefixed("users", dump_texts(ledger.users.names_of(users))),
        **prefixed("items", dump_texts(ledger.items.names_of(items))),
        **prefixed("observations", observations._asdict()),
        **prefixed("cells", cells),
        **_titles(ledger.titles.select(items), len(items)),
        "links": links.renumbered(ledger.links, users),
        "pool/by_copy": by_copy,
        "copies": pairs,
        "keys": keys,
    }
    return unpack(ledger.settings, arrays), kept


def _ids(ledger: Ledger) -> dict[str, Ids]:
    names = "users", "items", "categories", "labels"
    return {name: getattr(ledger, name) for name in names} | {"titles": ledger.titles.texts}


def _vocabulary_and_pool(ledger: Ledger, categories: Int64s, labels: Int64s) -> Arrays:
    pool = ledger.pool
    return {
        **prefixed("categories", dump_texts(ledger.categories.names_of(categories))),
        **prefixed("labels", dump_texts(ledger.labels.names_of(labels))),
        "pool/overall": pool.overall[labels],
        "pool/by_category": pool.by_category.take(categories, axis=0).take(labels, axis=1),
        "pool/variety": pool.variety[categories],
        "pool/entropy": pool.entropy[categories],
        "shares_pool": np.array(ledger.shares_pool),
    }


def _titles(titles: Titles, items: int) -> Arrays:
    texts = prefixed("titles", dump_texts(titles.texts.names()))
    return texts | {"title_of": titles.by_item[:items].copy()}


def _position(kept: Bools) -> Int32s:
    return np.cumsum(kept, dtype=np.int32) - 1


def _renumber(ids: Int32s, count: int) -> tuple[Int64s, Int32s]:
    """Those of ``count`` ids that occur, and ``ids`` as positions among them."""
    occurs = np.zeros(count, np.bool_)
    occurs[ids] = True
    return np.flatnonzero(occurs), _position(occurs)[ids]
