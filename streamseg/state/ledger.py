"""Everything that the events alone decide: ids, observations, pooled counts and accumulators."""

import logging
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Bools, Floats, Int32s, Int64s, widened, with_room
from streamseg.columnar.arrow import list_bounds
from streamseg.columnar.ids import Ids
from streamseg.columnar.pairs import Pairs
from streamseg.events.batch import Batch
from streamseg.events.rejects import quote
from streamseg.events.values.labels import declared_labels, label_order
from streamseg.model.pools.cells import Cells
from streamseg.model.pools.counts import Pool, choice_entropy, copy_width
from streamseg.model.pools.features import EXPECTED, Layout
from streamseg.model.pools.kinds import POOLS
from streamseg.model.sample import Choices
from streamseg.settings import Settings
from streamseg.state import accumulators, links
from streamseg.state.histories import Histories
from streamseg.state.observations import (
    ABSENT,
    Observations,
    StateArrays,
    no_observations,
    reenter,
    withdraw,
)
from streamseg.state.titles import Titles
from streamseg.storage.changes import Changes
from streamseg_connectors.buffers import from_numpy, strings

log = logging.getLogger(__name__)


class Encoded(NamedTuple):
    """A batch in ids. Event ``e`` has the observations ``bounds[e]`` to ``bounds[e + 1]``."""

    user: Int32s
    item: Int32s
    label: Int32s
    time: Int64s
    bounds: Int32s
    category: Int32s
    """(observations,)"""
    copy: Int32s
    """(observations,)"""
    row: Int32s
    """(observations,): its row of ``Observations``."""
    given: Floats
    """(events, labels) under a given pool, and else (0, 0)."""

    @classmethod
    def empty(cls, events: int, observations: int) -> "Encoded":
        user, item, label = (np.zeros(events, np.int32) for _ in range(3))
        category, copy, row = (np.zeros(observations, np.int32) for _ in range(3))
        time, bounds = np.zeros(events, np.int64), np.zeros(events + 1, np.int32)
        return cls(user, item, label, time, bounds, category, copy, row, np.zeros((0, 0)))


class Login(NamedTuple):
    """Before the event at ``position``, a device turned out to be a customer's."""

    position: int
    device: int
    customer: int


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
        self.titles = Titles()
        self.links: Int32s = np.zeros((0, 2), np.int32)  # see `links`; empty unless visitors log in
        self.shares_pool = False  # whether the pool holds other shards' counts too
        self.has_gaps = False  # whether anything withdrawn is still in memory
        self.changes = Changes()
        self._strength = np.zeros(0, np.int32)
        self._histories = Histories()
        if self.pool.kind.is_given:
            # An event's probabilities are in this order, and name labels that it does not have.
            self.labels.intern(strings(declared_labels(settings) or []))
            self.make_room()

    @property
    def cells(self) -> Cells:
        return self.accumulators.cells

    @property
    def layout(self) -> Layout:
        return Layout(self.pool.kind, len(self.labels))

    @property
    def has_links(self) -> bool:
        """Whether it has met anonymous visitors."""
        return bool(self.observations.arrival.shape[1])

    @property
    def user_count(self) -> int:
        return int(self.accumulators.totals[accumulators.USERS_PRESENT])

    def present_users(self) -> Int32s:
        """The ids of the users who have an observation."""
        return np.flatnonzero(self.cells.size[: len(self.users)] > 0).astype(np.int32)

    def present_rows(self) -> Int64s:
        return np.flatnonzero(self.observations.mark != ABSENT)

    def observation_count(self) -> int:
        return int(np.count_nonzero(self.observations.mark))

    def in_use(self) -> tuple[Bools, Bools]:
        """Which categories and which labels the pool counts. Declared labels are always in use."""
        counted = self.pool.by_category[: len(self.categories)].sum(axis=1) > 0
        return counted, (self.pool.overall > 0) | bool(declared_labels(self.settings))

    def arrays(self) -> StateArrays:
        terms = np.empty(EXPECTED + len(self.pool.overall))
        return StateArrays(self.observations, self.accumulators, self.pool, self._strength, terms)

    def index(self, most: int | None = None) -> bool:
        """Bring ``rows_of`` up to date, by at most so many rows. Returns whether any are left."""
        stop = None if most is None else self._histories.indexed + most
        self._histories.extend(self.keys.rows[:stop], len(self.users))
        return self._histories.indexed < len(self.keys)

    def rows_of(self, users: Int32s) -> Int32s:
        """These users' observations, user by user."""
        self.index()
        rows = self._histories.rows_of(users)[1]
        return rows.compress(self.observations.mark.take(rows) != ABSENT)

    def choices(self, users: Int32s) -> Choices:
        """What these users chose. An event in several categories is one choice."""
        self.index()
        bounds, rows = self._histories.rows_of(users)
        chosen = np.flatnonzero(self.observations.events[rows])
        rows = rows[chosen]
        copies = self.copies.rows.take(self.keys.rows[rows, 1], axis=0)
        item, category = copies[:, 0].copy(), copies[:, 1].copy()
        label = self.observations.mark[rows] - 1
        return Choices(np.searchsorted(chosen, bounds), item, label, category)

    def events_of(self, rows: Int64s) -> Batch:
        """Each of these observations as one event."""
        user, copy = self.keys.rows[rows].T
        item, category = self.copies.rows[copy].T
        one_each = from_numpy(np.arange(len(rows) + 1, dtype=np.int32))
        return Batch(
            self.users.names_of(user),
            self.items.names_of(item),
            self.labels.names_of(self.observations.mark[rows] - 1),
            self.observations.time[rows],
            pa.ListArray.from_arrays(one_each, self.categories.names_of(category)),
            title=self.titles.of(item) if len(self.titles.texts) else None,
            probabilities=self.observations.probability[rows] if self.pool.kind.is_given else None,
        )

    def find(self, users: pa.Array) -> Int32s:
        """The id of each user, or -1. A linked device stands for its customer."""
        return links.owners(self.links, self.users.find(users))

    def encode(self, batch: Batch) -> tuple[Encoded, list[Login]]:
        """Give ids to all that a batch names, for ``make_room`` to fit. Nothing is counted yet.

        Lookups may go on meanwhile: a user whose id is half entered has no cells to be found.
        """
        assert batch.categories is not None
        user, logins = self._identify(batch)
        item, label = self.items.intern(batch.item), self.labels.intern(batch.label)
        if batch.title is not None:
            self.changes.touch(titles=item)
            self.titles.vote(item, batch.title)
        category = self.categories.intern(batch.categories.flatten())
        bounds = list_bounds(batch.categories)
        observer, observed = user, item
        if len(category) > len(batch):
            observer, observed = np.repeat(user, np.diff(bounds)), np.repeat(item, np.diff(bounds))
        copy = self.copies.intern(observed, category)
        given = np.zeros((0, 0))
        if self.pool.kind.is_given and len(batch):
            assert batch.probabilities is not None
            given = np.array(batch.probabilities, np.float64, order="C")
        row, time = self._rows_for(observer, copy), np.array(batch.time)
        return Encoded(user, item, label, time, bounds, category, copy, row, given), logins

    def index_keys(self) -> None:
        """Build now what the first event would otherwise have to wait for."""
        self.copies.reserved(0)
        self.keys.reserved(0, searched=self.settings.repeats != "all")

    def _rows_for(self, users: Int32s, copies: Int32s) -> Int32s:
        number = self.keys.append if self.settings.repeats == "all" else self.keys.intern
        return number(users, copies)

    def _identify(self, batch: Batch) -> tuple[Int32s, list[Login]]:
        """Each event's user, with linked devices replaced by their customers; and the new links."""
        known, anonymous, named = len(self.users), batch.anonymous, batch.links
        if anonymous is None and not named and not self.has_links:
            return self.users.intern(batch.user), []
        position, pairs = np.zeros(0, np.int64), np.zeros((0, 2), np.int32)
        user = self.users.intern(batch.user)
        if named:
            position = np.array(named.position, np.int64)
            pairs = np.column_stack(
                [self.users.intern(named.device), self.users.intern(named.user)]
            )
        if not self.has_links:
            self.links = np.tile(np.array([links.CUSTOMER, 0], np.int32), (known, 1))
            arrival = widened(self.observations.arrival, 1)
            self.observations = self.observations._replace(arrival=arrival)
        self.links = with_room(self.links, len(self.users))
        anonymous = np.zeros(len(user), np.bool_) if anonymous is None else np.array(anonymous)
        done = np.empty(len(pairs), np.int32)
        self.changes.touch(links=np.append(user, pairs))
        links.resolve(self.links, user, anonymous, position, pairs, done)
        if (done == links.TOO_MANY).any():
            _warn_of_devices(self.users.names_of(pairs[done == links.TOO_MANY, 1])[0].as_py())
        new = np.column_stack([position, pairs])[done == links.LINKED]
        return user, list(map(Login._make, new.tolist()))

    def transfer(self, device: int, customer: int) -> tuple[Int64s, Int32s]:
        """A device's rows, and the customer's rows that ``merge`` is to move them to."""
        rows = self.rows_of(np.array([device], np.int32)).astype(np.int64)
        targets = self._rows_for(np.full(len(rows), customer, np.int32), self.keys.rows[rows, 1])
        self.grow()
        while not accumulators.has_room(self.accumulators, customer, self.cells.size[device]):
            self.accumulators = accumulators.with_more_rows(self.accumulators)
        return rows, targets

    def merge(self, rows: Int64s, targets: Int32s) -> None:
        moved = Observations._make(column[rows] for column in self.observations)
        self.withdraw(rows)
        reenter(self.arrays(), self.keys.rows, self.copies.rows, targets, moved)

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

    def touch(self, rows: Int32s | Int64s) -> None:
        """Tell checkpoints that these observations are about to change, with all they enter."""
        if self.changes.tracking:
            users, copies = self.keys.rows.take(rows, axis=0).T
            items, categories = self.copies.rows.take(copies, axis=0).T
            self.changes.touch(
                observations=rows, users=users, copies=copies, items=items, categories=categories
            )

    def unlink(self, customers: Int32s) -> None:
        """Free the devices of customers who are gone."""
        customers = customers[customers < len(self.links)]
        rows: Int64s = np.concatenate([links.devices_of(self.links, customers), customers])
        self.changes.touch(links=rows)
        self.links[rows] = links.UNSEEN

    def withdraw(self, rows: Int64s) -> None:
        """Take these observations out of the counts. ``packing.select`` frees their memory."""
        withdraw(self.arrays(), self.keys.rows, self.copies.rows, rows)
        self.has_gaps = True

    def settle(self, settings: Settings) -> None:
        """Take the pool that the first events decided on."""
        self.settings, self.pool = settings, self.pool._replace(kind=POOLS[settings.pool])

    def update_entropy(self) -> None:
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
        if self.pool.kind.is_given:
            probability = widened(self.observations.probability, len(labels))
            self.observations = self.observations._replace(probability=probability)
        self.accumulators = accumulators.with_columns(self.accumulators, len(labels), width)
        self.pool = self.pool._replace(
            overall=np.pad(self.pool.overall, (0, len(labels) - len(self.pool.overall))),
            by_category=widened(self.pool.by_category, len(labels)),
            by_copy=widened(self.pool.by_copy, copy_width(self.pool.kind, len(labels))),
        )


@lru_cache(64)
def _warn_of_devices(customer: str) -> None:
    log.warning(
        "%s has %s linked devices, which is the most: further ones stay visitors of their own",
        quote(customer),
        f"{links.MAX_DEVICES:,}",
    )
