"""The peak memory of `streamseg run --until-end` on backlogs of large messages.

    python -m benchmarks.backlog

The first row has small messages, and shows what the process takes in any case.
"""

import json
import os
import tempfile
from pathlib import Path

from confluent_kafka import Producer

from tests.support.broker import Broker, any_broker
from tests.support.service import Service

BACKLOGS = [(10_000, 100, "none"), (10_000, 100_000, "none"), (30_000, 100_000, "zstd")]
"""Messages, the bytes of padding in each, and the compression."""


def _fill(broker: Broker, topic: str, messages: int, size: int, compression: str) -> None:
    producer = Producer(broker.config(compression_type=compression, linger_ms=50))
    for number in range(messages):
        event = {"user": number % 500, "item": number % 97, "label": number % 7 > 2}
        while len(producer) > 500:
            producer.poll(0.01)
        producer.produce(topic, json.dumps(event | {"note": "x" * size}), str(event["user"]))
    producer.flush()


def _peak_megabytes(broker: Broker, topic: str, messages: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--kafka", broker.address, "--topic", topic, "--state", Path(folder, "state")]
        service = Service([*flags, "--segments", 2, "--until-end"], Path(folder, "run.log"))
        *_, usage = os.wait4(service.process.pid, 0)
        assert f"Stopped after {messages:,} events" in service.log, service.log
    return usage.ru_maxrss * 1024 / 1e6


def main() -> None:
    print("| Backlog | Compression | Peak memory |\n|---|---|---|")
    with any_broker() as broker:
        for number, (messages, size, compression) in enumerate(BACKLOGS):
            topic = broker.topic(partitions=4)
            _fill(broker, topic, messages, size, compression)
            if not number:
                _peak_megabytes(broker, topic, messages)  # compiling kernels takes memory too
            peak = _peak_megabytes(broker, topic, messages)
            print(f"| {messages:,} messages of {size:,} bytes | {compression} | {peak:.0f} MB |")
            broker.delete(topic)


if __name__ == "__main__":
    main()
