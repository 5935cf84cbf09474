"""How often ``--segments auto`` finds the planted number of segments."""

from collections import Counter

from benchmarks.accuracy.populations import choosing, on_items, well_separated
from benchmarks.accuracy.runs import arguments, print_table, replayed
from streamseg.simulation import simulate

COUNTS = 1, 2, 3, 4
_HABITS = (1, -1.5), (1, 1.5), (-1, 0), (3, 0)
_EXPONENTS = (0.8,), (1.2, 0.5), (1.3, 0.9, 0.2), (1.6, 1.2, 0.9, 0.2)

SHAPES = {
    "One category, 60 events": (well_separated, "category"),
    "One category, 8 events": (lambda k, seed: well_separated(k, seed, events=8), "category"),
    "12 categories, 60 events": (
        lambda k, seed: simulate(users=2_000, segments=k, missing=0.15, seed=seed),
        "category",
    ),
    "12 categories, 60% missing": (
        lambda k, seed: simulate(segments=k, missing=0.6, seed=seed),
        "category",
    ),
    "Items of unequal appeal, 60 events": (
        lambda k, seed: on_items(_HABITS[:k], seed, events=60),
        "item",
    ),
    "Purchases, 60 events": (
        lambda k, seed: choosing(_EXPONENTS[k - 1], seed, events=60),
        "choice",
    ),
    "Purchases, 6 events": (lambda k, seed: choosing(_EXPONENTS[k - 1], seed, events=6), "choice"),
}


def found(shape, count, seed):
    make, pool = SHAPES[shape]
    engine = replayed(make(count, seed).log, pool=pool, repeats="all", snapshot_every=None)
    return len(engine.model.ids)


def tally(shape, count, runs):
    outcomes = Counter(found(shape, count, seed) for seed in range(runs)).most_common()
    return ", ".join(f"{number} ({times} of {runs})" for number, times in outcomes)


if __name__ == "__main__":
    runs = arguments(__doc__, runs=5).runs
    print_table(
        ("Population", "Pool", *(f"K = {count}" for count in COUNTS)),
        (
            (shape, f"`{pool}`", *(tally(shape, count, runs) for count in COUNTS))
            for shape, (_, pool) in SHAPES.items()
        ),
    )
