"""A cluster of real worker processes, a local S3 server, and what a cluster's state must hold."""

import os
import signal
import subprocess
import sys
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa
from scipy.optimize import linear_sum_assignment

from streamseg.cluster.saved import open_saved
from streamseg.engine.engine import Engine
from streamseg.events.batch import Batch
from streamseg.events.validator import Validator
from streamseg.settings import Settings
from streamseg.simulation import simulate, simulate_tastes
from streamseg_connectors.frames import frame_rows
from tests.support.broker import free_port, wait_for
from tests.support.service import Service
from tests.support.streams import assert_same_cells, cells, event_counts, segments

HTTP = httpx.Client(trust_env=False, timeout=60)

# With these, an explicit endpoint and a region, the AWS client has no other host to ask.
S3_ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}

AT_STEP = """
import os, pathlib, pkgutil, signal
owner, name = "{target}".rsplit(".", 1)
owner = pkgutil.resolve_name(owner)
step, trigger = getattr(owner, name), pathlib.Path({trigger!r})

def interrupted(*arguments, **options):
    if {when} and trigger.exists():
        trigger.rename(trigger.with_name(f"hit-{{os.getpid()}}"))
        os.kill(os.getpid(), signal.{signal})
    return step(*arguments, **options)

setattr(owner, name, interrupted)
"""


def planted(users=300):
    """Events of three clear segments."""
    return simulate(users=users, segments=3, categories=12).log.to_pylist()


def tastes(users=300, labels=()):
    """Events of three segments that choose different items."""
    simulated = simulate_tastes(
        users=users, segments=3, items=150, events=30, focus=0.8, labels=labels
    )
    return simulated.log.to_pylist()


def with_probabilities(events):
    """With what somebody's own model expected of each, and the settings that say so."""
    chances = np.random.default_rng(0).uniform(0.3, 0.7, len(events)).tolist()
    settings = {"pool": "given", "probability_col": "p", "labels": "dislike,like"}
    return [event | {"p": p} for event, p in zip(events, chances, strict=True)], settings


def batch_of(events):
    def column(name):
        return pa.array([event[name] for event in events], pa.string())

    times = np.array([event["time"] for event in events], np.int64) * 1_000_000
    categories = pa.array([[event["category"]] for event in events], pa.list_(pa.string()))
    return Batch(column("user"), column("item"), column("label"), times, categories)


def one_engine(events, settings):
    """What a single worker makes of the events."""
    engine = Engine(settings if isinstance(settings, Settings) else Settings.parse(settings))
    rows = frame_rows(pa.Table.from_pylist(events), "row {}".format)
    engine.ingest(Validator(engine.settings).check(rows).batch)
    engine.snapshot()
    return engine


def agreement(found, expected):
    """The share of users in the same segment, up to the segments' names."""
    pairs = np.array([(found[user], segment) for user, segment in expected.items()])
    table = np.zeros(pairs.max(axis=0) + 1)
    np.add.at(table, tuple(pairs.T), 1)
    return table[linear_sum_assignment(-table)].sum() / len(pairs)


def assert_like_one_worker(state, events):
    saved = open_saved(str(state))
    single = one_engine(events, saved.settings)
    assert saved.statistics().events == len(events)
    assert event_counts(saved) == event_counts(single)
    assert_same_cells(cells(saved), cells(single))
    assert agreement(segments(saved), segments(single)) >= 0.98


class Cluster:
    """Workers on one topic, group and state."""

    def __init__(self, broker, folder, partitions=4):
        self.broker, self.folder = broker, Path(folder)
        self.partitions = partitions
        self.topic = broker.topic(partitions)
        self.state = self.folder / "state"
        self.flags = ["--segments", 3, "--repeats", "all"]
        self.haste = ["--checkpoint-every", "500ms", "--kafka-option", "session.timeout.ms=3000"]
        self.haste += ["--kafka-option", "heartbeat.interval.ms=300"]
        self.workers = []

    def start(self, *flags, **options):
        arguments = ["--cluster", "--kafka", self.broker.address, "--topic", self.topic]
        arguments += ["--group", self.topic, "--state", self.state]
        arguments += [*self.haste, *self.flags, *flags]
        log = self.folder / f"worker-{len(self.workers)}.log"
        self.workers.append(Service(arguments, log, **options))
        return self.workers[-1]

    def finish(self, *flags, workers=1):
        """Run to the topic's end."""
        return [w.exits() for w in [self.start("--until-end", *flags) for _ in range(workers)]]

    def at_step(self, target, signal_name, when="True"):
        """A patch: once `arm` is called, the first worker to reach `target` signals itself."""
        trigger = str(self.folder / "armed")
        return AT_STEP.format(target=target, signal=signal_name, trigger=trigger, when=when)

    def arm(self):
        (self.folder / "armed").touch()

    def victim(self):
        """The worker that reached the step."""
        (hit,) = self.until(lambda: list(self.folder.glob("hit-*")), "a worker to reach the step")
        return next(w for w in self.workers if hit.name == f"hit-{w.process.pid}")

    def until(self, condition, what="the condition"):
        try:
            return wait_for(condition, what, timeout=120)
        except TimeoutError as error:
            logs = "\n\n".join(worker.log for worker in self.workers)
            raise AssertionError(f"{error}:\n{logs}") from None

    def spread(self, *workers):
        """Wait until these workers hold all shards, each at least one."""

        def is_spread():
            held = [shards_of(worker) for worker in workers]
            return all(held) and sorted(n for h in held for n in h) == list(range(self.partitions))

        self.until(is_spread, "the shards to be spread")

    def settle(self, worker, events, above=0):
        """Wait until the cluster has counted so many events, and has a model above that version."""

        def settled():
            body = worker.get("/v1/segments").json()
            return body.get("events") == events and body["model"] > above and body

        return self.until(settled, f"{events} events and a model above {above}")

    def close(self):
        for worker in self.workers:
            worker.kill()


def shards_of(worker):
    """The partitions that a worker is reading."""
    lines = worker.get("/metrics").text.splitlines()
    lags = [line for line in lines if line.startswith("streamseg_lag{")]
    return {int(line.partition('partition="')[2].partition('"')[0]) for line in lags}


def resume(worker):
    worker.process.send_signal(signal.SIGCONT)


@contextmanager
def s3_server():
    """moto's server on loopback. Yields a function that gives the address of a new, empty state."""
    endpoint = f"127.0.0.1:{free_port()}"
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", endpoint.split(":")[1]]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    server = subprocess.Popen(command, env=os.environ | S3_ENVIRONMENT, **quiet)

    def has_bucket():
        with suppress(httpx.TransportError):
            return HTTP.put(f"http://{endpoint}/states").is_success

    try:
        wait_for(has_bucket, "the S3 server")
        query = f"endpoint_override={endpoint}&scheme=http&region=us-east-1"
        yield lambda: f"s3://states/{uuid.uuid4().hex}?{query}"
    finally:
        server.kill()
        server.wait()
