"""What every measure shares: a row of the results, and a timed process."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil

STREAMSEG = [sys.executable, "-m", "streamseg"]
ROOT = Path(__file__).resolve().parents[2]


class Row(NamedTuple):
    measure: str
    ours: str
    beside: str = ""
    ratio: float | None = None

    def __str__(self) -> str:
        ratio = "" if self.ratio is None else f"{self.ratio:.3g}"
        return f"| {self.measure} | {self.ours} | {self.beside} | {ratio} |"


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def rate(per_second: float) -> str:
    return f"{per_second / 1e6:.2f}M/s" if per_second >= 1e6 else f"{per_second / 1e3:.1f}k/s"


def seconds_of(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def cost_of(command: list[object], runs: int = 1) -> Cost:
    """A whole process's median time and peak resident memory."""
    return Cost(*map(median, zip(*(_run(command) for _ in range(runs)), strict=True)))


def _run(command: list[object]) -> Cost:
    started, peak = time.perf_counter(), 0.0
    quiet = subprocess.DEVNULL
    with psutil.Popen(list(map(str, command)), stdout=quiet, stderr=quiet) as process:
        while process.poll() is None:
            peak = max(peak, _peak_megabytes(process))
            time.sleep(0.01)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Cost(time.perf_counter() - started, peak)


def _peak_megabytes(process: psutil.Process) -> float:
    # Not getrusage, where a child starts with its parent's peak. Linux keeps a high-water mark.
    try:
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    except (OSError, IndexError):
        return process.memory_info().rss / 1e6 if process.is_running() else 0.0
