"""Do segments hold still when they should, and follow when they must?"""

from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks.accuracy.populations import on_a_line
from benchmarks.accuracy.runs import accuracy, arguments, feed, print_table, replayed, segments
from streamseg.engine.engine import Engine
from streamseg.events.catalogue import read_catalogue
from streamseg.events.logs import Logs
from streamseg.settings import Settings
from streamseg.simulation import simulate


def moved_by(engine, action):
    """The percentage of the present users whose segment ``action`` changes."""
    users = engine.users_table()["user"]
    before = segments(engine, users)
    action(engine)
    return 100 * np.mean(segments(engine, users) != before)


def live_and_fresh(seed, **settings):
    """Accuracy at a stream's end: with one snapshot after its first third, and with a new one."""
    planted = simulate(missing=0.3, seed=seed)
    third = len(planted.log) // 3
    engine = replayed(planted.log[:third], segments=4, snapshot_every=None, **settings)
    live = accuracy(feed(engine, planted.log[third:]), planted.truth)
    engine.snapshot()
    return live, accuracy(engine, planted.truth)


def one_percent_more(seed, **settings):
    """Users who are elsewhere after 1% more events and a snapshot."""
    log = simulate(missing=0.3, seed=seed).log
    cut = len(log) * 100 // 101
    engine = replayed(log[:cut], **settings)
    return moved_by(engine, lambda engine: feed(engine, log[cut:]).snapshot())


def one_percent_more_of(files, **settings):
    """The same for a real log and its catalogue, in time order."""
    settings = Settings(items=files[1], **settings)
    # These logs are small enough to be sorted as one batch.
    events = concatenated(list(Logs([str(files[0])], settings)))
    events = events.take(np.argsort(events.time, kind="stable"))
    cut = len(events) * 100 // 101
    engine = Engine(settings, read_catalogue(settings))
    engine.learn(events.slice(0, cut))
    engine.snapshot()

    def go_on(engine):
        engine.learn(events.slice(cut, len(events)))
        engine.snapshot()

    return moved_by(engine, go_on)


def concatenated(batches):
    texts = (
        pa.concat_arrays([getattr(batch, name) for batch in batches])
        for name in ("user", "item", "label")
    )
    return type(batches[0])(*texts, np.concatenate([batch.time for batch in batches]), None)


def at_one_half(seed, **settings):
    """Accuracy on two segments at 0.2 and 0.8, with exactly as many likes as dislikes."""
    random = np.random.default_rng(seed)
    planted = on_a_line([0.2], np.full(1_000, 30), random)
    log = planted.log.select(["user", "item", "label"]).to_pydict()
    opposite = {"like": "dislike", "dislike": "like"}
    mirrored = {
        "user": log["user"] + [f"not-{user}" for user in log["user"]],
        "item": 2 * log["item"],
        "label": log["label"] + [opposite[label] for label in log["label"]],
    }
    users = planted.truth["user"].to_pylist()
    truth = {"user": users + [f"not-{user}" for user in users], "segment": np.repeat([0, 1], 1_000)}
    return accuracy(replayed(pa.table(mirrored), segments=2, **settings), pa.table(truth))


def across_one_half(seed, **settings):
    """First users who have changed id once generous newcomers have lifted the rate past 1/2."""
    random = np.random.default_rng(seed)
    early = on_a_line([0.2, 0.8], np.full(1_000, 30), random, [0.7, 0.3]).log
    late = on_a_line([0.2, 0.8], np.full(3_000, 30), random, [0.2, 0.8]).log
    late = late.set_column(0, "user", pa.array([f"new-{u}" for u in late["user"].to_pylist()]))
    engine = replayed(early, segments=2, snapshot_every=10_000, **settings)
    return moved_by(engine, lambda engine: feed(engine, late).snapshot())


def bot_log(events):
    """One user who likes that many books."""
    item = np.char.add("bot-", np.arange(events).astype(str))
    same = {"user": "bot", "label": "like", "category": "books"}
    return pa.table({"item": item} | {name: pa.repeat(text, events) for name, text in same.items()})


def moved_by_a_bot(seed, events=1_000_000, **settings):
    """Users whom one user's many events move, snapshots included."""
    engine = replayed(simulate(missing=0.3, seed=seed).log, segments=4, **settings)
    return moved_by(engine, lambda engine: feed(engine, bot_log(events)).snapshot())


def rows(runs, movielens: Path, movietweetings: Path):
    def both(study, **settings):
        return np.transpose(
            [
                np.mean([study(seed, refine=on, **settings) for seed in range(runs)], axis=0)
                for on in (False, True)
            ]
        )

    live, fresh = both(live_and_fresh)
    yield "Accuracy with no snapshot since the first third of the stream", *live
    yield "Accuracy after a fresh snapshot", *fresh
    yield "Accuracy at a pooled rate of exactly one half", *both(at_one_half)
    yield "Moved as the pooled rate drifts from 0.38 to 0.60", *both(across_one_half)
    yield "Moved by one user with a million events", *both(moved_by_a_bot)
    yield "Moved by 1% more events and a snapshot: planted", *both(one_percent_more, segments=4)
    real = {
        "MovieLens": ((movielens / "ratings.csv", movielens / "movies.csv"), {"label_bins": "4"}),
        "MovieTweetings": (
            (movietweetings / "ratings.dat", movietweetings / "movies.dat"),
            {"label_bins": "8", "user_col": 1, "item_col": 2, "label_col": 3, "time_col": 4}
            | {"items_id_col": 1, "items_category_col": 3},
        ),
    }
    for name, (files, flags) in real.items():
        moved = (one_percent_more_of(files, segments=5, refine=on, **flags) for on in (False, True))
        yield f"The same on {name}, 5 segments", *moved


if __name__ == "__main__":
    given = arguments(__doc__, runs=3, folders=("movielens", "movietweetings"))
    print_table(
        ("Percentage of users", "Ours", "Refined"),
        rows(given.runs, given.movielens, given.movietweetings),
    )
