"""A snapshot's passes over the state: rescore, sample, and adopt. The fit between them is pure.

Each pass is a generator. A replay runs it to its end at once. The service runs a slice of it after
each batch of events, on the writer's thread, so no pass holds up the consumer for long.
"""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import TYPE_CHECKING, Concatenate, ParamSpec, TypeVar

import numpy as np

from streamseg.columnar.arrays import Floats, Int16s, Int32s, Int64s
from streamseg.columnar.slices import Slices
from streamseg.engine.answers import segments_of
from streamseg.engine.ingest import place_again
from streamseg.engine.schedule import MAX_TICK
from streamseg.engine.statistics import count_moves
from streamseg.model.model import Model
from streamseg.model.online.assigner import Assigner
from streamseg.model.sample import UNASSIGNED, Sample, fit_noise
from streamseg.state.ledger import Ledger
from streamseg.state.packing import touch_scores
from streamseg.state.rescoring import rescore, rescore_all
from streamseg.state.sampling import Draw, choose_users

if TYPE_CHECKING:
    from streamseg.engine.engine import Engine

P = ParamSpec("P")
T = TypeVar("T")

_SLICE = 1 << 16
"""The events or cells of the users in one slice: a few milliseconds of work."""
_INDEXED = 1 << 18
"""The rows that one slice adds to the ledger's index, in about the same time."""
_CATCH_UPS = 8
"""Rounds of placing again those who had events meanwhile, before the rest is done in one go."""


def restarting(
    work: Callable[Concatenate["Engine", P], Slices[T]],
) -> Callable[Concatenate["Engine", P], Slices[T]]:
    """A pass holds ids, so sweeps wait for it. If the ids change all the same, it starts again."""

    @wraps(work)
    def run(engine: "Engine", /, *arguments: P.args, **keywords: P.kwargs) -> Slices[T]:
        engine.passes += 1
        try:
            while True:
                ledger, slices = engine.ledger, work(engine, *arguments, **keywords)
                while engine.ledger is ledger:
                    try:
                        next(slices)
                    except StopIteration as done:
                        result: T = done.value
                        return result
                    yield
                slices.close()
        finally:
            engine.passes -= 1

    return run


@restarting
def rescoring(engine: "Engine", sampled: Int32s, *, at_once: bool) -> Slices[Floats]:
    """Make every score exact under the pool. Returns the ``Sample.noise`` of ``sampled``.

    ``at_once`` is faster, for a caller who has no events or lookups to serve meanwhile.
    """
    ledger, noise = engine.ledger, np.zeros((0, 0, 0))
    ledger.update_entropy()
    if not ledger.pool.kind.has_sums:
        return noise
    if not at_once:
        yield from indexing(ledger)
    in_sample = np.zeros(len(ledger.users), np.bool_)
    everyone = ledger.present_users()
    in_sample[sampled[sampled < len(in_sample)]] = True
    yield
    # Lookups wait for the lock, so it is held no longer than for a tick.
    parts = [slice(None)] if at_once else _slices(ledger.accumulators.events[everyone], MAX_TICK)
    for part in parts:
        noise = fit_noise(noise, len(ledger.categories), ledger.layout.deviations)
        touch_scores(ledger, everyone[part])
        with engine.lock:
            if at_once:
                rescore_all(ledger, in_sample, noise)
            else:
                rescore(ledger, everyone[part], in_sample, noise)
        yield
    return noise


@restarting
def sampling(engine: "Engine", most: int, *, at_once: bool) -> Slices[Sample]:
    """Make the scores exact, and copy out what ``fit`` needs."""
    ledger = engine.ledger
    users, keys = yield from choose_users(ledger, most)
    yield
    noise = yield from rescoring(engine, users, at_once=at_once)
    if ledger.settings.by != "labels":
        yield from indexing(ledger)
    draw = Draw(ledger)
    for part in _slices(ledger.accumulators.events[users]):
        draw.add(users[part], keys[part], segments_of(engine.assigner, users[part]))
        yield
    return (yield from draw.sample(noise))


@restarting
def assigning(engine: "Engine", model: Model) -> Slices[Assigner]:
    """Everyone's segment under a model, which is current when this returns."""
    ledger, assigner = engine.ledger, Assigner(model)
    if model.choices:
        yield from indexing(ledger)
    assigner.reserve(len(ledger.users), engine.categories, engine.labels)
    yield
    changed: list[Int32s] = []
    engine.watchers.append(changed.append)
    try:
        users = ledger.present_users()
        for catch_up in range(_CATCH_UPS + 1):
            # Placing a user reads their cells, and under `choices` all their observations.
            work = ledger.accumulators.events if model.choices else ledger.cells.size
            parts = list(_slices(work[users]))
            is_last = len(parts) == 1 or catch_up == _CATCH_UPS
            for part in parts:
                if not is_last:
                    yield
                assigner.reserve(len(ledger.users), engine.categories, engine.labels)
                assigner.remove(users[part])
                place_again(ledger, assigner, users[part])
            if is_last or not changed:
                break
            is_changed = np.zeros(len(ledger.users), np.bool_)  # `np.unique` is ten times slower
            for some in changed:
                is_changed[some] = True
            users = np.flatnonzero(is_changed).astype(np.int32)
            changed.clear()
        assigner.reserve(len(ledger.users), engine.categories, engine.labels)
        assigner.find_items(ledger.items)
        return assigner
    finally:
        engine.watchers.remove(changed.append)


def moved(
    before: Assigner | None, after: Assigner, users: int
) -> tuple[Int32s, Int16s, list[tuple[int, int, int]]]:
    """The users whose segment differs, their old segments, and ``Revision.moves``.

    Those who stayed are counted from the sizes, since this is done between two batches.
    """
    old = before.segment[:users] if before else np.full(users, UNASSIGNED, np.int16)
    movers = np.flatnonzero(old != after.segment[:users]).astype(np.int32)
    old, new = old[movers], after.segment[movers]
    came = np.bincount(new.astype(np.int64) + 1, minlength=max(after.model.ids) + 2)[1:]
    stayed = [(id_, id_, size - came.item(id_)) for id_, size in after.sizes().items()]
    moves = [*count_moves(old, new), *stayed] if before else []
    return movers, old, sorted(move for move in moves if move[2])


def indexing(ledger: Ledger) -> Slices[None]:
    while ledger.index(_INDEXED):
        yield


def _slices(costs: Int32s | Int64s, most: int = _SLICE) -> Iterator[slice]:
    """At least one slice of the users with these costs, each of about the same work."""
    size = min(most, _SLICE)
    for first in range(0, max(len(costs), 1), _SLICE):  # a sum over all would be a pause itself
        work = np.cumsum(costs[first : first + _SLICE])
        ends = np.searchsorted(work, np.arange(size, work[-1] if len(work) else 0, size))
        cuts = first + np.array([0, *np.unique(ends[ends > 0]), len(work)])
        yield from map(slice, cuts[:-1].tolist(), cuts[1:].tolist())
