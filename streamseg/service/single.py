"""The host of a single worker: one engine takes every partition, however it is keyed."""

import logging
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Bools
from streamseg.columnar.slices import Slices
from streamseg.engine.engine import Engine
from streamseg.engine.restoring import open_engine
from streamseg.model.fitting.fit import fit
from streamseg.model.model import Model
from streamseg.service.background import Background
from streamseg.service.consumer.worker import Worker
from streamseg.service.context import Context
from streamseg.service.http.options import HttpOptions
from streamseg.service.http.source import EngineSource
from streamseg.service.options import RunOptions
from streamseg.service.shard import Shard, explain_start
from streamseg.settings import Settings
from streamseg.storage.store import Store
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic
from streamseg_connectors.kafka.committer import Committer

log = logging.getLogger(__name__)

_PAUSE_AFTER_FAILURE = 10.0
"""Seconds, so that a snapshot that always fails does not fill the log."""
_TURN = 0.005
"""Seconds of a snapshot's slices between two batches: about what a full batch takes."""
# Under `auto`, a snapshot is followed by 20 times as long without one as its slices took,
# so that a backlog is worked off at nearly full speed.
_REST, _LONGEST_REST = 20, 10.0


def run_single(
    options: RunOptions,
    http: HttpOptions | None,
    settings: Settings,
    stop: threading.Event,
    *,
    retune: bool = False,
) -> Engine:
    """Run the service until it is stopped or at its end. Returns the engine as it was saved."""
    context, store = Context.open(options, stop), Store(options.state)
    with store.lock():
        engine = open_engine(store, settings, retune)
        explain_start(engine, options)
        worker = Worker(SingleHost(engine, store, context), engine.settings, context)
        server: AbstractContextManager[object] = nullcontext()
        if http:
            from streamseg.service.http.server import serving

            server = serving(EngineSource(engine), worker.status, http, context.metrics.registry)
        with server:
            worker.run()
    return engine


class SingleHost:
    """The state's lock makes it the only reader, so a restart waits for no group to rebalance."""

    def __init__(self, engine: Engine, store: Store, context: Context) -> None:
        committer = Committer(context.connection, context.options.group)
        self._shard = Shard(engine, store, committer.commit, context)
        self._engine, self._metrics = engine, context.metrics.snapshot
        self._fitter = Background("snapshot")
        self._snapshot: Slices[None] | None = None
        self._fitting: Future[Model] | None = None
        self._spent = 0.0  # by the snapshot under way, on the loop's thread
        self._started = self._not_before = time.monotonic()
        self._failed = False
        # A replay may have made a newer model since, and does not say when.
        if (fitted := engine.inputs.get("fitted")) and fitted["model"] == engine.version:
            self._metrics.succeeded_earlier(time.time() - fitted["time"])

    def tick(self, topics: Mapping[str, Topic]) -> bool:
        """Start a snapshot when one is due, and take it a little further."""
        now = time.monotonic()
        if self._snapshot is None:
            is_due = self._failed or self._engine.snapshot_due(now - self._started)
            if now < self._not_before or not is_due:
                return False
            self._snapshot, self._started, self._spent = self._take_snapshot(), now, 0.0
        for _ in self._snapshot:
            if self._fitting or time.monotonic() - now > _TURN:
                break
        else:
            self._snapshot = None
        if not self._fitting:
            self._spent += time.monotonic() - now
        return self._snapshot is not None and not self._fitting

    def shard_for(self, partition: Partition) -> Shard:
        return self._shard

    def agree_on_labels(self, seen: bool) -> bool:
        return seen

    def misplaced(self, shard: Shard, users: pa.StringArray) -> Mapping[int, str]:
        return {}

    def owns(self, shard: Shard, users: pa.StringArray) -> Bools:
        return np.ones(len(users), np.bool_)

    def finished(self, ends: Offsets) -> bool:
        return self._snapshot is None

    def close(self, *, at_end: bool) -> None:
        try:
            if self._snapshot:
                self._snapshot.close()
            if at_end:
                self._engine.snapshot()
                self._note_time()
        finally:
            self._shard.checkpoint()

    def _take_snapshot(self) -> Slices[None]:
        """Events are counted between the slices, and while another thread fits the model."""
        engine, self._failed = self._engine, False
        sample = yield from engine.sampling()
        if not len(sample.keys):
            return
        self._fitting = fitted = self._fitter.submit(
            partial(fit, sample, engine.settings, engine.model)
        )
        del sample
        while not fitted.done():
            yield
        self._fitting = None
        if error := fitted.exception():
            log.error("A snapshot failed; the last model keeps serving.", exc_info=error)
            self._metrics.failures.inc()
            self._failed, self._not_before = True, time.monotonic() + _PAUSE_AFTER_FAILURE
            return
        model = fitted.result()
        yield from engine.adopting(model)
        if engine.settings.snapshot_every == "auto":
            self._not_before = self._started + min(_REST * self._spent, _LONGEST_REST)
        self._note_time()
        self._metrics.succeeded(self._started)
        seconds = time.monotonic() - self._started
        log.info("Model %d, with K = %d, took %.1f s.", model.version, len(model.ids), seconds)

    def _note_time(self) -> None:
        if version := self._engine.version:
            self._engine.inputs["fitted"] = {"model": version, "time": time.time()}
