"""Messages become events in an engine, erasures, or dead letters. None is left unaccounted for."""

import logging
import time
from collections import Counter

import numpy as np
from confluent_kafka import Message

from streamseg.columnar.arrays import Int64s
from streamseg.events.batch import Batch
from streamseg.service.consumer.decoder import Reading
from streamseg.service.consumer.fetcher import Parcel
from streamseg.service.consumer.host import Host
from streamseg.service.context import Context
from streamseg.service.shard import Shard
from streamseg.service.sinks.deadletters import DeadLetter
from streamseg_connectors.buffers import strings
from streamseg_connectors.kafka.reader import place_of
from streamseg_connectors.rows import Fault

log = logging.getLogger(__name__)

_NEVER = 2**62
# Of each cause, so many dead letters are logged, and from then on one a minute.
_SHOWN = 5
_THEN_EVERY = 60.0


class BatchProcessor:
    def __init__(self, host: Host, context: Context) -> None:
        self.accepted = 0
        self._host, self._context = host, context
        self._causes: Counter[str] = Counter()
        self._quiet_until: dict[str, float] = {}
        self._tombstones = 0

    def take(self, parcel: Parcel) -> None:
        """Count a parcel's messages, and only then move its shard's offsets past them."""
        if parcel.reading:
            self._count(parcel.shard, parcel.messages, parcel.reading)
        offsets = parcel.shard.offsets
        for cursor, reached in parcel.reached.items():
            offsets[cursor.partition] = max(offsets[cursor.partition], reached)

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
        if misplaced := self._host.screen(shard, batch.user):
            rejects |= {
                int(origins[r]): Fault("wrong_partition", why) for r, why in misplaced.items()
            }
            kept = np.delete(np.arange(len(batch)), list(misplaced))
            batch, origins = batch.take(kept), origins[kept]
        leaving = list(read.erasures)
        for row, why in self._host.screen(shard, strings(leaving)).items() if leaving else ():
            rejects[read.erasures.pop(leaving[row])] = Fault("wrong_partition", why)
        if read.erasures:
            self._ingest_and_forget(shard, batch, origins, read.erasures)
        elif len(batch):
            shard.engine.ingest(batch)
        self.accepted += len(batch)
        self._tombstones += read.tombstones
        self._context.metrics.events.inc(len(batch))
        self._context.metrics.tombstones.inc(read.tombstones)
        if rejects:
            self._reject(
                [DeadLetter(messages[index], *rejects[index]) for index in sorted(rejects)]
            )

    def _ingest_and_forget(
        self, shard: Shard, batch: Batch, origins: Int64s, erasures: dict[str, int]
    ) -> None:
        """Erasing costs a pass over the state, so one pass serves all of a batch's tombstones."""
        users = batch.user.to_pylist()
        later = origins > np.array([erasures.get(user, _NEVER) for user in users], np.int64)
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
