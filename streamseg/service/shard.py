"""An engine with its place in Kafka, and the checkpoints that keep the two together."""

import logging
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol

import pyarrow as pa

from streamseg.columnar.arrays import Bools
from streamseg.engine.checkpoints import take_checkpoint
from streamseg.engine.engine import Engine
from streamseg.errors import StreamsegError
from streamseg.service.context import Context
from streamseg.service.options import RunOptions
from streamseg.storage.store import Checkpoints
from streamseg_connectors.errors import ConnectorError
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Progress:
    """How far a shard has come."""

    offsets: Offsets
    model: int


def saved_offsets(inputs: dict[str, Any]) -> dict[Partition, int]:
    """The offsets in a checkpoint's ``inputs``."""
    # Older versions could save librdkafka's -1001 for a partition that they had not read.
    return {part: at for part, at in _by_partition(inputs, "offsets").items() if at >= 0}


def _by_partition(inputs: dict[str, Any], field: str) -> dict[Partition, int]:
    return {
        Partition(topic, int(number)): value
        for topic, saved in inputs.get("kafka", {}).items()
        for number, value in saved.get(field, {}).items()
    }


def explain_start(engine: Engine, options: RunOptions) -> None:
    """Say what was restored, and warn if Kafka may repeat it."""
    known = engine.inputs.get("kafka", {})
    if engine.events:
        log.info("Restored %s events and model %d.", f"{engine.events:,}", engine.version)
    if "start_from" in options.model_fields_set:
        if known.keys() >= set(options.topic):
            log.info("--start-from has no effect: the state's offsets decide.")
    elif engine.events and not known:
        log.warning(
            "The state was not built from Kafka, which will be read from the beginning. "
            "If that repeats its events, --start-from end or a time leaves them out."
        )


class Shard:
    """``commit`` tells the group of saved offsets. It runs on a checkpoint's thread."""

    def __init__(
        self,
        engine: Engine,
        store: Checkpoints,
        commit: Callable[[Offsets], None],
        context: Context,
    ) -> None:
        self.engine = engine
        self.offsets = saved_offsets(engine.inputs)
        self.epochs = _by_partition(engine.inputs, "epochs")
        """The leader epoch of the message before each offset, where it is known."""
        self.start_times = _by_partition(engine.inputs, "start_times")
        """For partitions with no offset yet: the time from which to read, in milliseconds."""
        self.topic_ids: dict[str, str | None] = {
            topic: saved["id"] for topic, saved in engine.inputs.get("kafka", {}).items()
        }
        self.saved = self.progress()
        """As of the last checkpoint that was completed."""
        self.failure: str | None = None
        """Why the last checkpoint failed."""
        self.output = context.outbox.attach(engine)
        self._store, self._commit, self._context = store, commit, context
        self._writing: Future[None] | None = None
        self._delivered: Future[Any] = Future()
        self._retelling: Future[None] | None = None
        self._untold = False  # whether the group lacks the saved offsets
        self._due = time.monotonic()
        # Checkpoints to write even if nothing changes. A crash may have cut an erasure short.
        self._owed = 1

    def progress(self) -> Progress:
        return Progress(dict(self.offsets), self.engine.version)

    def checkpoint_soon(self) -> None:
        """Have the next tick start a checkpoint, or the first after the one being written."""
        self._due = time.monotonic()
        self._owed = 1 + (self._writing is not None)

    def tick(self) -> None:
        """Start a checkpoint when one is due. One that fails is reported and tried again."""
        if self._writing and self._writing.done():
            self._collect(self._writing)
            if self.failure:
                log.error("%s. Still serving; it will be tried again.", self.failure)
        if self._retelling and self._retelling.done():
            self._retelling.result()
            self._retelling = None
        if self._writing or self._retelling or time.monotonic() < self._due:
            return
        if self._is_unsaved(final=False):
            self._writing = self._start(final=False)
        elif self._untold:
            self._put_off()
            self._retelling = self._context.checkpoints.submit(self._tell_group)

    def checkpoint(self) -> None:
        """Save all that is unsaved before returning, or raise."""
        if self._writing:
            self._await(self._writing)
        while self._is_unsaved(final=True):
            self._writing = self._start(final=True)
            self._await(self._writing)
            if self.failure:
                raise StreamsegError(self.failure)

    def _is_unsaved(self, *, final: bool) -> bool:
        has_changed = self._owed > 0 or self.progress() != self.saved
        return has_changed or self.engine.changes.owes_checkpoint(final=final)

    def _put_off(self) -> None:
        self._due = time.monotonic() + self._context.options.checkpoint_every.total_seconds()

    def _start(self, *, final: bool) -> Future[None]:
        """Step 1, the only one that holds up the consumer: fix the state with its offsets."""
        started = time.monotonic()
        self._put_off()
        self.engine.inputs["kafka"] = self._positions()
        checkpoint, progress = take_checkpoint(self.engine, final=final), self.progress()
        delivered = self._context.outbox.flush(self.output)
        self._context.metrics.checkpoint_pause.observe(time.monotonic() - started)

        def finish() -> None:
            # Step 2: what was sent on behalf of these events is not lost once they are saved.
            checkpoint.meta["inputs"]["output"] = delivered.result()
            # Step 3: the checkpoint appears whole, or not at all.
            self._store.save(checkpoint)
            self.saved = progress
            self._context.metrics.checkpoint.succeeded(started)
            # Step 4: the group's offsets are for lag tools, and are never read back.
            self._tell_group()

        self._delivered = delivered
        return self._context.checkpoints.submit(finish)

    def _positions(self) -> dict[str, dict[str, Any]]:
        saved: dict[str, dict[str, Any]] = {
            topic: {"id": topic_id, "offsets": {}} for topic, topic_id in self.topic_ids.items()
        }
        fields = {"offsets": self.offsets, "epochs": self.epochs, "start_times": self.start_times}
        for field, values in fields.items():
            for (topic, number), value in values.items():
                saved[topic].setdefault(field, {})[str(number)] = value
        return saved

    def _tell_group(self) -> None:
        try:
            if self.saved.offsets:
                self._commit(self.saved.offsets)
        except ConnectorError as error:
            if not self._untold:
                log.warning("The checkpoint is saved, but %s", error)
            self._untold = True
        else:
            self._untold = False

    def _await(self, writing: Future[None]) -> None:
        self._context.outbox.await_delivery(self._delivered, self._context.stop)
        self._collect(writing)

    def _collect(self, writing: Future[None]) -> None:
        try:
            writing.result()
        except OSError as error:
            self.failure = f"the checkpoint could not be written: {error}"
            self._context.metrics.checkpoint.failures.inc()
        else:
            self.failure = None
            self._owed = max(self._owed - 1, 0)
        self._writing = None


class Host(Protocol):
    """Whoever keeps the shards for the consumer loop: a single worker, or a cluster's member.

    The loop never joins a group. It reads exactly the partitions for which its host has a shard,
    each from that shard's offset. Calls come from the loop's thread, but for ``agree_on_labels``
    and ``owns``.
    """

    def tick(self, topics: Mapping[str, Topic]) -> bool | None:
        """Between batches, and many times a second when idle: take or drop shards, and refit.

        ``topics`` is as Kafka last told, and empty until then. Returns True if more work is
        waiting, so that the loop does not wait for messages.
        """

    def shard_for(self, partition: Partition) -> Shard | None:
        """Who takes this partition's messages now. The loop also paces its checkpoints."""

    def agree_on_labels(self, seen: bool) -> bool:
        """Whether the input has labels, given what this worker's first events show. It may wait."""

    def misplaced(self, shard: Shard, users: pa.StringArray) -> Mapping[int, str]:
        """The rows of a checked batch that the shard must not count, each with the reason.

        They become dead letters. An exception stops the service before the batch counts.
        """

    def owns(self, shard: Shard, users: pa.StringArray) -> Bools:
        """Which of the output topic's users the shard answers for."""

    def finished(self, ends: Offsets) -> bool:
        """With ``--until-end``, while every shard here is at its ends: may the loop stop?"""

    def close(self, *, at_end: bool) -> None:
        """Leave in order, with a checkpoint. Not called after an error, which acts as a crash."""
