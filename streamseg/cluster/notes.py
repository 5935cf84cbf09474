"""What each worker tells the others about its shards. A note is news, and never a claim."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from streamseg.cluster.options import Partitioner
from streamseg.columnar.arrays import Arrays, prefixed, under
from streamseg.state.pool_counts import PoolCounts
from streamseg.storage.bundle import Bundle

Ends = dict[str, list[int]]
"""For each topic, each partition's end."""


@dataclass(frozen=True)
class Report:
    """One shard. The fields that are not compared change only together with others."""

    number: int
    ticket: int
    users: int
    events: int
    new_events: int
    """Since the last snapshot."""
    due: bool
    """Whether, going by this shard alone, it is time for the next."""
    time: int
    """Its event time, for the window."""
    model: int
    saved_model: int
    saved_offsets: dict[str, int]
    """By topic."""
    progress: Arrays = field(compare=False)
    """Its mini-batch statistics under ``model``."""
    tally: PoolCounts | None = field(compare=False)
    """Its part of the pool, if that is small."""

    def has_saved(self, ends: Ends) -> bool:
        return all(self.saved_offsets.get(name, -1) >= ends[name][self.number] for name in ends)

    def dump(self) -> Bundle:
        meta = {one.name: getattr(self, one.name) for one in fields(self) if one.compare}
        tally = self.tally.dump().arrays if self.tally else {}
        return Bundle(meta, prefixed("progress", self.progress) | prefixed("tally", tally))

    @classmethod
    def load(cls, meta: dict[str, Any], arrays: Arrays) -> Self:
        counts = under("tally", arrays)
        tally = PoolCounts.load(Bundle({}, counts)) if counts else None
        return cls(**meta, progress=under("progress", arrays), tally=tally)


@dataclass(frozen=True)
class Note:
    worker: str
    """A name that one process has, once."""
    address: str | None
    """None if it answers no lookups."""
    partitioner: Partitioner | None
    ends: Ends | None
    """Where its ``--until-end`` stops."""
    reports: tuple[Report, ...]
    has_left: bool = False

    @property
    def is_blank(self) -> bool:
        return not self.reports and self.ends is None

    def dump(self) -> Bundle:
        reports = [report.dump() for report in self.reports]
        arrays: Arrays = {}
        for place, report in enumerate(reports):
            arrays |= prefixed(str(place), report.arrays)
        return Bundle(vars(self) | {"reports": [report.meta for report in reports]}, arrays)

    @classmethod
    def load(cls, bundle: Bundle) -> Self:
        reports = tuple(
            Report.load(meta, under(str(place), bundle.arrays))
            for place, meta in enumerate(bundle.meta["reports"])
        )
        return replace(cls(**bundle.meta), reports=reports)
