"""What checkpoints write, how long they and snapshots hold the consumer up, and a restart."""

import os
import shutil
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from statistics import median

import numpy as np
import psutil

from benchmarks.speed.measuring import Row, seconds_of
from benchmarks.speed.workloads import Workload, departments, marketplace
from streamseg import Segmenter
from streamseg.columnar.memory import release_memory
from streamseg.engine.checkpoints import save_engine, take_checkpoint
from streamseg.engine.engine import Engine
from streamseg.engine.restoring import load_engine, open_engine
from streamseg.events.batch import Batch
from streamseg.events.validator import Validator
from streamseg.model.fitting.fit import fit
from streamseg.settings import Settings
from streamseg.storage.store import Store
from streamseg_connectors.frames import frame_rows

STEP = 0.004
"""The events between two checkpoints, as a share of those in the state."""
LONG_RUN = 100
"""Checkpoints. That is enough for deltas to be merged, and for the chain to start afresh."""
POLLED = 1000
"""The events in a batch of the consumer's: 20 ms of a stream of 50,000 a second."""
_UNSLICED = {
    "sweep": "A sweep that no snapshot has come in time for",
    "compacting": "Compacting the state, once an eighth of it has expired",
}


def checkpoints(scale: float) -> Iterator[Row]:
    for workload in (marketplace(scale), departments(scale)):
        with tempfile.TemporaryDirectory() as folder:
            for row in _checkpoints(workload, Path(folder)):
                yield row._replace(measure=f"{row.measure}, {workload.name}")


def pauses(scale: float) -> Iterator[Row]:
    workload = marketplace(scale)
    users, longest = _pauses(workload)
    yield Row(f"The consumer's longest pause, {users:,} users", _ms(max(longest.values())))
    yield Row("Of that, to take a checkpoint just after a snapshot", _ms(longest["take"]))
    yield Row(f"To count {POLLED:,} events while it is written", _ms(longest["write"]))
    yield Row("For a slice of a snapshot, or a batch beside it", _ms(longest["snapshot"]))
    _, longest = _pauses(replace(workload, settings=workload.settings | {"window": "14d"}))
    whole = {measure: longest.pop(name) for name, measure in _UNSLICED.items() if name in longest}
    yield Row(
        "The longest pause under `--window`, of the work done in slices", _ms(max(longest.values()))
    )
    yield from (Row(measure, _ms(seconds)) for measure, seconds in whole.items())


def _pauses(workload: Workload) -> tuple[int, dict[str, float]]:
    """Plays the consumer: a batch, a slice of the snapshot if there is one, and again."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as side:
        engine, store = _restarted(workload, Path(folder))
        stream, longest = _more_events(workload, POLLED), defaultdict(float)

        def timed(name: str, step: Callable[[], object]) -> object:
            started, ledger = time.perf_counter(), engine.ledger
            try:
                return step()
            finally:
                if engine.ledger is not ledger:
                    name = "compacting"
                    engine.ingest(next(stream))  # which builds the indexes again
                longest[name] = max(longest[name], time.perf_counter() - started)

        def consume(name: str) -> None:
            batch = next(stream)
            if engine.settings.window and engine.events + POLLED >= engine.schedule.next_sweep:
                name = name if engine.passes else "sweep"
            timed(name, lambda: engine.ingest(batch))

        def aside(work: Callable[[], object], name: str) -> object:
            running = side.submit(work)
            while not running.done():
                consume(name)
                time.sleep(0.01)
            return running.result()

        def sliced(work: Iterator[None]) -> object:
            while True:
                consume("snapshot")
                try:
                    timed("snapshot", lambda: next(work))
                except StopIteration as done:
                    return done.value

        for cycle in range(4):
            if cycle == 1:  # the first has loaded the kernels and built the indexes
                longest.clear()
            sample = sliced(engine.sampling())
            model = aside(lambda s=sample: fit(s, engine.settings, engine.model), "snapshot")
            sliced(engine.adopting(model))
            checkpoint = timed("take", lambda: take_checkpoint(engine))
            aside(lambda c=checkpoint: store.save(c), "write")
    return engine.ledger.user_count, longest


def _checkpoints(workload: Workload, folder: Path) -> Iterator[Row]:
    engine, store = _restarted(workload, folder / "state")
    whole, stream = store.chain[0].size, _more_events(workload, int(len(workload.log) * STEP))
    yield _sizes(engine, store)
    written, plain, longest = [], [], 0.0
    for _ in range(LONG_RUN):
        engine.ingest(next(stream))
        save_engine(engine, store)
        written.append(Path(store.folder.path, store.chain[-1].name).stat().st_size)
        if len(store.chain) > 1 and store.chain[-1].level == 0:
            plain.append(written[-1])
        # Files never change, so links to them are the state that a kill would leave now.
        if (deltas := sum(link.size for link in store.chain[1:])) > longest:
            longest = deltas
            shutil.rmtree(folder / "killed", ignore_errors=True)
            shutil.copytree(folder / "state", folder / "killed", copy_function=os.link)
    measure = f"A checkpoint after {STEP:.1%} more events"
    yield Row(measure, _mb(written[0]), f"the whole state, {_mb(whole)}", written[0] / whole)
    total, changed = sum(written), LONG_RUN * np.mean(plain)
    measure = f"{LONG_RUN} such checkpoints, merged and full ones included"
    yield Row(measure, _mb(total), f"what changed, {_mb(changed)}", total / changed)
    yield _memory(engine, Store(folder / "other"))
    del engine
    yield _restart(folder, next(stream).slice(0, 1))


def _sizes(engine: Engine, store: Store) -> Row:
    size = defaultdict(int)
    for name, array in store.folder.read(store.chain[0].name).arrays.items():
        size[name.startswith(("ledger/users", "ledger/cells", "live/"))] += array.nbytes
    user, observation = size[True] / engine.ledger.user_count, size[False] / len(engine.ledger.keys)
    return Row("Bytes in the state", f"{user:.0f} a user, {observation:.0f} an observation")


def _memory(engine: Engine, store: Store) -> Row:
    release_memory()
    process = psutil.Process()
    before = peak = process.memory_info().rss
    saving = threading.Thread(target=save_engine, args=(engine, store))
    saving.start()
    while saving.is_alive():
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.002)
    extra, whole = peak - before, store.chain[0].size
    beside = f"the state, {_mb(whole)}"
    return Row("Memory added by a full checkpoint", _mb(extra), beside, extra / whole)


def _restart(folder: Path, event: Batch) -> Row:
    """From the longest chain of the run, until the first event is counted."""
    save_engine(load_engine(folder / "killed"), Store(folder / "full"))

    def restart(name: str) -> float:
        return seconds_of(lambda: open_engine(Store(folder / name), Settings()).ingest(event))

    ours, full = map(
        median, zip(*((restart("killed"), restart("full")) for _ in range(7)), strict=True)
    )
    beside = f"one full checkpoint, {full:.2f} s"
    return Row("Restart after a kill", f"{ours:.2f} s", beside, ours / full)


def _restarted(workload: Workload, folder: Path) -> tuple[Engine, Store]:
    model = Segmenter(**workload.settings, snapshot_every=None)
    model.learn_many(workload.log)
    model.snapshot()
    model.save(folder)
    del model
    store = Store(folder)
    return open_engine(store, Settings()), store


def _more_events(workload: Workload, size: int) -> Iterator[Batch]:
    """Batches of known users on known items, but in new pairs, and after the log's end."""
    log, validator = workload.log, Validator(Settings(**workload.settings))
    span = (log["time"][-1].as_py() - log["time"][0].as_py()) * 1_000_000
    for start in range(0, len(log) - size, size):
        users = log["user"][len(log) - start - size :][:size]
        rows = frame_rows(log[start : start + size].set_column(0, "user", users), str)
        batch = validator.check(rows).batch
        yield replace(batch, time=batch.time + span)


def _ms(seconds: float) -> str:
    return f"{seconds * 1e3:.1f} ms"


def _mb(size: float) -> str:
    return f"{size / 1e6:,.1f} MB"
