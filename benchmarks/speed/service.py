"""`streamseg run` on real Kafka, and its lookups."""

import gc
import json
import math
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from confluent_kafka import Producer

from benchmarks.speed.client import Client, requests_a_second
from benchmarks.speed.measuring import ROOT, Row, rate
from benchmarks.speed.workloads import compact_json, marketplace
from streamseg import Segmenter
from tests.support.broker import any_broker
from tests.support.service import Service

QUIX_PYTHON = ROOT / ".venv-quix" / "bin" / "python"
QUIX_SHARE = 0.05
"""Quix Streams gets the start of the stream, where the state is smallest."""
EVENTS = "streamseg_events_total"
LOAD = 50_000
LOADED_SECONDS = 60


def kafka(scale: float) -> Iterator[Row]:
    workload = marketplace(scale)
    events = len(workload.log)
    with any_broker() as broker, tempfile.TemporaryDirectory() as folder:
        topic = broker.topic(partitions=4)
        _produce(broker.address, topic, _encoded(workload.log))
        bare = _peer(sys.executable, "bare_consumer", broker.address, topic, events)
        flags = [*workload.flags, "--checkpoint-every=5s"]  # as often as Quix Streams commits
        with _running(broker.address, topic, Path(folder), flags) as service:
            first = service.until(lambda: service.metric(EVENTS))
            started = time.perf_counter()
            while service.metric(EVENTS) < events:
                time.sleep(0.25)
            ours = (events - first) / (time.perf_counter() - started)
        measure = "Kafka to assigned segment, with snapshots and checkpoints"
        yield Row(measure, rate(ours), f"a bare consume loop, {rate(bare)}", ours / bare)
        if not QUIX_PYTHON.exists():  # `make benchmark` installs it
            return
        quix = _peer(QUIX_PYTHON, "quix", broker.address, topic, int(events * QUIX_SHARE), folder)
        yield Row("The same", rate(ours), f"Quix Streams, {rate(quix)}", ours / quix)


def lookups(scale: float) -> Iterator[Row]:
    workload = marketplace(scale)
    paths = [f"/v1/users/{user}" for user in workload.log["user"][:100_000].to_pylist()]
    with tempfile.TemporaryDirectory() as name:
        model, folder = Segmenter(**workload.settings), Path(name)
        model.learn_many(workload.log)
        model.snapshot()
        model.save(folder / "state")
        del model
        yield _lookup_rate(folder / "state", paths)
        with any_broker() as broker:
            topic = broker.topic(partitions=4)
            with _running(broker.address, topic, folder, ["--snapshot-every=20s"]) as service:
                yield from _under_load(service, broker.address, topic, workload.log, paths)


def cold(scale: float) -> Iterator[Row]:
    """A restart with no compiled kernels, until it has counted events and taken a snapshot."""
    workload = marketplace(scale / 10)
    paths = [f"/v1/users/{user}" for user in workload.log["user"][:200].to_pylist()]
    with any_broker() as broker, tempfile.TemporaryDirectory() as name:
        model, folder = Segmenter(**workload.settings), Path(name)
        model.learn_many(workload.log)
        model.save(folder / "state")
        _produce(broker.address, topic := broker.topic(), _encoded(workload.log[:1000]))
        started, empty = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": f"{name}/kernels"}
        with _running(broker.address, topic, folder, ["--snapshot-every=1s"], env=empty) as service:
            url, latencies = service.url, []
            listening = time.perf_counter() - started
            while not re.search(r"Model \d+, with", service.log):
                latencies += _latencies(url, paths, 1)
            compiled = time.perf_counter() - started
    beside = f"all kernels compiled, {compiled:.0f} s"
    yield Row("With no cache of kernels, until lookups are answered", f"{listening:.1f} s", beside)
    yield Row("The slowest lookup meanwhile", f"{max(latencies):.0f} ms")


def _lookup_rate(state: Path, paths: list[str]) -> Row:
    command = [sys.executable, "-m", "benchmarks.speed.empty_route", state]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as app:
        url = app.stdout.readline().strip()
        rounds = [[requests_a_second(url, p, 2) for p in (paths, ["/empty"])] for _ in range(5)]
    ours, empty = np.median(rounds, axis=0)
    return Row("HTTP lookups", rate(ours), f"an empty route, {rate(empty)}", ours / empty)


def _under_load(
    service: Service, address: str, topic: str, log: pa.Table, paths: list[str]
) -> Iterator[Row]:
    # A process loads its kernels at its first event and its first snapshot.
    _produce(address, topic, _encoded(log[:1000]))
    service.said(r"Model \d+, with")
    _latencies(service.url, paths, 3)
    idle = np.percentile(_latencies(service.url, paths, 15), 99)
    # Known users on known items, but in new pairs.
    count = min(LOAD * LOADED_SECONDS, len(log))
    stream = log[:count].set_column(1, "item", log["item"][len(log) - count :])
    messages = list(_encoded(stream))  # beforehand, to leave the cores to the service
    gc.freeze()  # or a collection in this process would pass for a slow answer
    producer = multiprocessing.Process(target=_produce, args=(address, topic, messages, LOAD))
    producer.start()
    with ThreadPoolExecutor() as pool:
        delays = pool.submit(_delays, service.url, address, topic, count / LOAD)
        loaded = np.percentile(_latencies(service.url, paths, count / LOAD), 99)
    producer.join()
    measure = f"Lookup p99 under {LOAD:,} events/s, through snapshots and checkpoints"
    yield Row(measure, f"{loaded:.2f} ms", f"idle, {idle:.2f} ms", loaded / idle)
    p50, p99 = np.percentile(delays.result(), [50, 99])
    yield Row("Produce to lookup, under that load", f"p50 {p50:.0f} ms, p99 {p99:.0f} ms")


def _latencies(url: str, paths: list[str], seconds: float) -> list[float]:
    """Milliseconds for 200 lookups a second. A held-up one counts from when it was due."""
    latencies, started, answered = [], time.perf_counter(), 0.0
    with closing(Client(url)) as client:
        for number, path in enumerate(islice(paths, int(200 * seconds))):
            due = started + number / 200
            if due > answered:
                time.sleep(max(due - time.perf_counter(), 0))
                due = time.perf_counter()
            assert client.get(path) == 200
            answered = time.perf_counter()
            latencies.append(1e3 * (answered - due))
    return latencies


def _delays(url: str, address: str, topic: str, seconds: float) -> list[float]:
    """Milliseconds from producing a new user's event until a lookup finds them."""
    delays, end = [], time.perf_counter() + seconds
    producer = Producer({"bootstrap.servers": address, "linger.ms": 0})
    producer.list_topics(topic)
    with closing(Client(url)) as client:
        while (sent := time.perf_counter()) < end:
            user = f"marker-{len(delays)}"
            producer.produce(topic, json.dumps({"user": user, "item": "x", "label": "buy"}), user)
            while client.get(f"/v1/users/{user}") != 200 and time.perf_counter() < end + 60:
                time.sleep(0.005)
            delays.append(1e3 * (time.perf_counter() - sent))
            time.sleep(0.2)
    producer.flush()
    return delays


@contextmanager
def _running(
    address: str, topic: str, folder: Path, flags: list[str], **options: object
) -> Iterator[Service]:
    arguments = ["--kafka", address, "--topic", topic, "--state", folder / "state", *flags]
    service = Service(arguments, folder / "service.log", **options)
    try:
        yield service
    finally:
        service.kill()


def _encoded(log: pa.Table) -> Iterator[list[tuple[bytes, str]]]:
    for batch in log.to_batches(max_chunksize=1000):
        yield [(compact_json(event).encode(), event["user"]) for event in batch.to_pylist()]


def _produce(
    address: str, topic: str, batches: Iterable[list[tuple[bytes, str]]], pace: float = math.inf
) -> None:
    # Few, large requests: the broker and this producer share the cores with what is measured.
    producer = Producer({"bootstrap.servers": address, "linger.ms": 50})
    started, sent = time.perf_counter(), 0
    for batch in batches:
        while len(producer) > 50_000:
            producer.poll(0.01)
        for value, key in batch:
            producer.produce(topic, value, key)
        producer.poll(0)
        sent += len(batch)
        time.sleep(max(started + sent / pace - time.perf_counter(), 0))
    producer.flush()


def _peer(python: object, name: str, *arguments: object) -> float:
    command = map(str, [python, "-m", f"benchmarks.speed.peers.{name}", *arguments])
    return float(subprocess.check_output(list(command), cwd=ROOT).split()[-1])
