"""Questions about topics, and their creation.

On a cluster of several brokers an answer can be partial, and librdkafka has two ways to show it.
It fails a request for offsets as a whole if one partition in it has no leader. And if a leader does
not answer in time, it reports success, with the offset -1001 for that leader's partitions.
"""

import logging
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from streamseg_connectors.kafka.connection import Connection, MissingTopicError

log = logging.getLogger(__name__)

_TIMEOUT = 5.0
"""Seconds for one request: long for a busy broker, and short beside a probe's patience."""
_NONE_SO_LATE = -1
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
    partitions: list[Partition]
    first: Offsets
    """This and ``end`` lack the partitions that are offline."""
    end: Offsets
    """Just past the last message, or at the first one of a transaction that is still open."""

    @property
    def offline(self) -> list[Partition]:
        """The partitions that have no leader, or whose leader did not answer."""
        return [partition for partition in self.partitions if partition not in self.end]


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
            led = [p for p in partitions if found.partitions[p.number].leader in cluster.brokers]
            topic_id = self._id(name) if _has_controller(cluster) else None
            specs = OffsetSpec.earliest(), OffsetSpec.latest()  # type: ignore[no-untyped-call]
            first, end = map(_answers, [self._ask(dict.fromkeys(led, spec)) for spec in specs])
        online = [p for p in led if min(first.get(p, -1), end.get(p, -1)) >= 0]
        first, end = ({p: offsets[p] for p in online} for offsets in (first, end))
        return Topic(name, topic_id, partitions, first, end)

    def offsets_at(self, topic: Topic, milliseconds: Mapping[Partition, int]) -> Offsets:
        """Each partition's first message at or after its time, or else its end.

        A partition that is offline is left out.
        """
        specs = {
            partition: OffsetSpec.for_timestamp(max(time, 0))
            for partition, time in milliseconds.items()
            if partition in topic.end
        }
        with self._asking(topic.name):
            found = _answers(self._ask(specs))
        return {part: topic.end[part] if at == _NONE_SO_LATE else at for part, at in found.items()}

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

    def _ask(self, specs: Mapping[Partition, OffsetSpec]) -> dict[TopicPartition, Future[Any]]:
        if not specs:
            return {}
        return self._client.list_offsets(
            {TopicPartition(*partition): spec for partition, spec in specs.items()},
            isolation_level=IsolationLevel.READ_COMMITTED,
            request_timeout=_TIMEOUT,
        )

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


def _answers(asked: Mapping[TopicPartition, Future[Any]]) -> dict[Partition, int]:
    """The offsets that a leader did give. A refusal is raised, since waiting will not cure it."""
    offsets = {}
    for part, answer in asked.items():
        try:
            if (offset := answer.result().offset) >= _NONE_SO_LATE:
                offsets[Partition(part.topic, part.partition)] = offset
        except KafkaException as error:
            if error.args[0].code() in _REFUSALS:
                raise
    return offsets


def _has_controller(cluster: ClusterMetadata) -> bool:
    """librdkafka's built-in cluster has none, and creates a topic when a producer asks for it."""
    return cluster.controller_id in cluster.brokers
