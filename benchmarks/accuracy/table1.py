"""The paper's Table 1: segments that differ in one rate, as the ratings get sparser."""

from time import process_time

import numpy as np

from benchmarks.accuracy.populations import papers_population
from benchmarks.accuracy.runs import (
    arguments,
    column_for,
    em_posterior,
    feed,
    print_table,
    sampled_users,
    segments,
)
from streamseg.engine.engine import Engine
from streamseg.model.fitting.fit import fit
from streamseg.settings import Settings

SPARSITIES = (0, 0.2, 0.4, 0.6, 0.8)
PAPER = {
    5: (98.7, 97.5, 95.1, 89.2, 75.9),
    7: (92.1, 88.3, 83.1, 74.6, 61.4),
    9: (80.8, 75.6, 70.4, 61.5, 49.1),
}


def run(count, sparsity, seed, *, with_em=True):
    """Each method's accuracy and milliseconds. As in the paper, segments are matched by rank."""
    planted = papers_population(count, sparsity, seed)
    engine = feed(Engine(Settings(snapshot_every=None)), planted.log)
    sample = engine.sample()
    users = sampled_users(engine, sample)
    truth = column_for(planted.truth, users)
    result = {"bayes": 100 * planted.bayes}
    start = process_time()
    engine.adopt(fit(sample, Settings(segments=count), None))
    result["ours ms"] = 1000 * (process_time() - start)
    result["ours"] = 100 * np.mean(segments(engine, users) == truth)
    if with_em:
        start = process_time()
        posterior, rates = em_posterior(sample, count, seed)
        result["em ms"] = 1000 * (process_time() - start)
        result["em"] = 100 * np.mean(posterior[:, np.argsort(rates[:, 0, 1])].argmax(1) == truth)
    return result


def rows(runs):
    figures = []
    for count, papers in PAPER.items():
        for sparsity, paper in zip(SPARSITIES, papers, strict=True):
            results = [run(count, sparsity, seed) for seed in range(runs)]
            names = "ours", "em", "bayes", "ours ms", "em ms"
            figures.append([paper, *(np.mean([one[name] for one in results]) for name in names)])
            yield count, f"{sparsity:.0%}", *figures[-1][:4], *map(round, figures[-1][4:])
    means = np.mean(figures, axis=0)
    yield "Mean", "", *means[:4], *map(round, means[4:])


if __name__ == "__main__":
    methods = "Ours", "EM"
    header = "K", "Sparsity", "Paper", *methods, "Bayes limit", *(f"{m}, ms" for m in methods)
    print_table(header, rows(arguments(__doc__, runs=30).runs))
