"""The other two pools, thousands of categories and lopsided segments; accuracy and confidence."""

from functools import partial

import numpy as np

from benchmarks.accuracy.populations import choosing, lopsided, on_items, papers_population
from benchmarks.accuracy.runs import arguments, column_for, is_right, print_table, replayed
from streamseg.simulation import simulate

SHAPES = {
    "12 categories, 60% missing": (lambda seed: simulate(missing=0.6, seed=seed), "category"),
    "One category, 5 segments, 20 events": (partial(papers_population, 5, 0.8), "category"),
    "Five labels, 80% missing": (
        lambda seed: simulate(missing=0.8, labels="12345", seed=seed),
        "category",
    ),
    "Segments of 55% to 7%, uneven activity": (lopsided, "category"),
    "3,000 categories, 15 a user, 40,000 users": (
        lambda seed: simulate(users=40_000, categories=3_000, missing=0.995, events=2, seed=seed),
        "category",
    ),
    "Strict, generous and contrary users": (partial(on_items, ((1, -1), (1, 1), (-1, 0))), "item"),
    "Buyers of hits, of anything, and between": (partial(choosing, (1.2, 0.8, 0.2)), "choice"),
}


def judge(engine, truth):
    """The accuracy, and how far confidence is from it on average over ten bands, in points."""
    table = engine.users_table()
    right = is_right(column_for(table, truth["user"]), truth["segment"].to_numpy())
    confidence = column_for(table, truth["user"], "confidence")
    band = np.minimum(confidence * 10, 9).astype(int)
    return 100 * right.mean(), 100 * np.abs(np.bincount(band, confidence - right)).sum() / len(band)


def run(shape, seed):
    make, pool = SHAPES[shape]
    planted = make(seed)
    settings = {"segments": planted.truth["segment"].to_numpy().max() + 1, "pool": pool}
    engine = replayed(planted.log, repeats="all", snapshot_every=None, **settings)
    ours, miscalibration = judge(engine, planted.truth)
    return ours, 100 * planted.bayes, miscalibration


if __name__ == "__main__":
    seeds = range(arguments(__doc__, runs=3).runs)
    print_table(
        ("Population", "Pool", "Ours", "Bayes limit", "Confidence is off by"),
        (
            (shape, f"`{pool}`", *np.mean([run(shape, seed) for seed in seeds], axis=0))
            for shape, (_, pool) in SHAPES.items()
        ),
    )
