"""Questions about topics, and their creation."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    AdminClient,
    ClusterMetadata,
    ConfigResource,
    NewTopic,
    OffsetSpec,
)

from streamseg_connectors.errors import ConnectorError, UnusableInputError
from streamseg_connectors.kafka.connection import Connection, UnavailableError

log = logging.getLogger(__name__)

_TIMEOUT = 5.0
_REFUSALS = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.POLICY_VIOLATION,
    KafkaError.INVALID_PARTITIONS,
    KafkaError.TOPIC_EXCEPTION,
}


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


Offsets = Mapping[Partition, int]
"""For each partition, the offset of the next message to read."""


@dataclass(frozen=True)
class Topic:
    """A topic at one moment."""

    name: str
    id: str | None
    """Changes when the topic is recreated. None where the broker has no topic ids."""
    first: Offsets
    end: Offsets
    """Just past the last message, or at the first one of a transaction that is still open."""


class MissingTopicError(UnavailableError):
    """The cluster answers, but has no such topic."""


def topic_partitions(offsets: Offsets) -> list[TopicPartition]:
    return [TopicPartition(*partition, offset) for partition, offset in offsets.items()]


class Admin:
    """Every call ends within seconds, with an answer or an ``UnavailableError``. Thread-safe."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._client = connection.open(AdminClient, fixed={"allow.auto.create.topics": False})

    def describe(self, name: str) -> Topic:
        with self._asking(name):
            cluster = self._client.list_topics(name, timeout=_TIMEOUT)
            found = cluster.topics[name]
            if found.error:
                raise KafkaException(found.error)
            partitions = [Partition(name, number) for number in sorted(found.partitions)]
            first = self._offsets(partitions, OffsetSpec.earliest())  # type: ignore[no-untyped-call]
            end = self._offsets(partitions, OffsetSpec.latest())  # type: ignore[no-untyped-call]
            return Topic(name, self._id(name) if _has_controller(cluster) else None, first, end)

    def offsets_at(self, topic: Topic, milliseconds: int) -> Offsets:
        """Each partition's first message at or after a time, or else its end."""
        with self._asking(topic.name):
            found = self._offsets(topic.end, OffsetSpec.for_timestamp(max(milliseconds, 0)))
        return {part: topic.end[part] if offset < 0 else offset for part, offset in found.items()}

    def ensure(self, name: str, *, partitions: int | None = None, compacted: bool = False) -> None:
        """Create a topic unless it exists, by default with the broker's number of partitions."""
        with self._asking(name):
            cluster = self._client.list_topics(name, timeout=_TIMEOUT)
            error = cluster.topics[name].error
            if not _has_controller(cluster):
                self._connection.open(Producer).list_topics(name, timeout=_TIMEOUT)
            elif error and error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                self._create(name, partitions, {"cleanup.policy": "compact"} if compacted else {})
            elif error:
                raise KafkaException(error)
            elif compacted:
                self._expect_compaction(name)

    def _offsets(self, partitions: Iterable[Partition], which: OffsetSpec) -> Offsets:
        answers = self._client.list_offsets(
            {TopicPartition(*partition): which for partition in partitions},
            isolation_level=IsolationLevel.READ_COMMITTED,
            request_timeout=_TIMEOUT,
        )
        return {
            Partition(asked.topic, asked.partition): answer.result().offset
            for asked, answer in answers.items()
        }

    def _id(self, name: str) -> str | None:
        answers = self._client.describe_topics(TopicCollection([name]), request_timeout=_TIMEOUT)
        uuid = answers[name].result().topic_id
        known = uuid.get_most_significant_bits() or uuid.get_least_significant_bits()
        return str(uuid) if known else None

    def _create(self, name: str, partitions: int | None, config: dict[str, str]) -> None:
        request = NewTopic(name, partitions or -1, config=config)
        try:
            self._client.create_topics([request], request_timeout=_TIMEOUT)[name].result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise
        else:
            log.info("Created topic %s.", name)

    def _expect_compaction(self, name: str) -> None:
        resource = ConfigResource("topic", name)
        answer = self._client.describe_configs([resource], request_timeout=_TIMEOUT)[resource]
        # Reading a topic's settings takes a permission that writing to it does not.
        if not answer.exception() and answer.result()["cleanup.policy"].value != "compact":
            log.warning("Topic %s loses old messages: set its cleanup.policy to compact.", name)

    @contextmanager
    def _asking(self, topic: str) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            self._client.poll(0)
            code, reason = error.args[0].code(), self._connection.explain(error)
            if code == KafkaError.UNKNOWN_TOPIC_OR_PART:
                address = self._connection.address
                raise MissingTopicError(f"Kafka at {address} has no topic {topic}") from None
            if code in _REFUSALS:
                kind = UnusableInputError if code == KafkaError.TOPIC_EXCEPTION else ConnectorError
                raise kind(f"topic {topic!r} cannot be used: {reason}") from None
            raise self._connection.unavailable(error) from None
        self._client.poll(0)  # delivers the client's log


def _has_controller(cluster: ClusterMetadata) -> bool:
    """librdkafka's built-in cluster has none, and creates a topic when a producer asks for it."""
    return cluster.controller_id in cluster.brokers
