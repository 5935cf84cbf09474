"""A model at work in one engine: every user's segment, kept current between snapshots."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Arrays, Floats, Int16s, Int32s, Int64s, widened, with_room
from streamseg.model.model import Model
from streamseg.model.online import placement
from streamseg.model.online.foldin import FoldInTables, metric_terms
from streamseg.model.online.minibatch import BATCH, SHARED, WEIGHT
from streamseg.model.online.placement import AssignerArrays
from streamseg.model.online.points import expand, point_width
from streamseg.model.pools.cells import Cells, Kept
from streamseg.model.sample import UNASSIGNED

_BY_USER = ("segment", "placed", "deferred")
_SAVED = (*_BY_USER, "members", "centroids", "sums", "clock", "credited")
_LEAST_RATE = 1e-4
"""What is expected of a label that the model has not seen."""


def idle_arrays(ids: Sequence[int] = (0,), rank: int = 1) -> AssignerArrays:
    """Arrays without users or tables. Before the first model, they stand in for a real one's."""
    count, width = len(ids), point_width(rank)
    index = np.full(max(ids) + 2, UNASSIGNED, np.int16)
    index[list(ids)] = np.arange(count)
    return AssignerArrays(
        segment=np.zeros(0, np.int16),
        placed=np.zeros((0, width), np.float32),
        deferred=np.zeros(0, np.uint8),
        ids=np.array(ids, np.int16),
        index_of=index,
        members=np.zeros(count, np.int64),
        centroids=np.zeros((count, rank)),
        terms=np.zeros((count, width)),
        sums=np.zeros((2, count, width)),
        clock=np.array([1.0, 0, 2, 0]),
        credited=np.zeros((0, count, 0)),
        rates=np.zeros((0, 0)),
        tables=FoldInTables(
            np.zeros(0, np.int32), np.zeros(0), np.zeros((0, 0, 0)), np.zeros((0, 0)), 0, 0.0, 1.0
        ),
        refined=False,
        work=np.zeros(max(count, width)),
    )


class Assigner:
    """Users, categories and labels are numbered as in the engine, and segments by their ids."""

    def __init__(self, model: Model) -> None:
        """Nobody has a segment yet: ``reserve``, ``refresh`` everybody, and then ``take_over``."""
        self.model = model
        rank = 0 if model.refined else model.factors.rank
        self.arrays = idle_arrays(model.ids, rank)._replace(refined=model.refined)
        self.arrays.centroids[:] = model.centroids[:, :rank]
        expand(self.arrays.centroids, self.arrays.terms)
        self._rows = {name: row for row, name in enumerate(model.categories)}
        self._users = self._categories = 0
        self._columns: Int64s = np.zeros(0, np.int64)
        self._odds = self.arrays.tables

    def take_over(self, previous: "Assigner | None") -> None:
        """Start the mini-batches, in the place of the assigner of the model before."""
        clock = self.arrays.clock
        clock[WEIGHT] *= 1 + 2.0**-20  # so that everybody is new to the first mini-batch
        clock[BATCH] = 0
        if previous is not None:
            clock[SHARED] = previous.arrays.clock[SHARED]
            self._inherit_credit(previous)

    @property
    def segment(self) -> Int16s:
        return self.arrays.segment

    def reserve(self, users: int, categories: Sequence[str], labels: Sequence[str]) -> None:
        """Make room for new users, categories and labels. Those the model lacks say nothing."""
        self._users = max(self._users, users)
        if users > len(self.segment):
            self.arrays = self.arrays._replace(
                segment=with_room(self.segment, users, UNASSIGNED),
                placed=with_room(self.arrays.placed, users),
                deferred=with_room(self.arrays.deferred, users),
            )
        if len(labels) > len(self._columns):
            self._renumber_labels(labels)
        if len(categories) > self._categories:
            row = with_room(self.arrays.tables.row, len(categories))
            new = categories[self._categories :]
            row[self._categories : len(categories)] = [self._rows.get(name, -1) for name in new]
            self._categories, self._odds = len(categories), self._odds._replace(row=row)
            self.arrays = self.arrays._replace(
                tables=self.arrays.tables._replace(row=row),
                credited=with_room(self.arrays.credited, len(categories)),
            )

    def refresh(self, cells: Cells, users: Int32s) -> None:
        """Place users again whose cells changed without an event."""
        placement.place_all(self.arrays, cells, np.ascontiguousarray(users, np.int32))

    def remove(self, users: Int32s) -> None:
        """Take users out of their segments and centroids."""
        placement.remove_all(self.arrays, np.ascontiguousarray(users, np.int32))

    def select(self, kept: Kept, categories: Sequence[str], labels: Sequence[str]) -> "Assigner":
        """A copy for a selection from the ledger, which has these categories and labels."""
        saved = self.dump()
        saved["credited"] = saved["credited"][kept.categories].take(kept.labels, axis=2)
        other = Assigner.load(self.model, categories, labels, saved)
        dropped = other.segment != UNASSIGNED
        dropped[kept.users] = False
        other.remove(np.flatnonzero(dropped).astype(np.int32))
        by_user = {name: getattr(other.arrays, name)[kept.users] for name in _BY_USER}
        other.arrays, other._users = other.arrays._replace(**by_user), len(kept.users)
        return other

    def sizes(self) -> dict[int, int]:
        return dict(zip(self.model.ids, self.arrays.members.tolist(), strict=True))

    def credited(self) -> Floats:
        """(segments, the model's categories, its labels): observations, each counted for the
        segment that its user held before it."""
        row = self.arrays.tables.row[: self._categories]
        shape = len(self.model.categories) + 1, len(self.model.ids), len(self.model.labels) + 1
        counts = np.zeros(shape)
        # What the model lacks is numbered -1, and lands in the spare last row or column.
        index = np.ix_(row, np.arange(shape[1]), self._columns)
        counts[index] = self.arrays.credited[: self._categories]
        return np.ascontiguousarray(counts[:-1, :, :-1].transpose(1, 0, 2))

    def confidence(self, cells: Cells, users: Int32s) -> Floats:
        """The probability that each user's segment is their true one; NaN for one without."""
        assigner, result = self.arrays, np.empty(len(users) + len(self.model.ids))
        placement.confidences(
            self._odds, cells, users, assigner.index_of[assigner.segment[users]], result
        )
        return result[: len(users)]

    def progress(self) -> Arrays:
        """This shard's own mini-batch statistics. Those of one model version add across shards."""
        return {"sums": self.arrays.sums[0] / self.arrays.clock[WEIGHT]}

    def share(self, others: Arrays) -> None:
        """From the next step on, let centroids also follow the other shards' summed ``progress``.

        Dead segments then wait for a snapshot, since each shard would re-seed them differently.
        """
        self.arrays.sums[1] = others["sums"] * self.arrays.clock[WEIGHT]
        self.arrays.clock[SHARED] = 1

    def dump(self) -> Arrays:
        """Copies of all that ``load`` needs to carry on exactly."""
        rows = dict.fromkeys(_BY_USER, self._users) | {"credited": self._categories}
        return {name: getattr(self.arrays, name)[: rows.get(name)].copy() for name in _SAVED}

    @classmethod
    def load(
        cls, model: Model, categories: Sequence[str], labels: Sequence[str], arrays: Arrays
    ) -> "Assigner":
        assigner = cls(model)
        saved: dict[str, Any] = {name: np.array(arrays[name]) for name in _SAVED}
        assigner.arrays = assigner.arrays._replace(**saved)
        expand(assigner.arrays.centroids, assigner.arrays.terms)
        assigner.reserve(len(assigner.segment), categories, labels)
        return assigner

    def _renumber_labels(self, labels: Sequence[str]) -> None:
        """Lay the model's tables out for cells with these labels."""
        model, factors, assigner = self.model, self.model.factors, self.arrays
        known = {name: column for column, name in enumerate(model.labels)}
        columns = self._columns = np.array([known.get(name, -1) for name in labels])
        features = model.layout.columns(columns)

        def fold_in_tables(table: Floats, start: Floats, by_observation: Floats) -> FoldInTables:
            padded = np.pad(table, ((0, 0), (0, 1), (0, 0)))[:, features]
            by_feature = np.ascontiguousarray(padded.transpose(0, 2, 1))
            parts = start, by_feature, by_observation
            return FoldInTables(
                assigner.tables.row, *parts, len(labels), factors.overdispersion, factors.overlap
            )

        rates = np.pad(np.vstack([model.rates, model.rates.mean(axis=0)]), ((0, 0), (0, 1)))
        shape = assigner.credited.shape
        credited = widened(assigner.credited.reshape(shape[0] * shape[1], shape[2]), len(labels))
        self._odds = fold_in_tables(model.classes.table, model.classes.prior, np.zeros((0, 0)))
        self.arrays = assigner._replace(
            tables=self._odds
            if model.refined
            else fold_in_tables(factors.pull, *metric_terms(factors)),
            rates=np.ascontiguousarray(np.maximum(rates[:, columns], _LEAST_RATE)),
            credited=credited.reshape(*shape[:2], len(labels)),
        )

    def _inherit_credit(self, previous: "Assigner") -> None:
        """Keep a segment's counts in the measure that it is still the same people."""
        users = min(self._users, previous._users)
        before, counts = previous.segment[:users], previous.arrays.credited[: previous._categories]
        stayed = before[(before == self.segment[:users]) & (before != UNASSIGNED)]
        stayed_in = np.bincount(stayed, minlength=len(previous.arrays.index_of))
        for old, (segment, size) in enumerate(previous.sizes().items()):
            if stayed_in[segment]:
                kept = counts[:, old] * stayed_in[segment] / size
                self.arrays.credited[
                    : len(kept), self.arrays.index_of[segment], : kept.shape[1]
                ] = kept
