"""Is the consumer getting anywhere? Rate, lag, and the answers of the health routes."""

import time
from collections.abc import Mapping

from streamseg.service.consumer.assignment import Assignment
from streamseg.service.consumer.fetcher import Fetcher
from streamseg.service.consumer.metadata import MetadataPoller
from streamseg.service.context import Context
from streamseg.service.http.source import Status
from streamseg_connectors.kafka.admin import Offsets, Partition

_EVERY = 1.0


class Health:
    """The loop reports to it. It judges by the clock, so a loop that hangs is noticed too."""

    def __init__(
        self, feed: Assignment, fetcher: Fetcher, watch: MetadataPoller, context: Context
    ) -> None:
        self._feed, self._fetcher, self._watch, self._context = feed, fetcher, watch, context
        self._patience = context.options.kafka_timeout.total_seconds()
        self._turned = self._measured = time.monotonic()
        self._measured_events = 0
        self._rate = 0.0
        self._lag: int | None = None
        self._offsets: Offsets = {}
        self._stuck: Mapping[Partition, int] = {}  # for how many measurements, despite its lag

    def turn(self, events: int) -> None:
        """Called between batches, with the number of events accepted so far."""
        self._turned = now = time.monotonic()
        if now - self._measured >= _EVERY:
            self._rate = (events - self._measured_events) / (now - self._measured)
            self._measured, self._measured_events = now, events
            self._measure_lag()

    def stall(self) -> str | None:
        """Why nothing has been consumed for longer than the user allows, if that is so."""
        overdue = time.monotonic() - self._patience
        if self._watch.trouble and self._watch.answered < overdue:
            return str(self._watch.trouble)
        so_long = f"for over {self._patience:g} s"
        if self._turned < overdue:
            return f"the consumer has been busy {so_long}"
        # Counted rather than timed, or a long adoption would pass for a partition that is stuck.
        for partition, count in self._stuck.items():
            if count * _EVERY > self._patience:
                full = ", as what it sends is not taken" if self._context.outbox.is_full() else ""
                stuck = f"the consumer has not advanced in {partition} {so_long}{full}"
                return self._fetcher.held_up_by or stuck
        return None

    def status(self) -> Status:
        failures = (shard.failure for shard in self._feed.shards())
        troubles = (self._watch.trouble, self._feed.waiting, self._fetcher.held_up_by, *failures)
        return Status(
            stalled=self.stall(),
            waiting=next((str(trouble) for trouble in troubles if trouble), None),
            event_rate=self._rate,
            lag=self._lag,
            model_age=self._context.metrics.snapshot.age(),
        )

    def _measure_lag(self) -> None:
        gauge = self._context.metrics.lag
        offsets = self._feed.offsets()
        for gone in self._offsets.keys() - offsets.keys():
            gauge.remove(*gone)
        stops = self._feed.ends() if self._context.options.until_end else None
        stuck, total = {}, 0
        for partition, offset in offsets.items():
            ends = self._watch.topics[partition.topic].end if stops is None else stops
            lag = max(ends.get(partition, 0) - offset, 0)
            gauge.labels(*partition).set(lag)
            total += lag
            waits = lag and offset == self._offsets.get(partition)
            stuck[partition] = self._stuck[partition] + 1 if waits else 0
        self._offsets, self._stuck = offsets, stuck
        self._lag = total if self._watch.topics else None
