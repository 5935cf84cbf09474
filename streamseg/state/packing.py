"""A ledger as plain arrays with no spare room: for checkpoints, and for leaving users out."""

import numpy as np

from streamseg.columnar.arrays import Arrays, Int32s, Int64s, prefixed, under
from streamseg.columnar.arrow import dump_texts, load_texts
from streamseg.columnar.pairs import Pairs
from streamseg.model.pools.counts import Pool
from streamseg.settings import Settings
from streamseg.state.accumulators import from_packed, to_packed
from streamseg.state.ledger import Ledger
from streamseg.state.observations import Observations


def pack(ledger: Ledger) -> Arrays:
    """All of a ledger. Later events change none of it: what is not copied is append-only."""
    rows, users = len(ledger.keys), np.arange(len(ledger.users), dtype=np.int32)
    observations = Observations._make(column[:rows].copy() for column in ledger.observations)
    return {
        **_vocabulary_and_pool(ledger),
        **prefixed("users", dump_texts(ledger.users.names())),
        **prefixed("items", dump_texts(ledger.items.names())),
        **prefixed("observations", observations._asdict()),
        **prefixed("cells", to_packed(ledger.accumulators, users)),
        "pool/by_copy": ledger.pool.by_copy[: len(ledger.copies)].copy(),
        "copies": ledger.copies.rows,
        "keys": ledger.keys.rows,
    }


def unpack(settings: Settings, arrays: Arrays) -> Ledger:
    """A ledger that takes these arrays over."""
    ledger = Ledger(settings)
    for name in ("users", "items", "categories", "labels"):
        getattr(ledger, name).intern(load_texts(under(name, arrays)))
    ledger.copies, ledger.keys = Pairs(arrays["copies"]), Pairs(arrays["keys"])
    ledger.observations = Observations(**under("observations", arrays))
    ledger.accumulators = from_packed(under("cells", arrays))
    ledger.pool = Pool(ledger.pool.kind, settings.smoothing, **under("pool", arrays))
    ledger.shares_pool = bool(arrays["shares_pool"])
    ledger.make_room()
    return ledger


def select(ledger: Ledger, users: Int32s) -> Ledger:
    """A ledger of these users and their items alone, renumbered in order, under the same pool."""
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
    arrays = {
        **_vocabulary_and_pool(ledger),
        **prefixed("users", dump_texts(ledger.users.names_of(users))),
        **prefixed("items", dump_texts(ledger.items.names_of(items))),
        **prefixed("observations", observations._asdict()),
        **prefixed("cells", to_packed(ledger.accumulators, users)),
        "pool/by_copy": ledger.pool.by_copy.take(copies, axis=0),
        "copies": pairs,
        "keys": keys,
    }
    return unpack(ledger.settings, arrays)


def _vocabulary_and_pool(ledger: Ledger) -> Arrays:
    """The part that no choice of users changes."""
    pool, categories = ledger.pool, len(ledger.categories)
    return {
        **prefixed("categories", dump_texts(ledger.categories.names())),
        **prefixed("labels", dump_texts(ledger.labels.names())),
        "pool/overall": pool.overall.copy(),
        "pool/by_category": pool.by_category[:categories].copy(),
        "pool/variety": pool.variety[:categories].copy(),
        "pool/entropy": pool.entropy[:categories].copy(),
        "shares_pool": np.array(ledger.shares_pool),
    }


def _renumber(ids: Int32s, count: int) -> tuple[Int64s, Int32s]:
    """Those of ``count`` ids that occur, and ``ids`` as positions among them."""
    occurs = np.zeros(count, np.bool_)
    occurs[ids] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs, dtype=np.int32) - 1)[ids]
