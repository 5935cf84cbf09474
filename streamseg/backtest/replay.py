"""The engine's part in a backtest."""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from streamseg.backtest.timeline import Timeline
from streamseg.columnar.arrays import Int16s
from streamseg.engine.engine import Engine
from streamseg.engine.records import Revision
from streamseg.engine.statistics import SegmentStatistics
from streamseg.events.prefetch import prefetched
from streamseg.model.model import Model
from streamseg.settings import Settings


@dataclass(frozen=True)
class Replay:
    """What the engine made of a log under one value of ``--segments``."""

    settings: Settings
    held: Int16s
    """The segment that each event's user held just before it."""
    statistics: SegmentStatistics
    """After a last snapshot, from which nothing was predicted."""

    @property
    def segmented(self) -> bool:
        """Whether the events were predicted from more than one segment."""
        return bool(np.count_nonzero(np.bincount(self.held + 1)[1:]) > 1)


class _Recorder(Engine):
    """Keeps every revision, where a service needs only the latest."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.revisions: list[Revision] = []

    def adopt(self, model: Model) -> None:
        super().adopt(model)
        self.revisions.append(self.history[-1])


def replay(timeline: Timeline, settings: Settings) -> Replay:
    engine = _Recorder(settings)
    with closing(prefetched(timeline.batches())) as batches:
        held = np.concatenate([engine.learn(batch) for batch in batches])
    engine.snapshot()
    return Replay(settings, held, replace(engine.statistics(), history=engine.revisions))
