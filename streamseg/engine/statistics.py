"""Who is in which segment, at one moment."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamseg.columnar.arrays import Floats, Int16s
from streamseg.engine.records import Revision
from streamseg.model.model import Model
from streamseg.model.profile import Profile, profiles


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

    @property
    def unassigned(self) -> int:
        return self.users - sum(self.sizes.values())

    def profiles(self) -> list[Profile]:
        return [] if self.model is None else profiles(self.model, self.sizes, self.credited)

    @classmethod
    def sum(cls, parts: Sequence["SegmentStatistics"]) -> Self:
        """The statistics of several shards, which must hold the same model."""
        return cls(
            events=sum(part.events for part in parts),
            users=sum(part.users for part in parts),
            sizes=_add_sizes([part.sizes for part in parts]),
            model=parts[0].model,
            credited=np.sum([part.credited for part in parts], axis=0),
            history=_add_histories([part.history for part in parts]),
        )


def count_moves(old: Int16s, new: Int16s) -> list[tuple[int, int, int]]:
    """(old id, new id, users), over the users who have a segment in both."""
    both = (old >= 0) & (new >= 0)
    pairs, counts = np.unique(old[both].astype(np.int32) << 16 | new[both], return_counts=True)
    return [
        (int(pair >> 16), int(pair & 0xFFFF), int(n)) for pair, n in zip(pairs, counts, strict=True)
    ]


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
