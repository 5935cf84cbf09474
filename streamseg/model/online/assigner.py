"""A model at work in one engine: every user's segment, kept current between snapshots."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Arrays, Floats, Int16s, Int32s, Int64s, widened, with_room
from streamseg.columnar.ids import Ids
from streamseg.model.choices.online import no_choices, sum_choices
from streamseg.model.fitting.matching import best_assignment
from streamseg.model.fitting.summary import credited_events
from streamseg.model.model import Model
from streamseg.model.online import placement
from streamseg.model.online.foldin import FoldInTables, metric_terms
from streamseg.model.online.minibatch import BATCH, WEIGHT, may_rescale
from streamseg.model.online.placement import AssignerArrays
from streamseg.model.online.points import expand, point_width
from streamseg.model.pools.cells import Cells, Kept
from streamseg.model.sample import UNASSIGNED, Choices

_BY_USER = ("segment", "placed", "deferred", "choice_sums")
AXES = dict.fromkeys(_BY_USER, "users") | {"choosers": "items"}
"""The large arrays of a ``dump``, and what their rows stand for."""
_SAVED = (*_BY_USER, "members", "centroids", "sums", "clock")
_LEARNT = ("choosers", "mean_chooser")
_LEAST_RATE = 1e-4
"""What is expected of a label that the model has not seen."""
_COMPARED = 200_000
"""Users enough to tell which old segment a new one carries on, in a few milliseconds."""


def idle_arrays(ids: Sequence[int] = (0,), rank: int = 1, plain: int = 0) -> AssignerArrays:
    """Arrays without users or tables. Before the first model, they stand in for a real one's."""
    count, width = len(ids), point_width(rank, plain)
    index = np.full(max(ids) + 2, UNASSIGNED, np.int16)
    index[list(ids)] = np.arange(count)
    return AssignerArrays(
        segment=np.zeros(0, np.int16),
        placed=np.zeros((0, width), np.float32),
        deferred=np.zeros(0, np.uint8),
        choice_sums=np.zeros((0, 0), np.float32),
        ids=np.array(ids, np.int16),
        index_of=index,
        members=np.zeros(count, np.int64),
        centroids=np.zeros((count, rank)),
        terms=np.zeros((count, width)),
        anchors=np.zeros((count, width)),
        class_gaps=np.zeros((count, count)),
        shares=np.zeros(count),
        sums=np.zeros((2, count, width)),
        clock=np.array([1.0, 0, 2]),
        credited=np.zeros((0, count, 0)),
        credited_events=np.inf,
        rates=np.zeros((0, 0)),
        tables=FoldInTables(
            np.zeros(0, np.int32),
            np.zeros(0),
            np.zeros((0, 0, 0)),
            np.zeros((0, 0)),
            0,
            0,
            0.0,
            1.0,
        ),
        choices=no_choices(),
        by_likelihood=False,
        refined=False,
        work=np.zeros(width + count),
    )


def _class_gaps(model: Model) -> Floats:
    """The variance under the pool of what one label adds to the log-odds between two classes."""
    if model.choices:
        return np.zeros((len(model.ids),) * 2)
    weight, rates = model.summary.observations.sum(axis=0), model.rates[:, :, None]
    odds = model.classes.table[:, : len(model.labels)]
    odds = (odds - (rates * odds).sum(axis=1, keepdims=True)) * np.sqrt(
        weight[:, None, None] * rates
    )
    products = np.tensordot(odds, odds, ((0, 1), (0, 1)))
    squares: Floats = np.add.outer(products.diagonal(), products.diagonal()) - 2 * products
    size = weight @ np.trace(model.factors.gram, axis1=1, axis2=2)
    return squares / float(size) if size > 0 else np.zeros_like(squares)


class Assigner:
    """Users, categories and labels are numbered as in the engine, and segments by their ids.

    To adopt a model: ``reserve`` room, ``refresh`` everybody, and ``take_over``. Everybody is
    assigned afresh, so the outcome depends on the model and the cells alone.
    """

    def __init__(self, model: Model) -> None:
        self.model, summary = model, model.summary
        rank = 0 if model.refined else model.centroids.shape[1]
        plain = model.choices.dimensions if model.choices else 0
        self.arrays = arrays = idle_arrays(model.ids, rank, plain)._replace(
            choice_sums=np.zeros((0, plain + 1 if model.choices else 0), np.float32),
            choices=model.choices.arrays() if model.choices else no_choices(),
            class_gaps=_class_gaps(model),
            shares=summary.users / summary.users.sum(),
            credited=np.zeros((len(model.categories) + 1, len(model.ids), 0)),
            credited_events=credited_events(summary.busy_events) if summary.busy_events else np.inf,
            by_likelihood=model.by_likelihood or bool(model.choices),
            refined=model.refined,
        )
        arrays.centroids[:] = model.centroids[:, :rank]
        expand(arrays.centroids, arrays.terms)
        arrays.anchors[:] = np.nan_to_num(arrays.terms, posinf=0)
        self._rows = {name: row for row, name in enumerate(model.categories)}
        self._unnamed_row = len(model.categories) - 1 if model.has_rare_row else -1
        self._users = self._items = self._categories = 0
        self._found_items = 0  # of `_items`, whose rows in the model are not saved but found again
        self._columns: Int64s = np.zeros(0, np.int64)
        self._odds = arrays.tables

    def take_over(self, previous: "Assigner | None") -> None:
        """Start the mini-batches, and inherit the out-of-sample counts of the same people."""
        self.arrays.clock[WEIGHT] *= 1 + 2.0**-20  # so that everybody is new to the first one
        self.arrays.clock[BATCH] = 0
        if previous is not None:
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
                choice_sums=with_room(self.arrays.choice_sums, users),
            )
        if len(labels) > len(self._columns):
            known = {name: column for column, name in enumerate(self.model.labels)}
            self._lay_out(np.array([known.get(name, -1) for name in labels]))
        if len(categories) > self._categories:
            row = with_room(self.arrays.tables.row, len(categories))
            new = categories[self._categories :]
            row[self._categories : len(categories)] = [
                self._rows.get(name, self._unnamed_row) for name in new
            ]
            self._categories, self._odds = len(categories), self._odds._replace(row=row)
            self.arrays = self.arrays._replace(tables=self.arrays.tables._replace(row=row))

    def find_items(self, items: Ids) -> None:
        """Find the model's rows for the engine's new items, before any choice of them counts."""
        model, known, tables = self.model.choices, self._found_items, self.arrays.choices
        if model is None or len(items) == known:
            return
        row = with_room(tables.item_row, len(items))
        if known:
            row[known : len(items)] = self._item_rows.find(items.names()[known:])
        else:  # the engine may have millions, so it is searched for the model's few
            found = items.find(model.names)
            row[:], row[found[found >= 0]] = -1, np.flatnonzero(found >= 0)
        self._items = self._found_items = len(items)
        tables = tables._replace(item_row=row, choosers=with_room(tables.choosers, len(items)))
        self.arrays = self.arrays._replace(choices=tables)

    @cached_property
    def _item_rows(self) -> Ids:
        return Ids(self.model.choices.names if self.model.choices else None)

    def refresh(self, cells: Cells, users: Int32s, choices: Choices | None = None) -> None:
        """Place users again who changed without an event. A model of ``choices`` needs theirs."""
        arrays, users = self.arrays, np.ascontiguousarray(users, np.int32)
        if choices is not None:
            sum_choices(arrays.choices, arrays.choice_sums, users, choices, arrays.tables.row)
        placement.place_all(arrays, cells, users)

    def remove(self, users: Int32s) -> None:
        """Take users out of their segments and centroids."""
        placement.remove_all(self.arrays, np.ascontiguousarray(users, np.int32))

    def unlearn(self, items: Int32s) -> None:
        """Drop what these items have learnt since the snapshot."""
        if self.model.choices:
            self.arrays.choices.choosers[items] = 0

    def learn_from(self, others: Sequence[tuple["Assigner", Int32s]]) -> None:
        """Take the mean of others' centroids and learnt rows, given their items' ids here or -1.

        A sum would count again and again what shards were all given when they were split.
        """
        tables, holders = self.arrays.choices, np.zeros((len(self.arrays.choices.choosers), 1))
        for other, items in others:
            known = np.flatnonzero(items >= 0)
            tables.choosers[items[known]] += other.arrays.choices.choosers[known]
            holders[items[known]] += 1
        tables.choosers[:] /= np.maximum(holders, 1)
        tables.mean_chooser[:] = np.mean([one.arrays.choices.mean_chooser for one, _ in others], 0)
        self.arrays.centroids[:] = np.mean([one.arrays.centroids for one, _ in others], 0)
        expand(self.arrays.centroids, self.arrays.terms)

    def select(self, kept: Kept, categories: Sequence[str], labels: Sequence[str]) -> "Assigner":
        """A copy for a selection from the ledger, which has these categories and labels."""
        saved = self.dump(copies=False)
        saved["credited_by_row"] = saved["credited_by_row"].take(kept.labels, axis=2)
        if "choosers" in saved:
            saved["choosers"] = saved["choosers"].take(kept.items, axis=0)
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
        """(segments, the model's categories + 1, its labels): observations, each counted for the
        segment that its user held before it. The last row is for categories that the model lacks.
        """
        return np.ascontiguousarray(self.in_model_labels(self.arrays.credited).transpose(1, 0, 2))

    def in_model_labels(self, counts: Floats) -> Floats:
        """From counts with the engine's labels on their last axis, to the model's labels."""
        columns = self._columns[: counts.shape[-1], None]
        result: Floats = counts[..., : len(columns)] @ (
            columns == np.arange(len(self.model.labels))
        )
        return result

    def may_rescale(self, events: int) -> bool:
        """Whether so many events could make the mini-batches rescale every user's weight."""
        return may_rescale(self.arrays.clock, int(self.arrays.members.sum()), events)

    def confidence(self, cells: Cells, users: Int32s) -> Floats:
        """The probability that each user's segment is their true one; NaN for one without."""
        arrays = self.arrays
        if self.model.choices:
            result = np.empty(len(users) + len(arrays.work))
            placement.choice_confidences(arrays, cells, users, result)
        else:
            result, held = np.empty(len(users) + len(arrays.ids)), arrays.segment[users]
            placement.confidences(self._odds, cells, users, arrays.index_of[held], result)
        return result[: len(users)]

    def progress(self) -> Arrays:
        """This shard's own mini-batch statistics. Those of one model version add across shards."""
        return {"sums": self.arrays.sums[0] / self.arrays.clock[WEIGHT]}

    def share(self, others: Arrays) -> None:
        """From the next step on, centroids also follow the other shards' summed ``progress``."""
        self.arrays.sums[1] = others["sums"] * self.arrays.clock[WEIGHT]

    def dump(self, *, copies: bool = True) -> Arrays:
        """All that ``load`` needs to carry on exactly. Without ``copies``, as views."""
        rows = dict.fromkeys(_BY_USER, self._users)
        arrays = {name: getattr(self.arrays, name)[: rows.get(name)] for name in _SAVED}
        if self.model.choices:
            tables = self.arrays.choices
            arrays["choosers"] = tables.choosers[: self._items]
            arrays["mean_chooser"] = tables.mean_chooser
        else:
            del arrays["choice_sums"]
        arrays["credited_by_row"] = self.arrays.credited
        return {name: array.copy() if copies else array for name, array in arrays.items()}

    @classmethod
    def load(
        cls, model: Model, categories: Sequence[str], labels: Sequence[str], arrays: Arrays
    ) -> "Assigner":
        assigner = cls(model)
        arrays = {"choice_sums": np.zeros((len(arrays["segment"]), 0), np.float32)} | arrays
        saved: dict[str, Any] = {name: np.array(arrays[name]) for name in _SAVED}
        if model.choices:
            learnt: dict[str, Any] = {name: np.array(arrays[name]) for name in _LEARNT}
            saved["choices"] = assigner.arrays.choices._replace(**learnt)
            assigner._items = len(learnt["choosers"])
        assigner.arrays = assigner.arrays._replace(**saved)
        expand(assigner.arrays.centroids, assigner.arrays.terms)
        assigner.reserve(len(assigner.segment), categories, labels)
        if "credited_by_row" in arrays:
            counts = arrays["credited_by_row"]
            rows = np.arange(len(counts), dtype=np.int32)
        else:  # format 1 has them by the engine's categories
            counts = arrays["credited"]
            rows = assigner.arrays.tables.row[: len(counts)]
        np.add.at(assigner.arrays.credited[:, :, : counts.shape[2]], rows, counts)
        return assigner

    def _lay_out(self, columns: Int64s) -> None:
        """Lay the tables out for cells whose labels are these of the model's, or -1 for others."""
        model, factors, assigner = self.model, self.model.factors, self.arrays
        self._columns, features = columns, model.layout.columns(columns)

        def tables(table: Floats, start: Floats, by_observation: Floats, rank: int) -> FoldInTables:
            padded = np.pad(table, ((0, 0), (0, 1), (0, 0)))[:, features]
            by_feature = np.ascontiguousarray(padded.transpose(0, 2, 1))
            parts = start, by_feature, by_observation, rank, len(columns)
            return FoldInTables(
                assigner.tables.row, *parts, factors.overdispersion, factors.overlap
            )

        classes, table, (start, metric) = model.classes, factors.pull, metric_terms(factors)
        if model.by_likelihood:
            table, start = np.dstack([table, classes.table]), np.append(start, classes.prior)
        rank = assigner.centroids.shape[1]
        if model.choices and not model.label_rank:
            table, start, metric = table[:, :, :0], np.ones(1), metric[:, :0]
        if model.choices:
            start = np.insert(start, model.label_rank, np.zeros(model.choices.dimensions))
        rating = np.where(columns >= 0, columns, np.nan).astype(np.float32)
        rates = np.pad(np.vstack([model.rates, model.rates.mean(axis=0)]), ((0, 0), (0, 1)))
        shape = assigner.credited.shape
        credited = widened(assigner.credited.reshape(shape[0] * shape[1], shape[2]), len(columns))
        self._odds = tables(classes.table, classes.prior, np.zeros((0, 0)), 0)
        self.arrays = assigner._replace(
            tables=self._odds if model.refined else tables(table, start, metric, rank),
            choices=assigner.choices._replace(rating=rating),
            rates=np.ascontiguousarray(np.maximum(rates[:, columns], _LEAST_RATE)),
            credited=credited.reshape(*shape[:2], len(columns)),
        )

    def _inherit_credit(self, previous: "Assigner") -> None:
        """Keep a segment's counts in the measure that a new one is still the same people."""
        users = min(self._users, previous._users)
        some = slice(0, users, 1 + users // _COMPARED)
        old, new = (one.arrays.index_of[one.segment[some]] for one in (previous, self))
        size, both = max(len(previous.model.ids), len(self.model.ids)), (old >= 0) & (new >= 0)
        pairs = old[both].astype(np.int64) * size + new[both]
        overlap = np.bincount(pairs, minlength=size * size).reshape(size, size)
        rows = [self._rows.get(name, self._unnamed_row) for name in previous.model.categories]
        rows.append(self._unnamed_row)
        for before, after in enumerate(best_assignment(overlap.astype(np.float64))):
            if overlap[before, after]:
                stayed = overlap[before, after] / overlap[before].sum()
                kept = previous.arrays.credited[:, before] * stayed
                np.add.at(self.arrays.credited[:, after, : kept.shape[1]], rows, kept)
