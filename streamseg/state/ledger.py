"""Everything that the events alone decide: ids, observations, pooled counts and accumulators."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Int32s, Int64s, widened, with_room
from streamseg.columnar.arrow import list_bounds
from streamseg.columnar.ids import Ids
from streamseg.columnar.pairs import Pairs
from streamseg.events.batch import Batch
from streamseg.events.values.labels import label_order
from streamseg.model.pools.cells import Cells
from streamseg.model.pools.counts import Pool, choice_entropy, copy_width
from streamseg.model.pools.features import EXPECTED, Layout
from streamseg.model.pools.kinds import POOLS
from streamseg.settings import Settings
from streamseg.state import accumulators
from streamseg.state.observations import (
    ABSENT,
    Observations,
    StateArrays,
    no_observations,
    withdraw,
)


class Encoded(NamedTuple):
    """A batch in ids. Event ``e`` has the observations ``bounds[e]`` to ``bounds[e + 1]``."""

    user: Int32s
    label: Int32s
    time: Int64s
    bounds: Int32s
    category: Int32s
    """(observations,)"""
    copy: Int32s
    """(observations,)"""
    row: Int32s
    """(observations,): its row of ``Observations``."""


class Names(Ids):
    """Ids of the few things whose names are also needed in Python."""

    def __init__(self, texts: pa.Array | None = None) -> None:
        self.known: list[str] = []
        super().__init__(texts)

    def intern(self, texts: pa.Array) -> Int32s:
        ids = super().intern(texts)
        if len(self) > len(self.known):
            self.known = self.known + self.names()[len(self.known) :].to_pylist()
        return ids


class Ledger:
    """The counts of one shard, which are a function of its events and of nothing else."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.users, self.items = Ids(), Ids()
        self.categories, self.labels = Names(), Names()
        self.copies = Pairs()  # (item, category)
        self.keys = Pairs()  # (user, copy): one for each row of the observations
        self.observations = no_observations()
        self.accumulators = accumulators.no_accumulators()
        counts = np.zeros(0, np.int64), np.zeros((0, 0), np.int64), np.zeros((0, 0), np.int32)
        self.pool = Pool(
            POOLS[settings.pool], settings.smoothing, *counts, np.zeros(0, np.int64), np.zeros(0)
        )
        self.shares_pool = False  # whether the pool holds other shards' counts too
        self.has_gaps = False  # whether anything withdrawn is still in memory
        self._strength = np.zeros(0, np.int32)

    @property
    def cells(self) -> Cells:
        return self.accumulators.cells

    @property
    def layout(self) -> Layout:
        return Layout(self.pool.kind, len(self.labels))

    @property
    def user_count(self) -> int:
        return int(self.accumulators.totals[accumulators.USERS_PRESENT])

    def present_users(self) -> Int32s:
        """The ids of the users who have an observation."""
        return np.flatnonzero(self.cells.size).astype(np.int32)

    def present_rows(self) -> Int64s:
        return np.flatnonzero(self.observations.mark != ABSENT)

    def observation_count(self) -> int:
        return int(np.count_nonzero(self.observations.mark))

    def arrays(self) -> StateArrays:
        terms = np.empty(EXPECTED + len(self.pool.overall))
        return StateArrays(self.observations, self.accumulators, self.pool, self._strength, terms)

    def encode(self, batch: Batch) -> Encoded:
        """Give ids to all that a batch names, for ``make_room`` to fit. Nothing is counted yet.

        Lookups may go on meanwhile: a user whose id is half entered has no cells to be found.
        """
        assert batch.categories is not None
        user, item = self.users.intern(batch.user), self.items.intern(batch.item)
        label = self.labels.intern(batch.label)
        category = self.categories.intern(batch.categories.flatten())
        bounds = list_bounds(batch.categories)
        observer = user
        if len(category) > len(batch):
            observer, item = np.repeat(user, np.diff(bounds)), np.repeat(item, np.diff(bounds))
        copy = self.copies.intern(item, category)
        number = self.keys.append if self.settings.repeats == "all" else self.keys.intern
        row = number(observer, copy)
        return Encoded(user, label, np.array(batch.time), bounds, category, copy, row)

    def make_room(self) -> None:
        """Fit the arrays to the ids that have been given out."""
        self.grow()
        if len(self.labels) > len(self._strength):
            self._add_labels()

    def grow(self) -> None:
        """The long part of ``make_room``. It swaps in equal copies, so readers need not wait."""
        pool, categories = self.pool, len(self.categories)
        if len(self.keys) > len(self.observations.mark):
            columns = (with_room(column, len(self.keys)) for column in self.observations)
            self.observations = Observations._make(columns)
        self.accumulators = accumulators.with_users(self.accumulators, len(self.users))
        self.pool = pool._replace(
            by_category=with_room(pool.by_category, categories),
            by_copy=with_room(pool.by_copy, len(self.copies)),
            variety=with_room(pool.variety, categories),
            entropy=with_room(pool.entropy, categories),
        )

    def withdraw(self, rows: Int64s) -> None:
        """Take these observations out of the counts. ``packing.select`` frees their memory."""
        withdraw(self.arrays(), self.keys.rows, self.copies.rows, rows)
        self.has_gaps = True

    def settle_pool(self) -> None:
        """Make the ``choice`` pool's running entropies exact. A shared pool gets them as given."""
        if not (self.pool.kind.predicts_labels or self.shares_pool) and len(self.copies):
            counts = self.pool.by_copy[: len(self.copies), 0]
            variety, entropy = choice_entropy(
                self.copies.rows[:, 1], counts, len(self.pool.variety), self.pool.smoothing
            )
            self.pool = self.pool._replace(variety=variety, entropy=entropy)

    def _add_labels(self) -> None:
        labels = self.labels.known
        self._strength = np.zeros(len(labels), np.int32)
        if self.settings.repeats == "strongest":
            order = label_order(self.settings, labels)
            self._strength[:] = [order.index(label) for label in labels]
        width = self.layout.sums
        self.accumulators = accumulators.with_columns(self.accumulators, len(labels), width)
        self.pool = self.pool._replace(
            overall=np.pad(self.pool.overall, (0, len(labels) - len(self.pool.overall))),
            by_category=widened(self.pool.by_category, len(labels)),
            by_copy=widened(self.pool.by_copy, copy_width(self.pool.kind, len(labels))),
        )
