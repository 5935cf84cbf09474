"""The consumer loop, for a single worker and for a cluster's member alike.

Each message becomes events in an engine, an erasure or a dead letter, or is skipped on purpose.
Only then does its shard's offset move past it, and a checkpoint falls only between batches.
"""

import logging
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from streamseg.errors import InputError, StreamsegError
from streamseg.events.batch import Batch, Links
from streamseg.events.rejects import RejectSummary
from streamseg.service.consumer.assignment import Assignment
from streamseg.service.consumer.decoder import Decoder, Reading
from streamseg.service.consumer.fetcher import Fetched, Fetcher, Messages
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
_NEVER = 2**62


class Worker:
    """The one thread that changes engines. Whatever waits on a network or a disk has its own."""

    def __init__(self, host: Host, settings: Settings, context: Context) -> None:
        self._host, self._context = host, context
        self._poller = MetadataPoller(context)
        self._fetcher = Fetcher(Decoder(settings, context.options, host.agree_on_labels), context)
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
        self._health.turn(self._processor.summary.accepted)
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
        self.summary = RejectSummary()
        self._host, self._context, self._metrics = host, context, context.metrics
        self._letters: Counter[str] = Counter()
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
        summary = self.summary
        counts = [f"{summary.accepted:,} events"]
        if summary.skipped:
            counts.append(f"{summary.skipped:,} skipped")
        if self._tombstones:
            counts.append(f"{self._tombstones:,} tombstones")
        if summary.rejected:
            counts.append(f"{summary.rejected:,} rejected ({summary.by_cause})")
        log.info("Stopped after %s.", ", ".join(counts))
        if summary.mostly_rejected:
            log.warning(
                "Most messages were rejected, and this state is now past them. "
                "If a flag was wrong, run again with a new --state.%s",
                "".join(f" {advice}" for advice in summary.advice),
            )

    def _count(self, shard: Shard, messages: Messages, reading: Reading) -> None:
        self._reject_misplaced(shard, reading)
        metrics, clock = self._metrics, shard.engine.clock
        future, late = clock.future, clock.late
        for batch, leaving in _between_erasures(reading, bool(shard.engine.settings.anonymous_col)):
            if len(batch) or batch.links:
                shard.engine.ingest(batch)
            if leaving:
                metrics.forgotten.inc(shard.engine.forget(leaving))
        self.summary.count(len(reading.batch), (), reading.skipped)
        self._tombstones += reading.tombstones
        for counter, count in (
            (metrics.events, len(reading.batch)),
            (metrics.skipped, reading.skipped),
            (metrics.tombstones, reading.tombstones),
            (metrics.future, clock.future - future),
            (metrics.late, clock.late - late),
        ):
            if count:
                counter.inc(count)
        if reading.rejects:
            self._reject(messages, reading)

    def _reject_misplaced(self, shard: Shard, reading: Reading) -> None:
        """In a cluster, take out the events and erasures of other shards' users."""
        if misplaced := self._host.misplaced(shard, reading.batch.user):
            for row, why in misplaced.items():
                reading.rejects[int(reading.origins[row])] = Fault("wrong_partition", why)
            kept = np.delete(np.arange(len(reading.batch)), list(misplaced))
            reading.batch, reading.origins = reading.batch.take(kept), reading.origins[kept]
        if leaving := list(reading.erasures):
            for row, why in self._host.misplaced(shard, strings(leaving)).items():
                reading.rejects[reading.erasures.pop(leaving[row])] = Fault("wrong_partition", why)

    def _reject(self, messages: Messages, reading: Reading) -> None:
        """A message makes one dead letter, but each of its bad elements is counted."""
        letters = [DeadLetter(messages[i], *reading.rejects[i]) for i in sorted(reading.rejects)]
        self._context.outbox.reject(letters)
        causes = Counter(letter.cause for letter in letters)
        causes.update(reject.cause for reject in reading.further_rejects)
        self.summary.causes.update(causes)
        for cause, count in causes.items():
            self._metrics.rejected.labels(cause).inc(count)
        now = time.monotonic()
        for letter in letters:
            cause = letter.cause
            self._letters[cause] += 1
            if self._letters[cause] <= _SHOWN or now >= self._quiet_until[cause]:
                self._quiet_until[cause] = now + _THEN_EVERY
                place, count = place_of(letter.message), self._letters[cause]
                log.warning("%s: %s (dead letter %d for %s)", place, letter.reason, count, cause)


def _between_erasures(reading: Reading, has_devices: bool) -> Iterator[tuple[Batch, list[str]]]:
    """The batch in parts, each with the users to forget after it.

    A tombstone erases what came before it and nothing after. Where each event names its user, two
    parts serve all of a batch's tombstones. Whose a device's events are depends on the links so
    far, so with devices the order is kept exactly.
    """
    batch, origins, erasures = reading.batch, reading.origins, reading.erasures
    if not erasures:
        yield batch, []
    elif not has_devices:
        last = [erasures.get(user, _NEVER) for user in batch.user.to_pylist()]
        is_later = origins > np.array(last, np.int64)
        yield batch.take(np.flatnonzero(~is_later)), list(erasures)
        yield batch.take(np.flatnonzero(is_later)), []
    else:
        start = 0
        for user, stop in sorted(erasures.items(), key=itemgetter(1)):
            yield _of_messages(reading, start, stop), [user]
            start = stop
        yield _of_messages(reading, start, _NEVER), []


def _of_messages(reading: Reading, start: int, stop: int) -> Batch:
    batch = reading.batch.take(np.arange(*np.searchsorted(reading.origins, [start, stop])))
    if (links := batch.links) is None:
        return batch
    kept = slice(*np.searchsorted(reading.link_origins, [start, stop]))
    times = None if links.time is None else links.time[kept]
    return replace(
        batch, links=Links(links.position[kept], links.device[kept], links.user[kept], times)
    )
