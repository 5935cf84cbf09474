"""Send events through random kills and broker restarts, and compare with a plain replay.

    python -m benchmarks.soak [--events 5000000] [--kills 50] [--restarts 3] [--seed 0]

It starts a real Kafka broker of its own on loopback. Exit status 1 means a difference.
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from streamseg.engine.engine import Engine
from streamseg.engine.restoring import load_engine
from streamseg.simulation import simulate
from tests.support.broker import Node, local_broker
from tests.support.service import Service, committed, last_segments
from tests.support.streams import dead_letters, event_counts, segments

TOPIC, OUTPUT, GROUP = "events", "segments", "soak"
# With `--repeats all`, an event that is read twice counts twice, and so shows.
SETTINGS = ["--repeats", "all", "--segments", "4"]
LONGEST_LIFE = 2.0
"""Seconds to a run's kill: from its first event, or for some runs from their start."""
SECONDS_A_KILL = 4.0
"""The producer is paced to last about as long as the kills do."""


def soak(events: int, kills: int, restarts: int, seed: int = 0) -> dict[str, bool]:
    """Whether each promise held."""
    with tempfile.TemporaryDirectory(prefix="streamseg-soak-") as name, local_broker() as broker:
        folder, log = Path(name), Path(name, "log.parquet")
        span = _write_log(log, events, seed)
        # First, since it also compiles the kernels, which no short-lived run could.
        _finish(_start("replay", log, *SETTINGS, "--state", folder / "replayed"))
        broker.topic(4, TOPIC)
        with ExitStack() as stack:
            speed = span / (SECONDS_A_KILL * max(kills, 1))
            flags = ["--kafka", broker.address, "--topic", TOPIC, "--kafka-timeout", "5m"]
            producer = _start("produce", log, *flags, "--speed", speed)
            stack.callback(producer.kill)
            _maltreat(broker, folder, _faults(kills, restarts, seed), producer)
            _finish(producer)
        saved = load_engine(folder / "state").events
        _run(broker, folder, "--until-end").exits(0)
        promises = _compare(broker, folder, events)
        return {f"the killed runs had saved {saved:,} events": saved > 0, **promises}


def _write_log(path: Path, events: int, seed: int) -> int:
    """Returns the seconds that its times span."""
    log = simulate(users=events // 48 + 50, seed=seed).log.slice(0, events)
    pyarrow.parquet.write_table(log, path)
    return log["time"][-1].as_py() - log["time"][0].as_py()


def _faults(kills: int, restarts: int, seed: int) -> list[tuple[bool, float, int]]:
    """For each run: whether it lives to count, its seconds, and the broker restarts it sees."""
    chance = random.Random(seed)
    during = chance.sample(list(range(kills)) * (restarts // kills + 1), restarts)
    return [
        (
            run in during or chance.random() < 0.85,
            chance.uniform(0, LONGEST_LIFE),
            during.count(run),
        )
        for run in range(kills)
    ]


def _maltreat(
    broker: Node,
    folder: Path,
    faults: list[tuple[bool, float, int]],
    producer: subprocess.Popen[bytes],
) -> None:
    restarted = 0
    for number, (counts, seconds, restarts) in enumerate(faults, 1):
        service = _run(broker, folder)
        try:
            if counts:
                _await_events(service, producer)
            for _ in range(restarts):
                restarted += 1
                broker.stop(kill=restarted % 2 == 1)
                broker.start()
            time.sleep(seconds)
            assert service.process.poll() is None, f"a run ended by itself:\n{service.log}"
        finally:
            service.kill()
        flowing = "events are flowing" if producer.poll() is None else "all events are sent"
        print(f"kill {number}, {restarted} broker restarts so far, {flowing}", file=sys.stderr)


def _await_events(service: Service, producer: subprocess.Popen[bytes]) -> None:
    service.said("Reading")
    service.until(lambda: producer.poll() is not None or service.metric("streamseg_events_total"))


def _run(broker: Node, folder: Path, *more: str) -> Service:
    flags = ["--kafka", broker.address, "--topic", TOPIC, "--group", GROUP, *SETTINGS]
    flags += ["--state", folder / "state", "--output-topic", OUTPUT, "--checkpoint-every", "300ms"]
    return Service([*flags, *more], folder / "run.log")


def _start(*arguments: object) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "streamseg", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL)


def _finish(process: subprocess.Popen[bytes]) -> None:
    if status := process.wait(600):
        raise RuntimeError(f"streamseg {process.args[3]} ended with status {status}")


def _compare(broker: Node, folder: Path, events: int) -> dict[str, bool]:
    live, plain = load_engine(folder / "state"), load_engine(folder / "replayed")
    found, expected = _scores(live), _scores(plain)
    same_cells = found.drop_columns("score").equals(expected.drop_columns("score"))
    return {
        f"{events:,} events were counted": live.events == plain.events == events,
        "each user has the replay's events": event_counts(live) == event_counts(plain),
        "each cell has the replay's count": same_cells,
        "each score is the replay's, to 1e-9": same_cells
        and np.allclose(found["score"], expected["score"], rtol=0, atol=1e-9),
        "the output topic agrees with lookups": last_segments(broker, OUTPUT) == segments(live),
        "the group is at the topic's end": committed(broker, GROUP, TOPIC) == events,
        "there are no dead letters": not dead_letters(folder / "state"),
    }


def _scores(engine: Engine) -> pa.Table:
    table = pa.concat_tables(engine.scores_tables())
    return table.sort_by([("user", "ascending"), ("category", "ascending")])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in {"events": 5_000_000, "kills": 50, "restarts": 3, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    asked, started = parser.parse_args(), time.monotonic()
    if min(asked.events, asked.kills) < 1:
        parser.error("--events and --kills must be at least 1")
    promises = soak(**vars(asked))
    seconds = time.monotonic() - started
    print(f"{asked.kills} kills and {asked.restarts} broker restarts in {seconds:.0f} s:")
    for promise, held in promises.items():
        print(f"  {'yes' if held else 'NO ':3}  {promise}")
    sys.exit(not all(promises.values()))


if __name__ == "__main__":
    main()
