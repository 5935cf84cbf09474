"""Send events through hundreds of random faults, and compare the result with a plain replay.

    python -m benchmarks.soak [--cluster] [--events 3000000] [--faults 300] [--seed 0]

It starts three real Kafka brokers of its own on loopback. Exit status 1 means a difference.
"""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from streamseg.cluster.saved import open_saved
from streamseg.simulation import simulate
from tests.support.broker import LocalCluster, local_cluster, wait_for
from tests.support.service import Service, committed, last_segments
from tests.support.streams import event_counts, segments

# With `--repeats all`, an event that is read twice counts twice, and so shows.
SETTINGS = ["--repeats", "all", "--segments", "4"]
BROKERS = {"min.insync.replicas": 2, "num.partitions": 3}
PARTITIONS = 4
SECONDS_A_FAULT = 1.0
SESSION = 3.0
"""Seconds of silence after which a cluster's worker loses its shards."""
KILLED_UNTRIED = 0.2
"""The share of kills that do not wait for their worker to get going."""
FAULTS = {
    "worker kills": 3,
    "worker stops": 1,
    "worker pauses": 8,
    "broker kills": 1,
    "cut connections": 10,
    "network outages": 2,
}
"""One round, which is shuffled anew each time. A worker or a broker takes seconds to start."""


def soak(brokers: LocalCluster, events: int, faults: int, *, cluster: bool, seed: int = 0):
    """Whether each promise held, and how many faults there were of each kind."""
    with tempfile.TemporaryDirectory(prefix="streamseg-soak-") as name, ExitStack() as stack:
        folder, log = Path(name), Path(name, "log.parquet")
        span = _write_log(log, events, seed)
        # First, since it also compiles the kernels, which no short-lived run could.
        _finish(_start("replay", log, *SETTINGS, "--state", folder / "replayed"))
        system = System(brokers, folder, events, random.Random(seed), cluster=cluster)
        stack.callback(system.kill_all)
        for worker in system.workers:
            worker.said("Reading")
        flags = ["--kafka", brokers.address, "--topic", system.topic, "--kafka-timeout", "5m"]
        # A little faster than the faults, so that all events are sent while they last.
        producer = _start(
            "produce", log, *flags, "--speed", span / (0.9 * SECONDS_A_FAULT * faults)
        )
        stack.callback(producer.kill)
        system.maltreat(faults)
        # On a slow machine the workers fall behind, so the faults go on, up to four times as many.
        while (saved := system.saved_events()) <= events / 2 and system.faults.total() < 4 * faults:
            system.maltreat(1)
        system.kill_all()
        brokers.start()
        _finish(producer)
        system.start_worker("--until-end").exits(0)
        during = {f"most events were saved during the faults: {saved:,}": saved > events / 2}
        return during | _compare(system, events), system.faults


class System:
    """Workers and brokers, and the ways to hurt them. Faults overlap: most heal on a timer."""

    def __init__(
        self,
        brokers: LocalCluster,
        folder: Path,
        events: int,
        chance: random.Random,
        *,
        cluster: bool,
    ) -> None:
        self.brokers, self.folder, self.faults = brokers, folder, Counter[str]()
        self.topic = brokers.topic(PARTITIONS)
        self.output = f"{self.topic}-segments"
        self._events, self._chance, self._is_cluster = events, chance, cluster
        self._started: list[Service] = []
        self._round: list[str] = []
        self._healing: list[threading.Timer] = []
        self.workers = [self.start_worker() for _ in range(2 if cluster else 1)]

    def start_worker(self, *more: str) -> Service:
        flags = ["--kafka", self.brokers.address, "--topic", self.topic, "--group", self.topic]
        flags += ["--state", self.folder / "state", "--output-topic", self.output, *SETTINGS]
        flags += ["--checkpoint-every", "300ms", "--kafka-timeout", "2m"]
        if self._is_cluster:
            flags += ["--cluster", f"--kafka-option=session.timeout.ms={SESSION * 1000:.0f}"]
            flags += ["--kafka-option=heartbeat.interval.ms=300"]
        self._started.append(Service([*flags, *more], self.folder / f"{len(self._started)}.log"))
        return self._started[-1]

    def maltreat(self, faults: int) -> None:
        due = time.monotonic()
        for _ in range(faults):
            due += self._chance.uniform(0, 2 * SECONDS_A_FAULT)
            if not self._round:
                self._round = list(Counter(FAULTS).elements())
                self._chance.shuffle(self._round)
            for worker in self.workers:
                assert worker.process.poll() is None, f"a worker ended by itself:\n{worker.log}"
            kind = self._round.pop()
            getattr(self, "_" + kind.replace(" ", "_"))()
            self.faults[kind] += 1
            if self.faults.total() % 25 == 0:
                print(
                    f"{self.faults.total()} faults: {self.saved_events():,} events saved",
                    file=sys.stderr,
                )
            time.sleep(max(due - time.monotonic(), SECONDS_A_FAULT / 5))

    def saved_events(self) -> int:
        """As the group has them, which is told after each checkpoint."""
        return committed(self.brokers, self.topic, self.topic)

    def kill_all(self) -> None:
        for timer in self._healing:
            timer.join()
        for worker in self._started:
            worker.kill()

    def _worker_kills(self) -> None:
        worker = self.workers.pop(self._chance.randrange(len(self.workers)))
        if self._chance.random() > KILLED_UNTRIED:
            self._let_work(worker)
        worker.kill()
        self.workers.append(self.start_worker())

    def _worker_stops(self) -> None:
        """By SIGTERM. A cluster rebalances as the worker leaves, and as its successor joins."""
        worker = self.workers.pop(0)
        self._let_work(worker)
        worker.stop()
        self.workers.append(self.start_worker())

    def _worker_pauses(self) -> None:
        """In a cluster, some outlast the session, so that the worker wakes without its shards."""
        process = self._chance.choice(self.workers).process
        is_long = self._is_cluster and self._chance.random() < 0.2
        process.send_signal(signal.SIGSTOP)
        self._later(2 * SESSION if is_long else 1, lambda: process.send_signal(signal.SIGCONT))

    def _broker_kills(self) -> None:
        """One at a time: with two of three down, Kafka itself promises nothing."""
        self.brokers.start()
        wait_for(lambda: self.brokers.is_replicated(self.topic), "the replicas to catch up")
        node = self._any_node()
        node.stop(kill=True)
        node.launch()

    def _cut_connections(self) -> None:
        self._any_node().link.cut()

    def _network_outages(self) -> None:
        outage = ExitStack()
        outage.enter_context(self._any_node().link.down())
        self._later(2, outage.close)

    def _let_work(self, worker: Service) -> None:
        """Wait until the worker has saved some events, however slow the machine is."""

        def has_saved() -> bool:
            return (
                bool(worker.metric("streamseg_events_total"))
                and worker.metric("streamseg_checkpoint_seconds_count") > 1
            )

        worker.until(lambda: has_saved() or time.sleep(0.5) or self.saved_events() == self._events)

    def _any_node(self):
        return self._chance.choice(list(self.brokers.nodes.values()))

    def _later(self, seconds: float, heal: Callable[[], object]) -> None:
        self._healing.append(threading.Timer(self._chance.uniform(0.5, 1) * seconds, heal))
        self._healing[-1].start()


def _write_log(path: Path, events: int, seed: int) -> int:
    """Returns the seconds that its times span."""
    log = simulate(users=events // 48 + 50, seed=seed).log.slice(0, events)
    pyarrow.parquet.write_table(log, path)
    return log["time"][-1].as_py() - log["time"][0].as_py()


def _start(*arguments: object) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "streamseg", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL)


def _finish(process: subprocess.Popen[bytes]) -> None:
    if status := process.wait(600):
        raise RuntimeError(f"streamseg {process.args[3]} ended with status {status}")


def _compare(system: System, events: int) -> dict[str, bool]:
    state = system.folder / "state"
    live, plain = open_saved(str(state)), open_saved(str(system.folder / "replayed"))
    found, expected = _scores(live), _scores(plain)
    same_cells = found.drop_columns("score").equals(expected.drop_columns("score"))
    published = last_segments(system.brokers, system.output)
    return {
        f"{events:,} events were counted": live.statistics().events == events,
        "each user has the replay's events": event_counts(live) == event_counts(plain),
        "each cell has the replay's count": same_cells,
        "each score is the replay's, to 1e-9": same_cells
        and np.allclose(found["score"], expected["score"], rtol=0, atol=1e-9),
        "the output topic agrees with lookups": published == segments(live),
        "the group is at the topic's end": system.saved_events() == events,
        "there are no dead letters": not list(state.glob("dead-letters*")),
    }


def _scores(saved) -> pa.Table:
    table = pa.concat_tables(saved.scores_tables())
    return table.sort_by([("user", "ascending"), ("category", "ascending")])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cluster", action="store_true", help="two workers of a cluster")
    for name, default in {"events": 3_000_000, "faults": 300, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    asked, started = parser.parse_args(), time.monotonic()
    if min(asked.events, asked.faults) < 1:
        parser.error("--events and --faults must be at least 1")
    with local_cluster(properties=BROKERS) as brokers:
        promises, faults = soak(brokers, **vars(asked))
    kinds = ", ".join(f"{count} {kind}" for kind, count in faults.most_common())
    print(f"{faults.total()} faults in {time.monotonic() - started:.0f} s ({kinds}):")
    for promise, held in promises.items():
        print(f"  {'yes' if held else 'NO ':3}  {promise}")
    sys.exit(not all(promises.values()))


if __name__ == "__main__":
    main()
