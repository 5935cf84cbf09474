"""A loop that only takes messages from Kafka: `python -m ... BROKER TOPIC EVENTS`.

Prints its events a second, from the first message on.
"""

import sys
import time
import uuid

from confluent_kafka import Consumer


def main(broker: str, topic: str, events: str) -> None:
    consumer = Consumer(
        {
            "bootstrap.servers": broker,
            "group.id": uuid.uuid4().hex,
            "auto.offset.reset": "earliest",
            "enable.auto.commit": False,
            # By default, fetching pauses for a second whenever the local queue has filled up.
            "fetch.queue.backoff.ms": 10,
        }
    )
    consumer.subscribe([topic])
    while not consumer.consume(1, 1.0):
        pass
    left, started = int(events) - 1, time.perf_counter()
    while left:
        left -= len(consumer.consume(min(left, 10_000), 1.0))
    print(int(events) / (time.perf_counter() - started))
    consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
