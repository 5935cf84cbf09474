"""Are 90% of the users who have ``events_needed`` events in their planted segment?"""

from functools import partial

import numpy as np
import pyarrow as pa

from benchmarks.accuracy.populations import choosing, on_items, unequal, well_separated
from benchmarks.accuracy.runs import accuracy, arguments, feed, print_table, replayed
from streamseg.backtest.timeline import count_earlier
from streamseg.simulation import simulate

SHAPES = {
    "The default shop": (lambda seed: simulate(users=3_000, seed=seed), "category"),
    "Shares of 60, 25, 10, 5": (partial(unequal, (60, 25, 10, 5), 0.1, 6, users=3_000), "category"),
    "One category, 3 segments": (partial(well_separated, 3), "category"),
    "Strict, generous and contrary users": (partial(on_items, ((1, -1), (1, 1), (-1, 0))), "item"),
    "Buyers of hits, of anything, and between": (partial(choosing, (1.2, 0.8, 0.2)), "choice"),
}


def run(shape, seed):
    """The events needed, and the accuracy on newcomers who repeat that many of each user's."""
    make, pool = SHAPES[shape]
    planted = make(seed)
    count = planted.truth["segment"].to_numpy().max() + 1
    engine = replayed(planted.log, segments=count, pool=pool, repeats="all", snapshot_every=None)
    needed = engine.statistics().events_needed

    user = planted.log["user"].combine_chunks().dictionary_encode().indices.to_numpy()
    first = planted.log.filter(count_earlier(user) < needed)
    feed(engine, _renamed(first))
    engine.adopt(engine.model)
    return needed, accuracy(engine, _renamed(planted.truth))


def _renamed(table):
    return table.set_column(0, "user", pa.array([f"new-{u}" for u in table["user"].to_pylist()]))


if __name__ == "__main__":
    seeds = range(arguments(__doc__, runs=3).runs)
    print_table(
        ("Population", "Pool", "Events needed", "Placed rightly with that many"),
        (
            (shape, f"`{pool}`", *np.mean([run(shape, seed) for seed in seeds], axis=0))
            for shape, (_, pool) in SHAPES.items()
        ),
    )
