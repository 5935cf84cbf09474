"""The Python interface, beside river and StepMix."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from statistics import median

import numpy as np
from stepmix.stepmix import StepMix

from benchmarks.speed.measuring import Row, rate, seconds_of
from benchmarks.speed.peers.accumulate import Accumulator
from benchmarks.speed.workloads import Workload, departments, marketplace
from streamseg import Segmenter

BATCH = 100_000
ROUNDS = 3
PER_EVENT_SHARE = 0.1
"""Per-event loops get the first tenth of the stream, where the state is smallest."""


def ingest(scale: float) -> Iterator[Row]:
    for workload in (marketplace(scale), departments(scale)):
        rounds = [_rates(workload) for _ in range(ROUNDS)]
        rates = {name: median(rates[name] for rates in rounds) for name in rounds[0]}
        river, first, last = rates.pop("river"), rates.pop("first"), rates.pop("last")
        for name, ours in rates.items():
            beside = f"river loop, {rate(river)}"
            yield Row(f"{name}, {workload.name}", rate(ours), beside, ours / river)
        measure = f"The stream's last tenth, {workload.name}"
        yield Row(measure, rate(last), f"its first, {rate(first)}", last / first)


def _rates(workload: Workload) -> dict[str, float]:
    log = workload.log
    tenths = _tenths(_with_one_model(workload), workload)
    with_snapshots = sum(_tenths(Segmenter(**workload.settings), workload))
    events = log[: int(len(log) * PER_EVENT_SHARE)].to_pylist()
    few = events[:3000]
    return {
        "`learn_many`": len(log) / sum(tenths),
        "`learn_many` and its snapshots": len(log) / with_snapshots,
        "`learn_one` and its snapshots": len(events)
        / seconds_of(lambda: _learn_each(workload, events)),
        "`learn_one`, then `predict_one`": len(few)
        / seconds_of(lambda: _predict_each(workload, few)),
        "river": len(events) / seconds_of(lambda: _river_loop(workload, events)),
        "first": len(log) / 10 / tenths[0],
        "last": len(log) / 10 / tenths[-1],
    }


def _with_one_model(workload: Workload) -> Segmenter:
    """It does the river loop's work: it assigns every event's user, and never refits."""
    model = Segmenter(**workload.settings, snapshot_every=None)
    model.learn_many(workload.log[-len(workload.log) // 50 :])
    model.snapshot()
    return model


def state(scale: float) -> Iterator[Row]:
    for workload in (marketplace(scale), departments(scale)):
        log, name = workload.log, workload.name
        model = _with_one_model(workload)
        _tenths(model, workload)
        yield Row(f"A snapshot of everyone, {name}", f"{seconds_of(model.snapshot):.2f} s")
        engine = model._engine
        yield Row(f"Checkpoint pause, {name}", f"{seconds_of(engine.dump) * 1e3:.0f} ms")
        with tempfile.TemporaryDirectory() as folder:
            model.save(folder)
            restart = seconds_of(lambda f=folder, t=log: Segmenter.load(f).learn_many(t[:1]))
        yield Row(f"Load a checkpoint and take an event, {name}", f"{restart:.2f} s")

        size = defaultdict(int)
        for part, array in engine.dump().arrays.items():
            of_users = part.startswith(("ledger/users", "ledger/cells", "live/"))
            size["users" if of_users else "observations"] += array.nbytes
        per_user = size["users"] / engine.statistics().users
        per_observation = size["observations"] / len(engine.ledger.keys)
        yield Row(
            f"Checkpoint bytes, {name}",
            f"{per_user:.0f} a user, {per_observation:.0f} an observation (items included)",
        )


def snapshot(scale: float) -> Iterator[Row]:
    workload = departments(scale / 10)
    Segmenter(**workload.settings).learn_many(workload.log[:5000])  # loads the kernels
    model = Segmenter(**workload.settings, snapshot_every=None)
    model.learn_many(workload.log)
    ours = seconds_of(model.snapshot)

    # StepMix takes one value for each user and category, so it gets the first label in each cell.
    frame = workload.log.to_pandas()
    likes = (
        (frame.label == "like")
        .astype(float)
        .groupby([frame.user, frame.category])
        .first()
        .unstack()
    )
    peer = StepMix(4, measurement="binary_nan", random_state=0, verbose=0, progress_bar=0)
    theirs = seconds_of(
        lambda: peer.fit(np.asarray(likes, float)).predict(np.asarray(likes, float))
    )
    measure = f"A first snapshot of {len(likes):,} users, departments"
    yield Row(measure, f"{ours:.2f} s", f"StepMix, one start, {theirs:.1f} s", theirs / ours)


def _tenths(model: Segmenter, workload: Workload) -> list[float]:
    def feed(start: int, stop: int) -> None:
        for at in range(start, stop, BATCH):
            model.learn_many(workload.log[at : min(at + BATCH, stop)])

    bounds = np.linspace(0, len(workload.log), 11).astype(int).tolist()
    return [seconds_of(lambda span=span: feed(*span)) for span in pairwise(bounds)]


def _learn_each(workload: Workload, events: list[dict]) -> None:
    model = Segmenter(**workload.settings)
    for event in events:
        model.learn_one(event)
    model.predict_one(events[-1])


def _predict_each(workload: Workload, events: list[dict]) -> None:
    model = Segmenter(**workload.settings)
    for event in events:
        model.learn_one(event)
        model.predict_one(event)


def _river_loop(workload: Workload, events: list[dict]) -> None:
    accumulator, users = Accumulator(**workload.settings), defaultdict(Accumulator.new_user)
    for event in events:
        accumulator.learn(users[event["user"]], event)
