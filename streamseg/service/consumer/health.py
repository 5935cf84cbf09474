"""Does Kafka answer, and is the consumer getting anywhere? Rate, lag, and the health routes."""

import logging
import threading
import time
from collections.abc import Mapping
from typing import Self

from streamseg.service.background import Background
from streamseg.service.consumer.assignment import Assignment, listing
from streamseg.service.consumer.fetcher import Fetcher
from streamseg.service.context import Context
from streamseg.service.http.source import Status
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic
from streamseg_connectors.kafka.connection import MissingTopicError, UnavailableError

log = logging.getLogger(__name__)

EVERY = 1.0
"""Seconds between two requests for metadata, and two measurements: finer than any scrape."""


class OfflineError(UnavailableError):
    """Kafka answers, but not for every partition."""


class MetadataPoller:
    """Keeps asking about the topics, on a thread of its own: an absent broker takes seconds."""

    def __init__(self, context: Context) -> None:
        self.topics: Mapping[str, Topic] = {}
        """The input topics as last seen. A new mapping replaces this one with each answer."""
        self.trouble: UnavailableError | None = None
        self.repeats = 0
        """How many times in a row that kind of trouble was seen again."""
        self.answered = self.troubled = time.monotonic()
        """When Kafka last answered for every partition, and when it last did not."""
        self._context = context
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        self._polling = Background("metadata").submit(self._keep_polling)
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()

    def check(self) -> None:
        """Raise what waiting will not cure, such as a missing permission."""
        if self._polling.done():
            self._polling.result()

    def _keep_polling(self) -> None:
        while not self._closed.is_set():
            try:
                self._poll()
            except UnavailableError as error:
                self.repeats = self.repeats + 1 if type(error) is type(self.trouble) else 0
                if not self.repeats and not self._closed.is_set():
                    log.warning("%s. Waiting for it.", error)
                self.trouble, self.troubled = error, time.monotonic()
            else:
                if self.trouble:
                    log.info("Kafka answers for every partition again.")
                self.trouble, self.answered = None, time.monotonic()
            self._context.metrics.kafka_up.set(self.trouble is None)
            self._closed.wait(EVERY)

    def _poll(self) -> None:
        context, options = self._context, self._context.options
        topics = {name: context.admin.describe(name) for name in options.topic}
        offline = [partition for topic in topics.values() for partition in topic.offline]
        if not self.topics:
            if options.output_topic:
                context.admin.ensure(options.output_topic, compacted=True)
            if options.dead_letter_topic:
                context.admin.ensure(options.dead_letter_topic)
        try:
            if context.outbox.topic:
                offline += context.outbox.topic.refresh().offline
        except MissingTopicError as error:  # unlike a missing input, this is no mistaken name
            raise OfflineError(str(error)) from None
        finally:
            self.topics = topics
            context.metrics.offline.set(len(offline))
        if offline:
            raise OfflineError(
                f"Kafka at {context.connection.address} has no leader that answers for "
                f"{listing(offline)}"
            )


class Health:
    """The loop reports to it. It judges by the clock, so a loop that hangs is noticed too."""

    def __init__(
        self, assignment: Assignment, fetcher: Fetcher, poller: MetadataPoller, context: Context
    ) -> None:
        self._assignment, self._fetcher, self._poller = assignment, fetcher, poller
        self._context = context
        self._patience = context.options.kafka_timeout.total_seconds()
        self._turned = self._measured = self._advanced = self._unhindered = time.monotonic()
        self._measured_events = 0
        self._rate = 0.0
        self._lag: int | None = None
        self._offsets: Offsets = {}
        self._ends: dict[Partition, int] = {}  # the last that were known
        self._stuck: Mapping[Partition, int] = {}  # for how many measurements, despite its lag

    def turn(self, events: int) -> None:
        """Called between batches, with the number of events accepted so far."""
        self._turned = now = time.monotonic()
        if now - self._measured >= EVERY:
            self._measure_lag(has_answer=self._poller.answered > self._measured)
            clocks = [shard.engine.clock for shard in self._assignment.shards()]
            self._context.metrics.ahead.set(sum(clock.ahead for clock in clocks))
            self._rate = (events - self._measured_events) / (now - self._measured)
            self._measured, self._measured_events = now, events

    def hang(self) -> str | None:
        """Why a restart would help: the consumer gets nowhere, and nothing outside explains it."""
        so_long = f"for over {self._patience:g} s"
        answering = self._poller.answered - self._poller.troubled
        if min(time.monotonic() - self._turned, answering) > self._patience:
            return f"the consumer has been busy {so_long}"
        # Counted rather than timed, or a long snapshot would pass for a partition that is stuck.
        for partition, count in self._stuck.items():
            if count * EVERY > self._patience:
                return f"the consumer has not advanced in {partition} {so_long}"
        return None

    def outage(self) -> str | None:
        """What outside the process has kept every partition still for longer than is allowed."""
        still = time.monotonic() - max(self._advanced, self._unhindered)
        return self._hindrance() if still > self._patience else None

    def lacks_topic(self) -> bool:
        """Asked twice, since not every broker knows at once of a topic that is new."""
        return isinstance(self._poller.trouble, MissingTopicError) and self._poller.repeats > 0

    def status(self) -> Status:
        failures = (shard.failure for shard in self._assignment.shards())
        troubles = (self._hindrance(), self._assignment.waiting, *failures)
        return Status(
            stalled=self.hang(),
            waiting=next(filter(None, troubles), None),
            event_rate=self._rate,
            lag=self._lag,
            model_age=self._context.metrics.snapshot.age(),
        )

    def _hindrance(self) -> str | None:
        if trouble := self._poller.trouble:
            return str(trouble)
        if self._context.outbox.is_full():
            return "the consumer waits for its output or dead letters to be taken"
        return self._fetcher.held_up_by

    def _measure_lag(self, *, has_answer: bool) -> None:
        gauge, offsets = self._context.metrics.lag, self._assignment.offsets()
        for gone in self._offsets.keys() - offsets.keys():
            gauge.remove(*gone)
        for topic in self._poller.topics.values():
            self._ends.update(topic.end)
        ends = self._assignment.ends if self._context.options.until_end else self._ends
        lags = {part: max(ends.get(part, 0) - offset, 0) for part, offset in offsets.items()}
        is_hindered, stuck = self._hindrance() is not None, {}
        for partition, lag in lags.items():
            gauge.labels(*partition).set(lag)
            waits = lag and not is_hindered and offsets[partition] == self._offsets.get(partition)
            stuck[partition] = self._stuck[partition] + has_answer if waits else 0
        if offsets != self._offsets:
            self._advanced = self._turned
        if not is_hindered:
            self._unhindered = self._turned
        self._offsets, self._stuck = offsets, stuck
        self._lag = None if self._assignment.waiting else sum(lags.values())
