"""Quix Streams with its state store: `python -m ... BROKER TOPIC EVENTS STATE_DIR`.

Prints its events a second, from the first message on. Users' records live in the store, keyed as
the topic is. The pool belongs to no key, so it stays in memory, which flatters this peer.
"""

import sys
import time
import uuid

from quixstreams import Application, State

from benchmarks.speed.peers.accumulate import Accumulator


def main(broker: str, topic: str, events: str, folder: str) -> None:
    app = Application(
        broker,
        consumer_group=uuid.uuid4().hex,
        auto_offset_reset="earliest",
        state_dir=folder,
        loglevel="WARNING",
    )
    accumulator, started = Accumulator("item", 3), []

    def learn(event: dict, state: State) -> None:
        if not started:
            started.append(time.perf_counter())
        user = state.get("user") or accumulator.new_user()
        accumulator.learn(user, event)
        state.set("user", user)

    app.dataframe(app.topic(topic)).update(learn, stateful=True)
    app.run(count=int(events), collect=False)
    print(int(events) / (time.perf_counter() - started[0]))


if __name__ == "__main__":
    main(*sys.argv[1:])
