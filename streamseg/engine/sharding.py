"""An engine as one shard among several: the steps that a cluster and Spark take with it.

Shards hold different users, and share one clock, one pool and one model. A snapshot is

1. ``EngineShard.count`` on each shard, and ``pool_of`` the results;
2. ``EngineShard.sampling`` on each shard, which rescores its users under that pool;
3. ``fit_samples``;
4. ``EngineShard.adopting`` on each shard.

How the values travel between the steps is the caller's business.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Arrays, Bools, Int32s
from streamseg.columnar.slices import Slices
from streamseg.engine.engine import Engine
from streamseg.engine.ingest import place_again
from streamseg.events.batch import NO_TIME
from streamseg.events.values.labels import label_order
from streamseg.model.fitting.fit import fit
from streamseg.model.model import Model
from streamseg.model.pools.kinds import POOLS
from streamseg.model.sample import SAMPLE_USERS, Sample
from streamseg.settings import Settings
from streamseg.state import packing
from streamseg.state.clock import Clock, UserTimes, carried_on, common_time, microseconds
from streamseg.state.pool_counts import PoolCounts, shared_pool
from streamseg.storage.bundle import Bundle

_CROWD = 20
"""So many users can move the clock across a pause that is longer than the window. A shard with
that many also tells stray times from such a pause by itself, as a single worker does."""


@dataclass(frozen=True)
class SnapshotPool:
    """What a snapshot's first step yields, and every shard then rescores under."""

    version: int
    """Of the model that the snapshot will make."""
    time: int
    """The event time at which the shards ended their windows."""
    counts: PoolCounts
    quotas: list[int]
    """How many users each shard sends to the fit."""

    def dump(self) -> Bundle:
        return Bundle({"time": self.time, "quotas": self.quotas}, self.counts.dump().arrays)

    @classmethod
    def load(cls, version: int, bundle: Bundle) -> Self:
        return cls(version, bundle.meta["time"], PoolCounts.load(bundle), bundle.meta["quotas"])


class EngineShard:
    """Belongs to the engine's writer.

    A pool that counts no items is small, and what the other shards added to it is remembered here.
    Giving and taking counts then costs the same however many observations the shard has.
    """

    def __init__(self, number: int, engine: Engine) -> None:
        self.number, self.engine = number, engine
        self.rescored = 0
        """The last snapshot under whose pool it was rescored."""
        self._given: tuple[int, PoolCounts] | None = None  # to the snapshot under way
        self._others = self._others_beside(PoolCounts.of(engine.ledger))
        self.set_time(NO_TIME)  # nothing expires until all shards' times are known

    @property
    def users(self) -> int:
        return self.engine.ledger.user_count

    @property
    def new_events(self) -> int:
        """Since the last snapshot."""
        return self.engine.events - self.engine.schedule.snapshot_events

    @property
    def has_small_pool(self) -> bool:
        return not self.engine.ledger.pool.kind.counts_items

    def settle(self, settings: Settings) -> None:
        """Take the pool that other shards' first events have decided on."""
        if self.engine.settings.awaits_labels and not settings.awaits_labels:
            self.engine.settings = settings
            self.engine.ledger.settle(settings)

    # A snapshot

    def count(self, version: int, time: int) -> PoolCounts:
        """End the window at the common time, and give this shard's part of the pool."""
        if self._given is None or self._given[0] != version:
            self.set_time(time)
            self.engine.sweep()
            self._given = version, self.counts()
        return self._given[1]

    def sampling(self, pool: SnapshotPool) -> Slices[Sample]:
        self._take(pool)
        return (yield from self.engine.sampling(pool.quotas[self.number]))

    def adopting(self, model: Model) -> Slices[None]:
        yield from self.engine.adopting(model)
        self._given = None

    def _take(self, pool: SnapshotPool) -> None:
        self.share_pool(pool.counts, self.count(pool.version, pool.time))
        self.rescored = pool.version

    # The pool, the clock and the centroids, which are also shared between snapshots

    def counts(self) -> PoolCounts:
        """This shard's own."""
        ledger = self.engine.ledger
        if self._others is None or not self.has_small_pool:
            return PoolCounts.of(ledger)
        return PoolCounts.in_pool(ledger, without=self._others)

    def share_pool(self, total: PoolCounts, given: PoolCounts) -> None:
        """Score under everyone's counts from now on. ``given`` is this shard's part of them."""
        engine, ledger = self.engine, self.engine.ledger
        if self.has_small_pool and ledger.shares_pool and total.is_pool_of(ledger):
            return
        own = self.counts()
        with engine.lock:
            ledger.categories.intern(total.categories)
            ledger.labels.intern(total.labels)
            ledger.make_room()
            if engine.assigner is not None:
                engine.assigner.reserve(len(ledger.users), engine.categories, engine.labels)
        pool = shared_pool(ledger, total, given, own)
        with engine.lock:
            ledger.pool, ledger.shares_pool = pool, True
        self._others = self._others_beside(own)

    def latest_times(self) -> UserTimes:
        """This shard's part of ``shared_time``, as of its last sweep."""
        return self.engine.clock.latest

    def set_time(self, time: int) -> None:
        self.engine.clock.shared = time

    def progress(self) -> Arrays:
        """Its mini-batch statistics, which add across shards that have the same model."""
        return self.engine.assigner.progress() if self.engine.assigner else {}

    def share_progress(self, total: Arrays) -> None:
        """Let the centroids follow all shards' ``progress``, of which this one's is a part."""
        if assigner := self.engine.assigner:
            assigner.share({name: total[name] - own for name, own in assigner.progress().items()})

    def _others_beside(self, own: PoolCounts) -> PoolCounts | None:
        return PoolCounts.in_pool(self.engine.ledger, own) if self.has_small_pool else None


def shared_time(latest_times: Sequence[UserTimes], users: int, settings: Settings) -> int:
    """The present of all shards together, from each one's ``latest_times`` and all their users.

    Users vote on it, and not shards. So idle shards cannot hold it back, and a shard that consists
    of one device with a wrong clock cannot move it.
    """
    newest = [own for shard in latest_times for own in shard]
    times = np.sort(np.array([own[-1] for own in newest], np.int64))
    if not (settings.window and len(times)):
        return NO_TIME
    window, crowd = microseconds(settings.window), min(max(users // _CROWD, 2), _CROWD)
    vouched = [shard[-2][-1] for shard in latest_times if len(shard) >= _CROWD]
    trusted = max([times[-crowd:][0], *vouched])
    beyond = (times[1:] > trusted) & (np.diff(times) > window)
    now = common_time(times[: 1 + beyond.argmax()] if beyond.any() else times, users, window)
    whose = np.repeat(np.arange(len(newest), dtype=np.int32), list(map(len, newest)))
    return carried_on(now, whose, np.concatenate(newest), window)


def pool_of(counts: Sequence[PoolCounts], settings: Settings) -> PoolCounts:
    """The shards' counts added up, ready for each to score under."""
    total = PoolCounts.sum(counts)
    return (
        total if POOLS[settings.pool].predicts_labels else total.with_entropies(settings.smoothing)
    )


def quotas(users: Sequence[int]) -> list[int]:
    """How many of its ``users`` each shard samples: its share, and ample room for chance."""
    if (total := sum(users)) <= SAMPLE_USERS:
        return [SAMPLE_USERS] * len(users)
    # A fifth more for shards that have grown since they were counted, and six standard deviations.
    means = [count * SAMPLE_USERS / total for count in users]
    return [min(int(1.2 * mean + 6 * math.sqrt(mean)) + 100, SAMPLE_USERS) for mean in means]


def join_samples(samples: Sequence[Sample], settings: Settings) -> Sample:
    return Sample.concat(samples, partial(label_order, settings))


def fit_samples(
    samples: Sequence[Sample], settings: Settings, previous: Model | None, version: int
) -> Model | None:
    """The model that one engine would fit to all the shards' users; None if they have none."""
    sample = join_samples(samples, settings)
    return replace(fit(sample, settings, previous), version=version) if len(sample.keys) else None


# Changing the number of shards


def split(engine: Engine, home: Int32s, count: int) -> Iterator[Engine]:
    """So many shards. ``home`` has the shard of each row of ``users_table``."""
    # Events that have left the window or were forgotten belong to no user, but still count.
    unclaimed = engine.events - int(np.sum(engine.ledger.accumulators.events))
    for number in range(count):
        part = subset(engine, home == number)
        if number == 0:
            part.schedule.events += unclaimed
            part.schedule.snapshot_events += unclaimed
        yield part


def user_ids(engine: Engine) -> pa.Array:
    """In the order of ``users_table``."""
    return engine.ledger.users.names_of(engine.ledger.present_users())


def subset(engine: Engine, keep: Bools) -> Engine:
    """An engine with the model, the pool, and the rows of ``users_table`` that ``keep`` picks."""
    users = engine.ledger.present_users()[keep]
    part = Engine(engine.settings, engine.catalogue)
    part.clock = Clock(engine.clock.dump())
    part.keep(*packing.select(engine.ledger, users), engine.assigner)
    part.ledger.shares_pool = True
    part.schedule.events = int(part.ledger.accumulators.events.sum())
    part.schedule.snapshot_taken(part.events, len(part.ledger.keys), part.clock)
    return part


def merge(shards: Sequence[Engine]) -> Engine:
    """One engine with the users of all these, who must differ, placed under the newest model."""
    newest = max(shards, key=lambda shard: shard.version)
    whole = Engine(newest.settings, newest.catalogue)
    for shard in shards:
        whole.copy_observations(shard)
    whole.clock = Clock(max(shards, key=lambda shard: shard.clock.median()).clock.dump())
    whole.schedule.events = sum(shard.events for shard in shards)
    whole.schedule.snapshot_taken(whole.events, len(whole.ledger.keys), whole.clock)
    whole.rescore()
    if newest.model:
        whole.adopt(newest.model)
        if newest.model.choices:
            _learn_from(whole, [shard for shard in shards if shard.version == newest.version])
    return whole


def _learn_from(whole: Engine, shards: Sequence[Engine]) -> None:
    """Place everyone again, with the rows that items have learnt in these shards."""
    ledger, assigner, users = whole.ledger, whole.assigner, whole.ledger.present_users()
    assert assigner is not None
    assigner.remove(users)
    assigner.learn_from(
        [(s.assigner, ledger.items.find(s.ledger.items.names())) for s in shards if s.assigner]
    )
    place_again(ledger, assigner, users)
    assigner.take_over(None)
