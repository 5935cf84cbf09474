"""Between snapshots: what a shard reports, and how it takes in the others' reports."""

import time
from collections.abc import Sequence

import numpy as np

from streamseg.cluster.held import Held
from streamseg.cluster.notes import Report
from streamseg.state.pool_counts import PoolCounts


def report_on(held: Held, last: Report | None) -> Report:
    engine, saved = held.engine, held.shard.saved
    counts = engine.ledger.user_count, engine.events, engine.clock.own
    if last and last.ticket == held.ticket and (last.users, last.events, last.time) == counts:
        tally = last.tally
    else:
        tally = held.pool.give() if held.pool.is_cheap else None
    return Report(
        number=held.number,
        ticket=held.ticket,
        users=engine.ledger.user_count,
        events=engine.events,
        new_events=engine.events - engine.schedule.snapshot_events,
        due=engine.snapshot_due(time.monotonic() - held.sampled_at),
        time=engine.clock.own,
        model=engine.version,
        saved_model=saved.model,
        saved_offsets={p.topic: at for p, at in saved.offsets.items() if p.number == held.number},
        progress=engine.assigner.progress() if engine.assigner else {},
        tally=tally,
    )


def take_in(shards: Sequence[Held], reports: Sequence[Report]) -> None:
    """Merge the others' mini-batch updates and, where it is small, their part of the pool.

    ``reports`` has one for every shard of the cluster, in order.
    """
    tallies = [report.tally for report in reports if report.tally]
    total = PoolCounts.sum(tallies) if tallies else None
    for held in shards:
        if total and (given := reports[held.number].tally):
            held.pool.take(total, given)
        if assigner := held.engine.assigner:
            others = [
                report.progress
                for report in reports
                if report.model == assigner.model.version and report.number != held.number
            ]
            assigner.share(
                {
                    name: sum((other[name] for other in others), np.zeros_like(own))
                    for name, own in assigner.progress().items()
                }
            )
