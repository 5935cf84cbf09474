"""The consumer loop, for a single worker and for a cluster's member alike."""

import time
from contextlib import suppress

from streamseg.errors import InputError, StreamsegError
from streamseg.service.consumer.assignment import Assignment
from streamseg.service.consumer.decoder import Decoder
from streamseg.service.consumer.fetcher import Fetcher
from streamseg.service.consumer.host import Host
from streamseg.service.consumer.metadata import MetadataPoller
from streamseg.service.consumer.processor import BatchProcessor
from streamseg.service.context import Context, StoppedError
from streamseg.service.health import Health
from streamseg.service.process import short_pauses
from streamseg.settings import Settings
from streamseg_connectors.kafka.admin import MissingTopicError
from streamseg_connectors.kafka.reader import LINGER


class Worker:
    """The one thread that changes engines. Whatever waits on a network or a disk has its own."""

    def __init__(self, host: Host, settings: Settings, context: Context) -> None:
        self._host, self._context = host, context
        self._watch = MetadataPoller(context)
        self._fetcher = Fetcher(Decoder(settings, context.options), context)
        self._feed = Assignment(self._fetcher, host, context)
        self._intake = BatchProcessor(host, context)
        self._health = Health(self._feed, self._fetcher, self._watch, context)
        self.status = self._health.status

    def run(self) -> None:
        """Consume until ``context.stop`` is set or, with ``--until-end``, the host has finished."""
        at_end = False
        with short_pauses(), self._watch, self._fetcher, suppress(StoppedError):
            while not (at_end or self._context.stop.is_set()):
                self._count_batch()
                self._between_batches()
                at_end = self._context.options.until_end and self._has_finished()
        self._host.close(at_end=at_end)
        self._intake.report()

    def _count_batch(self) -> None:
        if self._context.outbox.is_full():
            time.sleep(LINGER)
        elif parcel := self._fetcher.next():
            self._intake.take(parcel)

    def _between_batches(self) -> None:
        self._watch.check()
        self._context.outbox.check()
        topics = self._watch.topics
        self._host.tick(topics)
        self._feed.follow(topics)
        for shard in self._feed.shards():
            shard.tick()
        self._health.turn(self._intake.accepted)

    def _has_finished(self) -> bool:
        if self._feed.is_at_end() and self._host.finished(self._feed.ends()):
            return True
        if isinstance(self._watch.trouble, MissingTopicError):
            raise InputError(str(self._watch.trouble))
        if stall := self._health.stall():
            raise StreamsegError(f"{stall}. Gave up after --kafka-timeout")
        return False
