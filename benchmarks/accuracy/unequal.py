"""Segments of unequal size, with their number given and under ``auto``."""

import numpy as np

from benchmarks.accuracy.populations import unequal
from benchmarks.accuracy.runs import accuracy, arguments, print_table, replayed

POPULATIONS = {
    ("Four equal", "60%; 6"): ((1, 1, 1, 1), 0.6, 6),
    ("60, 25, 10, 5", "60%; 6"): ((60, 25, 10, 5), 0.6, 6),
    ("The same", "70%; about 2.6, uneven"): ((60, 25, 10, 5), 0.7, None),
    ("90, 8, 2", "50%; 6"): ((90, 8, 2), 0.5, 6),
    ("Eight, falling evenly", "50%; 5"): (range(8, 0, -1), 0.5, 5),
}


def run(population, seed):
    """Accuracy with K given and under ``auto``, the Bayes limit, and the K that ``auto`` chose."""
    planted = unequal(*population, seed)
    # A replay's last snapshot owes nothing to the earlier ones, so they are left out.
    counts = len(population[0]), "auto"
    given, auto = (replayed(planted.log, segments=k, snapshot_every=None) for k in counts)
    found = accuracy(given, planted.truth), accuracy(auto, planted.truth)
    return *found, 100 * planted.bayes, len(auto.model.ids)


def rows(runs):
    figures = []
    for names, population in POPULATIONS.items():
        figures.append(np.mean([run(population, seed) for seed in range(runs)], axis=0))
        yield *names, *figures[-1]
    yield "Mean", "", *np.mean(figures, axis=0)[:3], ""


if __name__ == "__main__":
    header = "Shares", "Cells missing; events in a cell", "K given", "`auto`", "Bayes limit"
    print_table((*header, "K under `auto`"), rows(arguments(__doc__, runs=4).runs))
