"""Who is in which segment, at one moment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from streamseg.columnar.arrays import Floats, Int16s, Int64s
from streamseg.columnar.jit import kernel
from streamseg.engine.records import Revision
from streamseg.model.fitting.summary import bot_events, busy_events
from streamseg.model.model import Model
from streamseg.model.online.assigner import Assigner
from streamseg.model.pools.cells import Cells
from streamseg.model.profile import Profile, differ_only_overall, profiles

_FAR_FEWER = 2
"""Segments are too many when there are at least so many times those that the data supports."""


@dataclass(frozen=True)
class SegmentStatistics:
    events: int
    users: int
    sizes: dict[int, int]
    """Users in each segment, by id."""
    model: Model | None
    credited: Floats
    """Label counts out of sample: see ``Assigner.credited``."""
    history: list[Revision]
    member_counts: Floats | None = None
    """(segments, the model's labels): the members' observations. See ``with_members``."""
    users_with_enough: int = 0
    """Those who have ``events_needed`` events or more."""

    @property
    def unassigned(self) -> int:
        return self.users - sum(self.sizes.values())

    @property
    def events_needed(self) -> int | None:
        """After so many events, 90% of users are in the right segment. None if that is unknown."""
        return None if self.model is None else self.model.summary.events_needed

    @property
    def share_with_enough_events(self) -> float | None:
        if self.events_needed is None or self.member_counts is None or not self.users:
            return None
        return min(self.users_with_enough / self.users, 1.0)

    @property
    def supported_segments(self) -> int | None:
        """How many segments held-out users bear out."""
        return None if self.model is None else self.model.summary.supported

    @property
    def too_many_segments(self) -> str | None:
        """A sentence, if the data supports far fewer segments than were asked for."""
        supported, asked = self.supported_segments, len(self.sizes)
        if supported is None or asked < _FAR_FEWER * supported:
            return None
        return (
            f"The data supports {supported} segment{'s' * (supported > 1)}, not {asked}: the other "
            f"differences may be chance. Try --segments {supported} or --segments auto."
        )

    @property
    def only_overall_rate(self) -> str | None:
        """A sentence, if what sets the segments apart is much the same in every category."""
        if self.model is None or not differ_only_overall(self.model):
            return None
        labelled = self.model.layout.pool.predicts_labels
        what = "their overall label rates" if labelled else "how popular their items are"
        return (
            f"These segments differ only in {what}. "
            "For segments by which items people choose, try --by choices."
        )

    def profiles(self) -> list[Profile]:
        if self.model is None:
            return []
        return profiles(self.model, self.sizes, self.credited, self.member_counts)

    def with_members(self, assigner: Assigner | None, cells: Cells, events: Int64s) -> Self:
        """With the figures that take a pass over all ``cells``, and each user's ``events``.

        A bot's observations count for as much as a busy user's. The pass needs no lock: a user
        who has an event meanwhile is at worst miscounted.
        """
        if assigner is None:
            return self
        model, counts = assigner.model, np.zeros((len(assigner.model.ids), cells.counts.shape[1]))
        index = assigner.arrays.index_of[assigner.segment[: min(len(events), len(cells.size))]]
        events = events[: len(index)][index >= 0]
        busy = model.summary.busy_events or busy_events(events)
        most = np.full(len(index), np.inf)
        most[np.flatnonzero(index >= 0)[events > bot_events(busy)]] = busy * model.factors.overlap
        _count_members(cells, index, most, counts)
        enough = int(np.count_nonzero(events >= (self.events_needed or np.inf)))
        counts = assigner.in_model_labels(counts)
        return replace(self, member_counts=counts, users_with_enough=enough)

    @classmethod
    def sum(cls, parts: Sequence["SegmentStatistics"]) -> Self:
        """The statistics of several shards, which must hold the same model."""
        members = [part.member_counts for part in parts if part.member_counts is not None]
        return cls(
            events=sum(part.events for part in parts),
            users=sum(part.users for part in parts),
            sizes=_add_sizes([part.sizes for part in parts]),
            model=parts[0].model,
            credited=np.sum([part.credited for part in parts], axis=0),
            history=_add_histories([part.history for part in parts]),
            member_counts=np.sum(members, axis=0) if members else None,
            users_with_enough=sum(part.users_with_enough for part in parts),
        )


def count_moves(old: Int16s, new: Int16s) -> list[tuple[int, int, int]]:
    """(old id, new id, users), over the users who have a segment in both."""
    # Ids can be large, but there are few of them, so they are numbered from 1 for counting.
    ids = np.flatnonzero(np.bincount(np.concatenate([old, new, [-1]]) + 1)) - 1
    number = np.zeros(ids[-1] + 2, np.int32)
    number[ids] = np.arange(len(ids))
    counts = np.bincount(number[old] * len(ids) + number[new], minlength=len(ids) ** 2)
    counts = counts.reshape(len(ids), -1)[1:, 1:]
    return [(int(ids[i + 1]), int(ids[j + 1]), int(counts[i, j])) for i, j in np.argwhere(counts)]


@kernel
def _count_members(cells: Cells, index: Int16s, most: Floats, counts: Floats) -> None:
    """Add each user's labels to ``counts[index[user]]``, scaled down to ``most[user]`` in all."""
    for user in range(len(index)):
        first, weight = cells.start[user], 1.0
        # The writer may have moved the user's cells to a larger array than this one.
        stop = min(first + cells.size[user], len(cells.counts)) if index[user] >= 0 else first
        if most[user] < np.inf:
            total = 0.0
            for cell in range(first, stop):
                for label in range(counts.shape[1]):
                    total += cells.counts[cell, label]
            weight = most[user] / max(total, most[user])
        for cell in range(first, stop):
            for label in range(counts.shape[1]):
                counts[index[user], label] += weight * cells.counts[cell, label]


def _add_sizes(parts: Sequence[dict[int, int]]) -> dict[int, int]:
    return {id_: sum(part.get(id_, 0) for part in parts) for id_ in sorted(set().union(*parts))}


def _add_histories(histories: Sequence[list[Revision]]) -> list[Revision]:
    """The revisions that every shard went through, added up."""
    by_model = [{revision.model: revision for revision in history} for history in histories]
    total = []
    for version in sorted(set(by_model[0]).intersection(*by_model)):
        parts = [revisions[version] for revisions in by_model]
        moves: dict[tuple[int, int], int] = {}
        for old, new, users in (move for part in parts for move in part.moves):
            moves[old, new] = moves.get((old, new), 0) + users
        events, sizes = sum(part.events for part in parts), _add_sizes([p.sizes for p in parts])
        total.append(
            Revision(version, events, sizes, [(*pair, n) for pair, n in sorted(moves.items())])
        )
    return total
