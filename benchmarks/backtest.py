"""The figures in docs/backtesting.md: results on real logs, and a backtest's cost beside a replay.

    python -m benchmarks.backtest results DATA
    python -m benchmarks.backtest choices DATA
    python -m benchmarks.backtest cost DATA

DATA is a folder that holds `movietweetings-100k`, `ml-latest-small` and `online-retail`.
"""

import argparse
import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pyarrow import csv

from benchmarks.accuracy.runs import print_table
from benchmarks.speed.measuring import STREAMSEG, cost_of
from benchmarks.speed.workloads import departments, marketplace


def real_logs(data: Path) -> dict[str, list[str]]:
    """The arguments for each data set: genres as categories, and 5 segments."""
    files = {
        "MovieTweetings": ("movietweetings-100k/ratings.dat", "movietweetings-100k/movies.dat", 8),
        "MovieLens": ("ml-latest-small/ratings.csv", "ml-latest-small/movies.csv", 4),
    }
    return {
        name: [str(data / log), f"--items={data / items}", f"--label-bins={cut}", "--segments=5"]
        for name, (log, items, cut) in files.items()
    }


def results(data: Path) -> None:
    for name, arguments in real_logs(data).items():
        by_category, by_item = (_backtest(*arguments, f"--pool={p}") for p in ("category", "item"))
        metrics = ["Log-loss", "AUC", "Accuracy", "Segments' log-loss minus this"]
        rows = (
            [f"`{method}`", *_figures(by_category, method), *_figures(by_item, method)[:2]]
            for method in by_category["methods"]
        )
        print_table([name, *metrics, "Log-loss, `item` pool", "AUC, `item` pool"], rows)


def choices(data: Path) -> None:
    retail = [str(data / "online-retail/online_retail.csv.gz"), "--where=Quantity>0"]
    rows = []
    for name, arguments in {"Online Retail": retail, **real_logs(data)}.items():
        given = [argument for argument in arguments if not argument.startswith("--segments")]
        result = _backtest(*given, "--by=choices", "--segments=8")["choices"]
        recalls = [f"{method['recall']:.2%}" for method in result["methods"].values()]
        gain = "{value:+.2%} ({low:+.2%} to {high:+.2%})"
        gains = [gain.format(**one["recall"]) for one in result["differences"].values()]
        rows.append([name, *recalls, *gains, "yes" if result["helped"] else "no"])
    methods = ["`segments`", "`bestsellers`", "`recency_frequency`"]
    print_table(["Log", *methods, *(f"Gain on {one}" for one in methods[1:]), "Helped"], rows)


def _backtest(*arguments: str) -> dict:
    command = [*STREAMSEG, "backtest", *arguments, "--json"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def _figures(result: dict, method: str) -> list[str]:
    metrics = "{log_loss:.4f} {auc:.3f} {accuracy:.1%}".format(**result["methods"][method]).split()
    difference = result["differences"].get(method)
    interval = "{value:+.4f} ({low:+.4f} to {high:+.4f})"
    return [*metrics, interval.format(**difference["log_loss"]) if difference else ""]


def cost(data: Path, scale: float, runs: int) -> None:
    header = ["Log", "`replay`", "`backtest --no-em`", "Ratio", "Its memory", "`backtest`"]
    print_table(header, (_costs(name, arguments, runs) for name, arguments in _logs(data, scale)))


def _logs(data: Path, scale: float) -> Iterator[tuple[str, list[str]]]:
    yield from real_logs(data).items()
    for make in (marketplace, departments):
        with tempfile.TemporaryDirectory() as folder:
            workload, path = make(scale), Path(folder, "log.csv")
            # Sorted by user, so that the backtest pays for putting it in the order of time.
            csv.write_csv(
                workload.log.sort_by("user"), path, csv.WriteOptions(quoting_style="none")
            )
            name = f"{workload.name}, {len(workload.log) / 1e6:.1f}M events"
            yield name, [str(path), *workload.flags]


def _costs(name: str, arguments: list[str], runs: int) -> list[str]:
    whole = [*STREAMSEG, "backtest", *arguments]
    replay = cost_of([*STREAMSEG, "replay", *arguments], runs)
    quick, with_em = cost_of([*whole, "--no-em"], runs), cost_of(whole, runs)
    return [
        name,
        f"{replay.seconds:.1f} s",
        f"{quick.seconds:.1f} s",
        f"{quick.seconds / replay.seconds:.2f}",
        f"{quick.megabytes:,.0f} MB",
        f"{with_em.seconds:.1f} s",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("figures", choices=["results", "choices", "cost"])
    parser.add_argument("data", type=Path, help="the folder of the data sets")
    parser.add_argument("--scale", type=float, default=1.0, help="of the simulated logs")
    parser.add_argument("--runs", type=int, default=3, help="to take the median of")
    given = parser.parse_args()
    if given.figures == "results":
        results(given.data)
    elif given.figures == "choices":
        choices(given.data)
    else:
        cost(given.data, given.scale, given.runs)
