"""The engine's part in a backtest."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from streamseg.backtest.timeline import Timeline
from streamseg.columnar.arrays import Int16s
from streamseg.engine.engine import Engine
from streamseg.engine.records import Revision
from streamseg.engine.statistics import SegmentStatistics
from streamseg.events.catalogue import Catalogue
from streamseg.events.prefetch import prefetched
from streamseg.settings import Settings
from streamseg.views.pictures import moved_share, total_moves


@dataclass(frozen=True, eq=False)
class Replay:
    """What the engine made of a log under one value of ``--segments``."""

    settings: Settings
    held: Int16s
    """The segment that each event's user held just before it."""
    members: dict[int, Int16s]
    """After certain numbers of events, the segment of each user so far."""
    statistics: SegmentStatistics
    """After a last snapshot, from which nothing was predicted."""

    @property
    def segmented(self) -> bool:
        """Whether the events were predicted from more than one segment."""
        return bool(np.count_nonzero(np.bincount(self.held + 1)[1:]) > 1)

    @property
    def moved(self) -> float | None:
        return moved_share(total_moves(self.statistics.history))


def replay(
    timeline: Timeline,
    settings: Settings,
    catalogue: Catalogue | None = None,
    stops: Sequence[int] = (),
) -> Replay:
    """Feed the log to a new engine, and note everyone's segment after each of ``stops`` events."""
    engine, person = Engine(settings, catalogue), timeline.person
    revisions: list[Revision] = []  # all of them, where the engine keeps only the latest
    engine.on_revision = revisions.append
    held, members, done, users = [], {}, 0, 0
    with closing(prefetched(timeline.batches(stops))) as batches:
        for batch in batches:
            held.append(engine.learn(batch))
            users = max(users, int(person.codes[done : done + len(batch)].max()) + 1)
            done += len(batch)
            if done in stops:
                members[done] = engine.segments_of(person.names[:users].cast(pa.string()))
    engine.snapshot()
    statistics = replace(engine.statistics(), history=revisions)
    return Replay(settings, np.concatenate(held), members, statistics)
