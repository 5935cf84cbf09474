"""`streamseg run` as a process, and plain Kafka clients to put beside it."""

import json
import re
import signal
import subprocess
import sys
import textwrap
from contextlib import suppress
from pathlib import Path

import httpx
from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from tests.support.broker import wait_for

_HTTP = httpx.Client(trust_env=False, timeout=60)


class Service:
    """One run. `patch` is Python that the process executes first, to inject a fault."""

    def __init__(self, arguments, log, *, command="run", patch="", **options):
        program = f"{textwrap.dedent(patch)}\nfrom streamseg.cli import main\nmain()"
        start = [sys.executable, "-c", program, command, "--listen", "127.0.0.1:0"]
        self._log = Path(log)
        with self._log.open("wb") as file:
            self.process = subprocess.Popen(
                [*start, *map(str, arguments)], stdout=file, stderr=file, **options
            )

    @property
    def log(self):
        return self._log.read_text()

    @property
    def url(self):
        return self.said(r"Listening on (http://[\d.:]+)")[1]

    def until(self, condition, what="the condition"):
        """Wait for `condition()`, and fail with the log if the process ends first."""

        def check():
            ended = self.process.poll() is not None
            value = condition()
            assert value or not ended, f"ended before {what}:\n{self.log}"
            return value

        try:
            return wait_for(check, what)
        except (TimeoutError, httpx.TransportError) as error:
            raise AssertionError(f"{error}:\n{self.log}") from None

    def said(self, pattern):
        return self.until(lambda: re.search(pattern, self.log), f"{pattern!r} in the log")

    def get(self, path):
        return _HTTP.get(self.url + path)

    def segments(self):
        return self.get("/v1/segments").json()

    def reach(self, events):
        self.until(lambda: self.segments()["events"] >= events, f"{events} events")
        assert self.segments()["events"] == events

    def metric(self, name, **labels):
        """The sum of the samples with that name and those labels."""
        return sum(
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics").text)
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def exits(self, status=0):
        """Wait for the end, and return the log."""
        assert self.process.wait(300) == status, self.log
        return self.log

    def stop(self, status=0):
        self.process.send_signal(signal.SIGTERM)
        return self.exits(status)

    def kill(self):
        self.process.kill()
        self.process.wait()


def send(broker, topic, messages, **more):
    """Send events, keyed by their user, or (key, value) pairs as they are."""
    failures = []
    config = {"max_in_flight": 1, "message_max_bytes": 8 << 20}
    producer = Producer(broker.config(partitioner="murmur2_random", **config))
    for message in messages:
        key, value = (
            (message["user"], json.dumps(message)) if isinstance(message, dict) else message
        )
        producer.produce(topic, value, key, on_delivery=lambda e, _: failures.append(e), **more)
    assert producer.flush(120) == 0
    assert not any(failures), next(filter(None, failures))


def read(broker, topic):
    """Every message that is in the topic now."""
    consumer = Consumer(broker.config(group_id="reader", enable_auto_commit=False))
    found = consumer.list_topics(topic, timeout=60).topics[topic]
    ends = {}
    for number in found.partitions:
        first, end = consumer.get_watermark_offsets(TopicPartition(topic, number), timeout=60)
        if first < end:
            ends[number] = end
            consumer.incremental_assign([TopicPartition(topic, number, first)])
    messages = []

    def drained():
        while ends and (batch := consumer.consume(10_000, 0.1)):
            for message in filter(lambda message: not message.error(), batch):
                messages.append(message)
                if message.offset() + 1 == ends.get(message.partition()):
                    del ends[message.partition()]
        return not ends

    wait_for(drained, f"the end of {topic}")
    consumer.close()
    return messages


def last_segments(broker, topic):
    """What compaction would leave of an output topic: {user: segment}."""
    last = {message.key().decode(): message.value() for message in read(broker, topic)}
    return {user: json.loads(value)["segment"] for user, value in last.items() if value}


def committed(broker, group, topic):
    """The sum of the group's offsets in the topic."""
    partitions = [TopicPartition(topic, number) for number in range(len(broker.replicas(topic)))]
    consumer = Consumer(broker.config(group_id=group, enable_auto_commit=False))

    def ask():
        with suppress(KafkaException):  # the group's coordinator is changing
            return consumer.committed(partitions, timeout=10)

    offsets = [partition.offset for partition in wait_for(ask, "the group's offsets")]
    consumer.close()
    return sum(max(offset, 0) for offset in offsets)
