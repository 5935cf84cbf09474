"""A shop with planted tastes, sent through librdkafka's built-in cluster and the real service."""

import logging
import tempfile
import threading
from itertools import cycle, islice
from typing import Literal

import orjson

from streamseg.engine.engine import Engine
from streamseg.service.http.options import HttpOptions
from streamseg.service.options import RunOptions
from streamseg.service.single import run_single
from streamseg.settings import Settings
from streamseg.simulation import simulate_tastes
from streamseg.views.terminal import segment_blocks, show
from streamseg_connectors.kafka.admin import Admin
from streamseg_connectors.kafka.mock import builtin_cluster
from streamseg_connectors.kafka.writer import Record, Writer

log = logging.getLogger(__name__)

_TOPIC = "shop"
_HISTORY = 100_000
"""Events sent at once. Compressed, they fit in what the built-in cluster retains."""
_LIVE_RATE = 500
"""Events a second: enough to see the dashboard move, at little cost to a laptop."""


def run_demo(http: HttpOptions | None, stop: threading.Event) -> None:
    """Show the segments of the shop's history. With ``http``, go on until stopped."""
    events = simulate_tastes(users=6_000, segments=4, events=24).log.to_pylist()
    records: list[Record] = [(event["user"], orjson.dumps(event)) for event in events]
    with builtin_cluster() as address, tempfile.TemporaryDirectory(prefix="streamseg-") as state:
        live = RunOptions(kafka=address, topic=[_TOPIC], state=state)
        connection = live.connection()
        Admin(connection).ensure(_TOPIC)
        writer = Writer(connection, _TOPIC)
        log.info(
            "Sending %s events of a shop with four planted tastes to a built-in Kafka.",
            f"{_HISTORY:,}",
        )
        writer.send(records[:_HISTORY])
        writer.flush()
        # With one snapshot, at the end, the segments do not depend on the machine's speed.
        to_end = live.model_copy(update={"until_end": True})
        engine = run_single(to_end, None, _settings(None), stop)
        if stop.is_set():
            return
        _show(engine, events[0]["user"])
        if http:
            log.info("The shop stays open until Ctrl-C, with its dashboard at the address below.")
            shoppers = threading.Thread(target=_keep_sending, args=(writer, records, stop))
            shoppers.start()
            try:
                run_single(live, http, _settings("auto"), stop)
            finally:
                stop.set()
                shoppers.join()


def _settings(snapshot_every: Literal["auto"] | None) -> Settings:
    return Settings(by="choices", segments=4, snapshot_every=snapshot_every)


def _show(engine: Engine, user: str) -> None:
    show(segment_blocks(engine.statistics()))
    lookup = orjson.dumps(engine.lookup(user), option=orjson.OPT_INDENT_2).decode()
    print(f"\nA lookup, as GET /v1/users/{user} answers it:\n{lookup}", flush=True)


def _keep_sending(writer: Writer, records: list[Record], stop: threading.Event) -> None:
    endless = islice(cycle(records), _HISTORY, None)
    while not stop.wait(0.1):
        writer.send(islice(endless, _LIVE_RATE // 10))
    writer.flush()
