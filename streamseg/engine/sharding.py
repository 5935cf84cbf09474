"""What an engine needs in order to be one shard among several."""

from streamseg.columnar.arrays import Bools
from streamseg.engine.engine import Engine
from streamseg.state import packing
from streamseg.state.clock import Clock
from streamseg.state.tally import Tally, shared_pool


def share_pool(engine: Engine, total: Tally, own: Tally | None = None) -> None:
    """Score under everyone's counts from now on; ``Engine.rescore`` sees to what is there.

    ``own`` is this engine's part of ``total``. Leave it out if nothing has changed since.
    """
    ledger = engine.ledger
    with engine.lock:
        ledger.categories.intern(total.categories)
        ledger.labels.intern(total.labels)
        ledger.make_room()
        if engine.live is not None:
            engine.live.reserve(len(ledger.users), engine.categories, engine.labels)
    pool = shared_pool(ledger, total, own)
    with engine.lock:
        ledger.pool, ledger.shares_pool = pool, True
        ledger.make_room()


def subset(engine: Engine, keep: Bools) -> Engine:
    """An engine with the model, the pool, and the rows of ``users_table`` that ``keep`` picks."""
    users = engine.ledger.present_users()[keep]
    part = Engine(engine.settings, engine.catalogue)
    part.ledger, part.live = (
        packing.select(engine.ledger, users),
        engine.live and engine.live.select(users),
    )
    part.ledger.shares_pool = True
    part.clock = Clock(engine.clock.dump())
    part.schedule.events = int(part.ledger.accumulators.events.sum())
    part.schedule.snapshot_taken(len(part.ledger.keys), part.clock)
    return part
