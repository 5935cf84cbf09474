"""`streamseg replay` from start to exit, beside pyarrow and beside itself at ten times the size."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pyarrow import csv

from benchmarks.speed.measuring import STREAMSEG, Cost, Row, cost_of
from benchmarks.speed.workloads import marketplace

READ_ONLY = "import sys; from pyarrow import csv; csv.read_csv(sys.argv[1])"


def replay(scale: float) -> Iterator[Row]:
    ours, arrow = _costs(scale, runs=5)
    beside = f"pyarrow reading it, {arrow.seconds:.2f} s"
    yield Row(
        "CSV to exported segments", f"{ours.seconds:.2f} s", beside, ours.seconds / arrow.seconds
    )
    yield Row("Its peak resident memory", f"{ours.megabytes:.0f} MB")
    yield Row("`streamseg --help`", f"{cost_of([*STREAMSEG, '--help'], runs=5).seconds:.2f} s")


def tenfold(scale: float) -> Iterator[Row]:
    (usual, _), (large, _) = _costs(scale, runs=3), _costs(10 * scale, runs=1)
    for name, unit, big, small in zip(("time", "memory"), ("s", "MB"), large, usual, strict=True):
        beside = f"usual size, {small:.1f} {unit}"
        yield Row(f"Ten times the size: {name}", f"{big:.1f} {unit}", beside, big / small)


def _costs(scale: float, runs: int) -> tuple[Cost, Cost]:
    """Ours, and pyarrow's."""
    with tempfile.TemporaryDirectory() as folder:
        log, workload = Path(folder, "log.csv"), marketplace(scale)
        csv.write_csv(workload.log, log, csv.WriteOptions(quoting_style="none"))
        command = [*STREAMSEG, "replay", log, *workload.flags, "--out", Path(folder, "users.csv")]
        del workload
        return cost_of(command, runs), cost_of([sys.executable, "-c", READ_ONLY, log], runs)
