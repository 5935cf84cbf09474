"""A cluster's rate, memory and takeover time, with real workers on a real broker on loopback.

python -m benchmarks.cluster [--users 400000] [--only snapshots|workers]
"""

import argparse
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from statistics import median

import psutil
import pyarrow.parquet

from benchmarks.speed.measuring import STREAMSEG, rate
from benchmarks.speed.workloads import departments
from tests.support.broker import any_broker
from tests.support.cluster import Cluster, planted, shards_of
from tests.support.service import send

PARTITIONS = 8


class Bench(Cluster):
    """The workload in a topic of its own, and workers with the default settings."""

    def __init__(self, broker, folder: Path, users: int) -> None:
        folder.mkdir()
        super().__init__(broker, folder, PARTITIONS)
        workload, log = departments(users / 1e6), folder / "log.parquet"
        self.events, self.flags, self.haste = len(workload.log), workload.flags, []
        pyarrow.parquet.write_table(workload.log, log)
        produce = [*STREAMSEG, "produce", log, "--kafka", broker.address, "--topic", self.topic]
        subprocess.run(produce, check=True, capture_output=True)

    def rate_of(self, count: int) -> tuple[float, float]:
        """Events a second and a second of the workers' CPU, once the shards are spread."""
        self.state = self.folder / f"state-{count}"
        workers = [self.start() for _ in range(count)]
        self.spread(*workers)
        processes = [psutil.Process(worker.process.pid) for worker in workers]

        def reading() -> tuple[float, float, float]:
            events = self.until(lambda: workers[0].segments().get("events"))
            return events, time.monotonic(), sum(sum(p.cpu_times()[:2]) for p in processes)

        first = last = reading()
        while last[0] < self.events:
            time.sleep(0.25)
            last = reading()
        for worker in workers:
            worker.stop()
        events, seconds, cpu = (after - before for before, after in zip(first, last, strict=True))
        return (events / seconds, events / cpu) if events else (0.0, 0.0)

    def grow_to(self, count: int, workers: list) -> list[float]:
        """Add workers, and return each one's resident megabytes when all have come to rest."""
        workers += [self.start() for _ in range(count - len(workers))]
        self.until(lambda: all(len(shards_of(w)) == PARTITIONS // count for w in workers))
        self.settle(workers[0], self.events)
        time.sleep(3)  # a takeover is followed by a checkpoint, which holds a copy meanwhile
        return [psutil.Process(w.process.pid).memory_info().rss / 1e6 for w in workers]

    def outage(self, workers: list, *, kill: bool) -> float:
        """Seconds from the end of the last worker until the first answers for all users again."""
        leaving = workers.pop()
        started = time.monotonic()
        leaving.kill() if kill else leaving.stop()
        self.settle(workers[0], self.events)
        return time.monotonic() - started


def snapshot_seconds(broker, folder: Path, partitions: int) -> float:
    """From a snapshot's call until its model is published, with 1,500 users on two workers."""
    folder.mkdir()
    events = planted(1500)
    with closing(Cluster(broker, folder, partitions)) as cluster:
        cluster.flags, cluster.haste = ["--segments", 3, "--snapshot-every", 1], []
        send(broker, cluster.topic, events[:-5])
        workers = cluster.start(), cluster.start()
        cluster.spread(*workers)
        for count in range(len(events) - 5, len(events)):
            model = cluster.settle(workers[0], count)["model"]
            send(broker, cluster.topic, [events[count]])
            cluster.settle(workers[0], count + 1, above=model)
        logs = sorted(line for worker in workers for line in worker.log.splitlines())
    return median(map(float, re.findall(r"Model .* took ([\d.]+) s", "\n".join(logs))[-5:]))


def measure_snapshots(broker, folder: Path, users: int) -> Iterator[tuple[str, str]]:
    for count in (4, 200):
        seconds = snapshot_seconds(broker, folder / f"partitions-{count}", count)
        yield f"A snapshot of 1,500 users on two workers, {count} partitions", f"{seconds:.1f} s"


def measure_workers(broker, folder: Path, users: int) -> Iterator[tuple[str, str]]:
    with closing(Bench(broker, folder / "idle", 2000)) as idle:
        idle.finish()
        (empty,) = idle.grow_to(1, [])
    with closing(Bench(broker, folder / "full", users)) as bench:
        yield "Events, users and partitions", f"{bench.events:,}; {users:,}; {PARTITIONS}"
        for count, name in ((1, "one worker"), (2, "two workers")):
            wall, cpu = bench.rate_of(count)
            yield f"Rate of {name}", f"{rate(wall)}; {rate(cpu)} of CPU"
        bench.finish()
        shards = bench.state.glob("shards/*")
        saved = sum(max(file.stat().st_size for file in shard.iterdir()) for shard in shards)
        yield "A full checkpoint of every shard", f"{saved / 1e6:.0f} MB"
        yield "Resident memory with next to no users", f"{empty:.0f} MB"
        workers = []
        for count in (1, 2, 4):
            above = ", ".join(f"{size - empty:.0f}" for size in bench.grow_to(count, workers))
            yield f"Memory above that, with 1/{count} of the shards", f"{above} MB"
        yield "Takeover of 2 shards after SIGTERM", f"{bench.outage(workers, kill=False):.1f} s"
        bench.grow_to(4, workers)
        yield "The same after SIGKILL", f"{bench.outage(workers, kill=True):.1f} s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--users", type=int, default=400_000)
    measures = {"snapshots": measure_snapshots, "workers": measure_workers}
    parser.add_argument("--only", choices=measures)
    asked = parser.parse_args()
    with any_broker() as kafka, tempfile.TemporaryDirectory(prefix="streamseg-") as scratch:
        print("| Measure | Result |\n|---|---|")
        for measure in [measures[asked.only]] if asked.only else measures.values():
            for name, result in measure(kafka, Path(scratch), asked.users):
                print(f"| {name} | {result} |", flush=True)
