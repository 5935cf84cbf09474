"""Plays logs into a topic, at once or at the pace of their own times."""

import logging
import time
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.errors import InputError
from streamseg.events.batch import NO_TIME
from streamseg.events.rejects import Reject, RejectSummary
from streamseg.service.messages import Encoder, Messages
from streamseg.service.options import ProduceOptions
from streamseg.settings import ReadSettings
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files import name_of, read_rows, total_size
from streamseg_connectors.kafka.admin import Admin
from streamseg_connectors.kafka.connection import Connection, UnavailableError
from streamseg_connectors.kafka.writer import BATCH_BYTES, Writer

log = logging.getLogger(__name__)

LONGEST_PAUSE = 10.0
"""Seconds. One timestamp in 2037 would otherwise stop the play for good."""

_SHOWN = 5
"""Rejected rows that are logged."""


def produce(paths: Sequence[str], options: ProduceOptions, settings: ReadSettings) -> int:
    """Returns the number of messages, all of which the broker has acknowledged."""
    total_size(paths)  # a misspelt path is reported before anything is sent
    connection, patience = options.connection(), options.kafka_timeout.total_seconds()
    writer = Writer(connection, options.topic, patience=patience)
    parts = _encoded(paths, Encoder(settings, timed=options.speed is not None))
    first = list(islice(parts, 1))
    if options.speed and any(part.records and (part.times == NO_TIME).all() for part in first):
        raise InputError("--speed needs the events' times: give --time-col or --time-format")
    _ensure_topic(connection, options, patience)
    pacer, summary = Pacer(options.speed), RejectSummary()
    try:
        for part in chain(first, parts):
            refused = _send(part, writer, pacer)
            rejects = [*part.rejects, *refused]
            for reject in rejects[: max(_SHOWN - summary.rejected, 0)]:
                log.warning("%s", reject)
            summary.count(len(part.records) - len(refused), rejects, part.skipped)
    except (InputError, UnusableInputError):
        writer.flush()
        log.warning("%s events were sent before this error", f"{summary.accepted:,}")
        raise
    writer.flush()
    _report(summary)
    return summary.accepted


class Pacer:
    """An event that is earlier than one before it, or has no time, is not waited for."""

    def __init__(self, speed: float | None) -> None:
        self._speed = speed
        self._latest = NO_TIME
        self._due: float | None = None

    def stretches(self, times: Int64s) -> Iterator[slice]:
        """The events in consecutive slices, each when it is due."""
        if self._speed is None or not len(times):
            yield slice(0, len(times))
            return
        due = (self._due or time.monotonic()) + self.pauses(times).cumsum()
        self._due, start = due[-1], 0
        while start < len(due):
            time.sleep(max(due[start] - time.monotonic(), 0.001))
            stop = max(int(np.searchsorted(due, time.monotonic())), start + 1)
            yield slice(start, stop)
            start = stop

    def pauses(self, times: Int64s) -> Floats:
        """Seconds to wait before each event."""
        latest = np.maximum.accumulate(np.concatenate([[self._latest], times]))
        self._latest = latest[-1]
        steps = np.where(latest[:-1] == NO_TIME, 0, np.diff(latest))
        return np.minimum(steps / 1e6 / (self._speed or np.inf), LONGEST_PAUSE)


def _encoded(paths: Sequence[str], encoder: Encoder) -> Iterator[Messages]:
    for path in paths:
        for rows in read_rows(path, encoder.columns.known, asked=encoder.columns.asked):
            try:
                yield encoder.encode(rows)
            except InputError as error:
                raise InputError(f"{name_of(path)}: {error}") from None


def _send(part: Messages, writer: Writer, pacer: Pacer) -> list[Reject]:
    """Returns the rows that the topic refuses as too large.

    A broker refuses a batch as a whole, so a large message goes alone and waits for the answer.
    """
    records, refused = part.records, []
    large = [index for index, (_, value) in enumerate(records) if len(value or b"") > BATCH_BYTES]
    for stretch in pacer.stretches(part.times):
        start = stretch.start
        for index in large[bisect_left(large, start) : bisect_left(large, stretch.stop)]:
            writer.send(records[start:index])
            if not writer.send_alone(records[index]):
                size = len(records[index][1] or b"")
                reason = (
                    f"as a message of {size:,} bytes, it is too large for topic {writer.topic}: "
                    "raise the topic's max.message.bytes"
                )
                refused.append(Reject(index, part.place(index), "too_large", reason))
            start = index + 1
        writer.send(records[start : stretch.stop])
    return refused


def _ensure_topic(connection: Connection, options: ProduceOptions, patience: float) -> None:
    admin, deadline = Admin(connection), time.monotonic() + patience
    while True:
        try:
            return admin.ensure(options.topic, partitions=options.partitions)
        except UnavailableError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)


def _report(summary: RejectSummary) -> None:
    rows = summary.accepted + summary.rejected
    counts = f"{summary.rejected:,} of {rows:,} rows were not sent ({summary.by_cause})"
    if summary.mostly_rejected:
        raise InputError("\n".join([f"most rows cannot be used: {counts}", *summary.advice]))
    if summary.rejected:
        log.warning("%s", counts)
    if summary.skipped:
        log.info("Skipped by --where: %s", f"{summary.skipped:,}")
