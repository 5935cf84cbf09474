"""What an engine needs in order to be one shard among several."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Bools
from streamseg.engine.engine import Engine
from streamseg.engine.ingest import ingest
from streamseg.events.batch import Batch
from streamseg.state import packing
from streamseg.state.clock import Clock
from streamseg.state.ledger import Ledger
from streamseg.state.pool_counts import PoolCounts, shared_pool
from streamseg_connectors.buffers import from_numpy

_ROWS = 1 << 16


class PoolShare:
    """One shard's side of the common pool: it gives its own counts, and takes everyone's.

    The ``category`` pool is small, and what the others added to it is remembered here. Both
    directions then cost the same however many observations the shard has.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, ledger = engine, engine.ledger
        self.is_cheap = not ledger.pool.kind.counts_items
        self._others = (
            PoolCounts.in_pool(ledger).minus(PoolCounts.of(ledger)) if self.is_cheap else None
        )

    def give(self) -> PoolCounts:
        ledger = self._engine.ledger
        if self._others is None:
            return PoolCounts.of(ledger)
        return PoolCounts.in_pool(ledger).minus(self._others)

    def take(self, total: PoolCounts, given: PoolCounts) -> None:
        """``given`` is this shard's part of ``total``, from whichever moment that was."""
        if self._others is None:
            share_pool(self._engine, total, given)
        else:
            others = total.minus(given)
            share_pool(self._engine, PoolCounts.sum([self.give(), others]))
            self._others = others


def share_pool(engine: Engine, total: PoolCounts, own: PoolCounts | None = None) -> None:
    """Score under everyone's counts from now on; ``Engine.rescore`` sees to what is there.

    ``own`` is this engine's part of ``total``. Leave it out if nothing has changed since.
    """
    ledger = engine.ledger
    with engine.lock:
        ledger.categories.intern(total.categories)
        ledger.labels.intern(total.labels)
        ledger.make_room()
        if engine.assigner is not None:
            engine.assigner.reserve(len(ledger.users), engine.categories, engine.labels)
    pool = shared_pool(ledger, total, own)
    with engine.lock:
        ledger.pool, ledger.shares_pool = pool, True
        ledger.make_room()


def subset(engine: Engine, keep: Bools) -> Engine:
    """An engine with the model, the pool, and the rows of ``users_table`` that ``keep`` picks."""
    users = engine.ledger.present_users()[keep]
    part = Engine(engine.settings, engine.catalogue)
    part.ledger, part.assigner = (
        packing.select(engine.ledger, users),
        engine.assigner and engine.assigner.select(users),
    )
    part.ledger.shares_pool = True
    part.clock = Clock(engine.clock.dump())
    part.schedule.events = int(part.ledger.accumulators.events.sum())
    part.schedule.snapshot_taken(len(part.ledger.keys), part.clock)
    return part


def merge(shards: Sequence[Engine]) -> Engine:
    """One engine with the users of all these, who must differ, placed under the newest model."""
    newest = max(shards, key=lambda shard: shard.version)
    whole = Engine(newest.settings, newest.catalogue)
    for shard in shards:
        _copy_observations(shard.ledger, whole)
    whole.clock = Clock(max(shards, key=lambda shard: shard.clock.median()).clock.dump())
    whole.schedule.events = sum(shard.events for shard in shards)
    whole.schedule.snapshot_taken(len(whole.ledger.keys), whole.clock)
    whole.rescore()
    if newest.model:
        whole.adopt(newest.model)
    return whole


def _copy_observations(source: Ledger, whole: Engine) -> None:
    """Enter each observation as one event, then give it the number of events that it had."""
    present, target = source.present_rows(), whole.ledger
    for start in range(0, len(present), _ROWS):
        rows = present[start : start + _ROWS]
        user, copy = source.keys.rows[rows].T
        item, category = source.copies.rows[copy].T
        one_each = from_numpy(np.arange(len(rows) + 1, dtype=np.int32))
        categories = source.categories.names_of(category)
        batch = Batch(
            source.users.names_of(user),
            source.items.names_of(item),
            source.labels.names_of(source.observations.mark[rows] - 1),
            source.observations.time[rows],
            pa.ListArray.from_arrays(one_each, categories),
        )
        entered = target.encode(batch)
        target.make_room()
        ingest(target, None, entered, whole.lock)
        events = target.observations.events[entered.row] = source.observations.events[rows]
        np.add.at(target.accumulators.events, entered.user, events.astype(np.int64) - 1)
