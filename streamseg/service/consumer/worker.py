"""The consumer loop, for a single worker and for a cluster's member alike.

Each message becomes events in an engine, an erasure or a dead letter, or is skipped on purpose.
Only then does its shard's offset move past it, and a checkpoint falls only between batches.
"""

import logging
import time
from collections import Counter
from contextlib import suppress
from functools import partial

import numpy as np
from confluent_kafka import Message

from streamseg.columnar.arrays import Int64s
from streamseg.errors import InputError, StreamsegError
from streamseg.events.batch import Batch
from streamseg.service.consumer.assignment import Assignment
from streamseg.service.consumer.decoder import Decoder, Reading
from streamseg.service.consumer.fetcher import Fetched, Fetcher
from streamseg.service.consumer.health import Health, MetadataPoller
from streamseg.service.context import Context, StoppedError
from streamseg.service.process import short_pauses
from streamseg.service.shard import Host, Shard
from streamseg.service.sinks.deadletters import DeadLetter
from streamseg.settings import Settings
from streamseg_connectors.buffers import strings
from streamseg_connectors.kafka.reader import place_of
from streamseg_connectors.rows import Fault

log = logging.getLogger(__name__)

_IDLE = 0.02
"""Seconds for which the loop waits for a batch before it serves its host and shards again."""
# Of each cause, so many dead letters are logged, and from then on one a minute.
_SHOWN = 5
_THEN_EVERY = 60.0


class Worker:
    """The one thread that changes engines. Whatever waits on a network or a disk has its own."""

    def __init__(self, host: Host, settings: Settings, context: Context) -> None:
        self._host, self._context = host, context
        self._poller = MetadataPoller(context)
        self._fetcher = Fetcher(Decoder(settings, context.options), context)
        self._assignment = Assignment(self._fetcher, host, context)
        self._processor = BatchProcessor(host, context)
        self._health = Health(self._assignment, self._fetcher, self._poller, context)
        self.status = self._health.status

    def run(self) -> None:
        """Consume until ``context.stop`` is set or, with ``--until-end``, the host has finished."""
        at_end = is_busy = False
        with short_pauses(), self._poller, self._fetcher, suppress(StoppedError):
            while not (at_end or self._context.stop.is_set()):
                self._count_batch(timeout=0 if is_busy else _IDLE)
                is_busy = self._between_batches()
                at_end = self._context.options.until_end and self._has_finished()
        self._host.close(at_end=at_end)
        self._processor.report()

    def _count_batch(self, timeout: float) -> None:
        if self._context.outbox.is_full():
            time.sleep(timeout)
        else:
            for fetched in self._fetcher.next(timeout):
                self._processor.take(fetched)

    def _between_batches(self) -> bool:
        outbox, topics = self._context.outbox, self._poller.topics
        self._poller.check()
        outbox.check()
        is_busy = self._host.tick(topics)
        self._assignment.follow(topics)
        for shard in self._assignment.shards():
            if outbox.keep_in_sync(shard.output, partial(self._host.owns, shard)):
                shard.checkpoint_soon()
            shard.tick()
        self._health.turn(self._processor.accepted)
        return bool(is_busy)

    def _has_finished(self) -> bool:
        assignment, outbox = self._assignment, self._context.outbox
        if (
            assignment.is_at_end()
            and all(outbox.is_in_sync(shard.output) for shard in assignment.shards())
            and self._host.finished(assignment.ends)
        ):
            return True
        if self._health.lacks_topic():
            raise InputError(str(self._poller.trouble))
        if reason := self._health.outage() or self._health.hang():
            raise StreamsegError(f"{reason}. Gave up after --kafka-timeout")
        return False


class BatchProcessor:
    def __init__(self, host: Host, context: Context) -> None:
        self.accepted = 0
        self._host, self._context = host, context
        self._causes: Counter[str] = Counter()
        self._quiet_until: dict[str, float] = {}
        self._tombstones = 0

    def take(self, fetched: Fetched) -> None:
        shard = fetched.shard
        if fetched.reading:
            self._count(shard, fetched.messages, fetched.reading)
        for cursor, (offset, epoch) in fetched.reached.items():
            shard.offsets[cursor.partition] = offset
            if epoch is None:
                shard.epochs.pop(cursor.partition, None)
            else:
                shard.epochs[cursor.partition] = epoch

    def report(self) -> None:
        """Say what this run has read."""
        counts = [f"{self.accepted:,} events"]
        if self._tombstones:
            counts.append(f"{self._tombstones:,} tombstones")
        if self._causes:
            causes = ", ".join(f"{cause} {n:,}" for cause, n in self._causes.most_common())
            counts.append(f"{self._causes.total():,} rejected ({causes})")
        log.info("Stopped after %s.", ", ".join(counts))
        if self._causes.total() > self.accepted:
            log.warning(
                "Most messages were rejected, and this state is now past them. "
                "If a flag was wrong, run again with a new --state."
            )

    def _count(self, shard: Shard, messages: list[Message], read: Reading) -> None:
        batch, origins, rejects = read.batch, read.origins, read.rejects
        if misplaced := self._host.misplaced(shard, batch.user):
            rejects |= {
                int(origins[r]): Fault("wrong_partition", why) for r, why in misplaced.items()
            }
            kept = np.delete(np.arange(len(batch)), list(misplaced))
            batch, origins = batch.take(kept), origins[kept]
        leaving = list(read.erasures)
        for row, why in self._host.misplaced(shard, strings(leaving)).items() if leaving else ():
            rejects[read.erasures.pop(leaving[row])] = Fault("wrong_partition", why)
        metrics, clock = self._context.metrics, shard.engine.clock
        future, late = clock.future, clock.late
        if read.erasures:
            self._ingest_and_forget(shard, batch, origins, read.erasures)
        elif len(batch) or batch.links:
            shard.engine.ingest(batch)
        metrics.future.inc(clock.future - future)
        metrics.late.inc(clock.late - late)
        self.accepted += len(batch)
        self._tombstones += read.tombstones
        metrics.events.inc(len(batch))
        metrics.tombstones.inc(read.tombstones)
        if rejects:
            self._reject(
                [DeadLetter(messages[index], *rejects[index]) for index in sorted(rejects)]
            )

    def _ingest_and_forget(
        self, shard: Shard, batch: Batch, origins: Int64s, erasures: dict[str, int]
    ) -> None:
        """Erasing costs a pass over the state, so one pass serves all of a batch's tombstones."""
        users, never = batch.user.to_pylist(), np.iinfo(np.int64).max
        later = origins > np.array([erasures.get(user, never) for user in users], np.int64)
        shard.engine.ingest(batch.take(np.flatnonzero(~later)))
        self._context.metrics.forgotten.inc(shard.forget(list(erasures)))
        shard.engine.ingest(batch.take(np.flatnonzero(later)))

    def _reject(self, letters: list[DeadLetter]) -> None:
        self._context.outbox.reject(letters)
        now = time.monotonic()
        for letter in letters:
            cause = letter.cause
            self._causes[cause] += 1
            if self._causes[cause] <= _SHOWN or now >= self._quiet_until[cause]:
                self._quiet_until[cause] = now + _THEN_EVERY
                place, count = place_of(letter.message), self._causes[cause]
                log.warning("%s: %s (dead letter %d for %s)", place, letter.reason, count, cause)
        for cause, count in Counter(letter.cause for letter in letters).items():
            self._context.metrics.rejected.labels(cause).inc(count)
