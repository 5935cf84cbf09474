"""The consumer loop, for a single worker and for a cluster's member alike."""

import time
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from streamseg.errors import InputError, StreamsegError
from streamseg.service.background import Background
from streamseg.service.context import Context, StoppedError
from streamseg.service.decoding import Decoder
from streamseg.service.feed import Feed
from streamseg.service.health import Health
from streamseg.service.host import Host
from streamseg.service.intake import Intake
from streamseg.service.process import short_pauses
from streamseg.service.watch import Watch
from streamseg.settings import Settings
from streamseg_connectors.kafka.admin import MissingTopicError, Partition
from streamseg_connectors.kafka.reader import LINGER, Reader, Run


class Worker:
    """Polls one batch while a second thread parses and counts the one before.

    All else happens in between, when neither is under way, so engines need no further locking.
    """

    def __init__(self, host: Host, settings: Settings, context: Context) -> None:
        self._host, self._context = host, context
        self._reader = Reader(context.connection, context.options.group)
        self._feed = Feed(self._reader, host, context)
        self._watch = Watch(context)
        decoder = Decoder(settings, context)
        self._health = Health(self._feed, self._watch, decoder, context)
        self._intake = Intake(host, decoder, context)
        self.status = self._health.status

    def run(self) -> None:
        """Consume until ``context.stop`` is set or, with ``--until-end``, the host has finished."""
        at_end = False
        with short_pauses(), self._reader, self._watch:
            with suppress(StoppedError):
                at_end = self._consume()
            self._host.close(at_end=at_end)
        self._intake.report()

    def _consume(self) -> bool:
        counter = Background("ingest")
        counting: Future[None] | None = None
        while True:
            runs = self._poll()
            if counting:
                counting.result()
            if self._context.stop.is_set():
                return False
            for partition in self._between_batches():
                runs.pop(partition, None)
            if self._context.options.until_end and self._has_finished():
                return True
            work = [(self._feed.shards[part], part, run) for part, run in runs.items()]
            counting = counter.submit(partial(self._intake.take, work)) if work else None

    def _poll(self) -> dict[Partition, Run]:
        if self._context.outbox.is_full():
            time.sleep(LINGER)
            return {}
        return self._feed.poll()

    def _between_batches(self) -> set[Partition]:
        """Returns the partitions that changed hands or moved since they were polled."""
        self._watch.check()
        self._context.outbox.check()
        topics = self._watch.topics
        self._host.tick(topics)
        dropped = self._feed.follow(topics)
        for shard in set(self._feed.shards.values()):
            shard.tick()
        self._health.turn(self._intake.accepted)
        return dropped

    def _has_finished(self) -> bool:
        if self._feed.is_at_end() and self._host.finished(self._feed.ends()):
            return True
        if isinstance(self._watch.trouble, MissingTopicError):
            raise InputError(str(self._watch.trouble))
        if stall := self._health.stall():
            raise StreamsegError(f"{stall}. Gave up after --kafka-timeout")
        return False
