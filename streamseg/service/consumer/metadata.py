"""Keeps asking Kafka about the input topics: partitions, end offsets, and whether it answers."""

import logging
import threading
import time
from collections.abc import Mapping
from typing import Self

from streamseg.service.background import Background
from streamseg.service.context import Context
from streamseg_connectors.kafka.admin import Topic
from streamseg_connectors.kafka.connection import UnavailableError

log = logging.getLogger(__name__)

EVERY = 1.0


class MetadataPoller:
    """Asks on a thread of its own, since an absent broker takes seconds to time out."""

    def __init__(self, context: Context) -> None:
        self.topics: Mapping[str, Topic] = {}
        """As last seen. A new mapping replaces this one with each answer."""
        self.trouble: UnavailableError | None = None
        self.answered = time.monotonic()
        self._context = context
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        self._watching = Background("watch").submit(self._watch)
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()

    def check(self) -> None:
        """Raise what waiting will not cure, such as a missing permission."""
        if self._watching.done():
            self._watching.result()

    def _watch(self) -> None:
        while not self._closed.is_set():
            try:
                self.topics = self._survey()
            except UnavailableError as error:
                if type(error) is not type(self.trouble) and not self._closed.is_set():
                    log.warning("%s. Waiting for it.", error)
                self.trouble = error
            else:
                if self.trouble:
                    log.info("Kafka answers for every topic again.")
                self.trouble, self.answered = None, time.monotonic()
            self._context.metrics.kafka_up.set(self.trouble is None)
            self._closed.wait(EVERY)

    def _survey(self) -> dict[str, Topic]:
        options, admin = self._context.options, self._context.admin
        topics = {name: admin.describe(name) for name in options.topic}
        if not self.topics:
            if options.output_topic:
                admin.ensure(options.output_topic, compacted=True)
            if options.dead_letter_topic:
                admin.ensure(options.dead_letter_topic)
        return topics
