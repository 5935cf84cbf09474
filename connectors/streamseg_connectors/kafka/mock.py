"""librdkafka's built-in cluster: Kafka's protocol on loopback, with a few MB a partition."""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import Producer


@contextmanager
def builtin_cluster() -> Iterator[str]:
    """The address of a cluster that lives as long as the client that asked for it."""
    owner = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    (broker,) = owner.list_topics(timeout=30).brokers.values()
    yield f"{broker.host}:{broker.port}"
