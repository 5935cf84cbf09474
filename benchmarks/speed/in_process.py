"""The Python interface, beside river and StepMix."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.speed.measuring import Row, rate, seconds_of
from benchmarks.speed.peers.accumulate import Accumulator
from benchmarks.speed.workloads import Workload, compact_json, departments, marketplace
from streamseg import Segmenter
from streamseg.events.logs import Logs
from streamseg.settings import Settings

BATCH = 100_000
ROUNDS = 3
PER_EVENT = 150_000
"""Loops over single events get so many from the start of the stream, where the state is small."""


def ingest(scale: float) -> Iterator[Row]:
    for workload in (marketplace(scale), departments(scale)):
        _rates(replace(workload, log=workload.log[:5000]))  # loads the kernels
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
    events = log[:PER_EVENT].to_pylist()
    assigning = _with_one_model(workload)
    return {
        "`learn_many`": len(log) / sum(tenths),
        "`learn_many` and its snapshots": len(log) / with_snapshots,
        "`learn_one` and its snapshots": len(events)
        / seconds_of(lambda: _learn_each(workload, events)),
        "`learn_one`, then `predict_one`": len(events)
        / seconds_of(lambda: _predict_each(assigning, events)),
        "`learn_one`, then `predict_one`, and its snapshots": len(events)
        / seconds_of(lambda: _predict_each(Segmenter(**workload.settings), events)),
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


def orders(scale: float) -> Iterator[Row]:
    """The same events as JSON lines: one to a line, and three to an order."""
    flat = marketplace(scale / 10).log.to_pylist()
    lists = [
        {name: flat[at][name] for name in ("user", "label", "time")}
        | {"items": [{"item_id": event["item"]} for event in flat[at : at + 3]]}
        for at in range(0, len(flat), 3)
    ]

    def read(path: Path) -> float:
        started, logs = time.perf_counter(), Logs([str(path)], Settings())
        assert sum(map(len, logs)) == len(flat)
        return len(flat) / (time.perf_counter() - started)

    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "orders.jsonl"), Path(folder, "flat.jsonl")
        for path, messages in zip(paths, (lists, flat), strict=True):
            path.write_text("".join(f"{compact_json(message)}\n" for message in messages))
        ours, beside = np.median([list(map(read, paths)) for _ in range(5)], axis=0)
    measure = "Reading orders of three items, in events"
    yield Row(measure, rate(ours), f"flat JSON, {rate(beside)}", ours / beside)


def snapshot(scale: float) -> Iterator[Row]:
    from stepmix.stepmix import StepMix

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


def _predict_each(model: Segmenter, events: list[dict]) -> None:
    for event in events:
        model.learn_one(event)
        model.predict_one(event)


def _river_loop(workload: Workload, events: list[dict]) -> None:
    accumulator, users = Accumulator(**workload.settings), defaultdict(Accumulator.new_user)
    for event in events:
        accumulator.learn(users[event["user"]], event)
