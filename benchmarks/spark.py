"""A replay on Spark beside plain `replay`: its time, and the memory of its tasks and its driver.

python -m benchmarks.spark [--scale 10] [--partitions 8 32]

At scale 10, the marketplace workload has 55M events of 10M users. Spark runs on this machine, with
an executor for each core.
"""

import argparse
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path

import psutil
import pyarrow.parquet

from benchmarks.speed.measuring import STREAMSEG, cost_of
from benchmarks.speed.workloads import marketplace
from tests.spark.session import local_spark, processes


def in_new_process(work, *arguments):
    """So that no measure inherits another's memory."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def write_log(path: Path, scale: float) -> tuple[int, dict[str, object]]:
    workload = marketplace(scale)
    pyarrow.parquet.write_table(workload.log, path)
    return len(workload.log), workload.settings


def on_spark(log: Path, partitions: int, settings: dict[str, object]) -> list[float]:
    """Seconds, and the peak megabytes of the largest task's Python and of the driver's."""
    from streamseg.spark import replay

    folder, task, driver = log.parent / f"spark-{partitions}", 0, 0
    executors = os.cpu_count() or 1
    with local_spark(folder, executors, brief=False) as spark, ThreadPoolExecutor(1) as thread:
        frame, started = spark.read.parquet(str(log)), time.perf_counter()
        job = thread.submit(
            replay, frame, state=folder / "state", partitions=partitions, **settings
        )
        while not wait([job], 0.1).done:
            driver = max(driver, psutil.Process().memory_info().rss)
            for process in processes(spark):
                with suppress(psutil.NoSuchProcess):
                    if process.name().startswith("python"):
                        task = max(task, process.memory_info().rss)
        job.result()
        return [time.perf_counter() - started, task / 1e6, driver / 1e6]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=10)
    parser.add_argument("--partitions", type=int, nargs="+", default=[8, 32])
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="streamseg-") as scratch:
        path = Path(scratch, "log.parquet")
        events, chosen = in_new_process(write_log, path, asked.scale)
        flags = [f"--{name}={value}" for name, value in chosen.items()]
        plain = cost_of([*STREAMSEG, "replay", path, *flags, "--state", Path(scratch, "plain")])
        print(f"| {events:,} events | Time | Beside `replay` | Largest task | Driver |")
        print("|---|---|---|---|---|")
        print(f"| `replay` | {plain.seconds:.0f} s | 1 | {plain.megabytes:,.0f} MB | |", flush=True)
        for count in asked.partitions:
            seconds, task, driver = in_new_process(on_spark, path, count, chosen)
            print(
                f"| Spark, {count} partitions | {seconds:.0f} s | {seconds / plain.seconds:.1f} "
                f"| {task:,.0f} MB | {driver:,.0f} MB |",
                flush=True,
            )
