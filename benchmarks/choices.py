"""The figures in docs/choices.md.

    python -m benchmarks.choices DATA [peers live planted stability speed]

DATA is a folder that holds `online-retail`, `ml-latest-small` and `movietweetings-100k`.
"""

import argparse
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from scipy.sparse import csr_array, csr_matrix

from benchmarks.accuracy.runs import column_for, feed, is_right, print_table, replayed, segments
from benchmarks.speed.measuring import STREAMSEG, cost_of, rate, seconds_of
from benchmarks.speed.workloads import Workload, marketplace
from streamseg.events.objects import check_frame
from streamseg.events.validator import Validator
from streamseg.simulation import Simulation, simulate, simulate_tastes

SEGMENTS, OFFERED, PAST = 8, 20, 0.8
SMOOTHINGS = (0.1, 0.3, 1, 3, 10, 30, 100)
"""Pseudo-counts for each item."""
DIMENSIONS = 32
"""Of both peers."""
BY = ("labels", "choices", "both")
TURN = 1 << 17
"""Events that one engine takes in before it is the next one's turn."""


def online_retail(data: Path) -> pd.DataFrame:
    """In time order, without returns."""
    log = pd.read_csv(data / "online-retail/online_retail.csv.gz", dtype={"CustomerID": str})
    log = log[log["CustomerID"].notna() & (log["Quantity"] > 0)]
    return _pairs(log.sort_values("InvoiceDate", kind="stable"), "CustomerID", "StockCode")


def real_logs(data: Path) -> dict[str, pd.DataFrame]:
    """ml-latest-small is shuffled, since most of its users rated everything in one sitting."""
    movielens = pd.read_csv(data / "ml-latest-small/ratings.csv").sample(frac=1, random_state=0)
    tweets = pd.read_csv(data / "movietweetings-100k/ratings.dat", sep=":", header=None)
    return {
        "Online Retail": online_retail(data),
        "ml-latest-small": _pairs(movielens, "userId", "movieId"),
        "MovieTweetings": _pairs(tweets.sort_values(6, kind="stable"), 0, 2),
    }


def _pairs(log: pd.DataFrame, user: object, item: object) -> pd.DataFrame:
    return pd.DataFrame({"user": log[user].astype(str), "item": log[item].astype(str)})


class Split:
    """A log's first 80%, and the new items that its users chose in the rest."""

    def __init__(self, log: pd.DataFrame) -> None:
        past, future = log[: int(PAST * len(log))], log[int(PAST * len(log)) :]
        users, items = pd.Index(past["user"].unique()), pd.Index(past["item"].unique())

        def chosen(part: pd.DataFrame) -> csr_array:
            row, column = users.get_indexer(part["user"]), items.get_indexer(part["item"])
            known = (row >= 0) & (column >= 0)
            entries = np.ones(known.sum()), (row[known], column[known])
            return (csr_array(entries, (len(users), len(items))) > 0).astype(np.float64)

        self.log, self.users = pa.Table.from_pandas(past, preserve_index=False), pa.array(users)
        self.past = chosen(past)
        self.new = (chosen(future) > self.past).astype(np.float64)
        self.pool = self.past.sum(axis=0) / self.past.sum()

    def lift(self, segment: np.ndarray) -> float:
        """Recall of the items offered to each segment, over that of the bestsellers."""
        return self._hits(segment) / self._hits(np.zeros_like(segment))

    def bits(self, segment: np.ndarray) -> float:
        """The mean log2 of a new item's share in its user's segment over that in the pool."""
        new = np.eye(segment.max() + 1)[segment].T @ self.new
        lifts = (self._shares(segment, smoothing) / self.pool for smoothing in SMOOTHINGS)
        return max(float((new * np.log2(lift)).sum() / new.sum()) for lift in lifts)

    def _shares(self, segment: np.ndarray, smoothing: float) -> np.ndarray:
        counts = np.eye(segment.max() + 1)[segment].T @ self.past
        counts += smoothing * len(self.pool) * self.pool
        return counts / counts.sum(axis=1, keepdims=True)

    def _hits(self, segment: np.ndarray) -> float:
        hits = 0.0
        for index, shares in enumerate(self._shares(segment, 1)):
            users = np.flatnonzero((segment == index) & (self.new.sum(axis=1) > 0))
            had = self.past[users]
            most = OFFERED + int(had.sum(axis=1).max(initial=0))
            best = np.argsort(-shares, kind="stable")[:most]
            is_new = had[:, best].toarray() == 0
            offered = is_new & (is_new.cumsum(axis=1) <= OFFERED)
            hits += self.new[users][:, best].toarray()[offered].sum()
        return hits


def by_streamseg(split: Split, seed: int) -> np.ndarray:
    engine = replayed(split.log, by="choices", segments=SEGMENTS, seed=seed, snapshot_every=None)
    return segments(engine, split.users)


def by_tfidf(split: Split, seed: int) -> np.ndarray:
    from sklearn.decomposition import TruncatedSVD
    from sklearn.feature_extraction.text import TfidfTransformer

    weighted = TfidfTransformer().fit_transform(split.past)
    return _kmeans(TruncatedSVD(DIMENSIONS, random_state=seed).fit_transform(weighted), seed)


def by_als(split: Split, seed: int) -> np.ndarray:
    from implicit.cpu.als import AlternatingLeastSquares

    model = AlternatingLeastSquares(DIMENSIONS, random_state=seed, num_threads=1)
    model.fit(
        csr_matrix((split.past.data, split.past.nonzero()), dtype=np.float32), show_progress=False
    )
    return _kmeans(model.user_factors, seed)


def _kmeans(positions: np.ndarray, seed: int) -> np.ndarray:
    from sklearn.cluster import KMeans
    from sklearn.preprocessing import normalize

    return KMeans(SEGMENTS, n_init=10, random_state=seed).fit_predict(normalize(positions))


def peers(data: Path, seeds: range) -> None:
    splits = {name: Split(log) for name, log in real_logs(data).items()}
    methods = {"`--by choices`": by_streamseg, "TF-IDF, SVD": by_tfidf, "`implicit` ALS": by_als}
    rows = []
    for name, method in methods.items():
        found = [(split, [method(split, seed) for seed in seeds]) for split in splits.values()]
        means = [np.mean([(s.lift(one), s.bits(one)) for one in runs], axis=0) for s, runs in found]
        cells = (f"{lift:.2f}; {bits:.3f}" for lift, bits in (*means, np.mean(means, axis=0)))
        rows.append([name, *cells])
    print_table(["Lift; bits", *splits, "Mean"], rows)


def live(data: Path, seeds: range) -> None:
    """One snapshot after an eighth of a shuffled log, beside a fresh one at its end."""
    rows = []
    for name, log in real_logs(data).items():
        bits = []
        for seed in seeds:
            split = Split(log.sample(frac=1, random_state=seed))
            eighth, settings = len(split.log) // 8, {"segments": SEGMENTS, "seed": seed}
            engine = replayed(split.log[:eighth], by="choices", snapshot_every=None, **settings)
            kept = split.bits(segments(feed(engine, split.log[eighth:]), split.users))
            engine.snapshot(fresh=True)
            bits.append((kept, split.bits(segments(engine, split.users))))
        kept, fresh = np.mean(bits, axis=0)
        rows.append([name, f"{kept:.3f}", f"{fresh:.3f}", f"{kept / fresh:.0%}"])
    print_table(["Bits", "Live", "Fresh snapshot", "Kept"], rows)


def planted(_data: Path, seeds: range) -> None:
    labels = ("dislike", "like")
    cases = [
        ("Four tastes", "choices", simulate_tastes, {}),
        ("Tastes of 60, 25, 10 and 5%", "choices", simulate_tastes, {"shares": (60, 25, 10, 5)}),
        ("Random choices", "choices", simulate_tastes, {"focus": 0, "segments": 1}),
        ("Four tastes, random labels", "both", with_random_labels, {}),
        ("Two groups who like opposite items", "both", opposite_likes, {}),
        (
            "Four groups who like other items",
            "both",
            simulate_tastes,
            {"focus": 0, "labels": labels},
        ),
        ("The default simulated shop", "both", simulate, {}),
    ]
    rows = []
    for name, by, make, shape in cases:
        right, limit, counts = [], [], []
        for seed in seeds:
            made = make(seed=seed, **shape)
            engine = replayed(made.log, by=by, seed=seed, snapshot_every=None)
            found = segments(engine, made.truth["user"])
            right.append(is_right(found, column_for(made.truth, made.truth["user"])).mean())
            limit.append(made.bayes)
            counts.append(str(len(engine.model.ids)))
        figures = (f"{100 * np.mean(shares):.1f}" for shares in (right, limit))
        rows.append([name, f"`{by}`", ", ".join(counts), *figures])
    print_table(["Planted", "`--by`", "Segments found", "Placed rightly, %", "Bayes limit"], rows)


def opposite_likes(seed: int, users: int = 2_000) -> Simulation:
    """Two groups who choose alike and like half of their items, but each the other's dislikes."""
    made = simulate_tastes(users=users, segments=2, items=200, events=12, focus=0, seed=seed)
    random, log = np.random.default_rng(seed), made.log
    item = log["item"].combine_chunks().dictionary_encode().indices.to_numpy()
    leans = (item + column_for(made.truth, log["user"])) % 2 == 1
    is_typical = random.random(len(log)) < 0.85
    # The Bayes rule is a majority vote over a user's labels, with ties split.
    user = log["user"].combine_chunks().dictionary_encode().indices.to_numpy()
    bayes = (np.sign(np.bincount(user, 2 * is_typical - 1)).mean() + 1) / 2
    log = log.append_column("label", pa.array(np.where(leans == is_typical, "like", "dislike")))
    return Simulation(log, made.truth, bayes)


def with_random_labels(seed: int) -> Simulation:
    made = simulate_tastes(seed=seed)
    labels = np.random.default_rng(seed).choice(["dislike", "like"], len(made.log))
    return replace(made, log=made.log.append_column("label", pa.array(labels)))


def stability(data: Path, seeds: range) -> None:
    """The users whom Online Retail's last 1% of events, and a snapshot, move."""
    log, rows = pa.Table.from_pandas(online_retail(data), preserve_index=False), []
    cut = len(log) * 100 // 101
    users = log["user"][:cut].unique()
    for count in (SEGMENTS, "auto"):
        moved = []
        for seed in seeds:
            engine = replayed(log[:cut], segments=count, seed=seed, snapshot_every=None)
            before = segments(engine, users)
            feed(engine, log[cut:]).snapshot()
            moved.append(np.mean(segments(engine, users) != before))
        rows.append([f"`--segments {count}`", f"{np.mean(moved):.1%}", f"{max(moved):.1%}"])
    print_table(["Users moved", "Mean", "Most"], rows)


def ingest_rates(workload: Workload) -> dict[str, float]:
    """The engines take turns, so that the machine's changing speed falls on all alike."""
    half, settings = len(workload.log) // 2, {"snapshot_every": None, **workload.settings}
    engines = {by: replayed(workload.log[:half], by=by, **settings) for by in BY}
    batch = check_frame(Validator(engines["labels"].settings), workload.log[half:])
    seconds = dict.fromkeys(BY, 0.0)
    for start in range(0, len(batch), TURN):
        for by, engine in engines.items():
            seconds[by] += seconds_of(partial(engine.ingest, batch.slice(start, start + TURN)))
    return {by: len(batch) / seconds[by] for by in BY}


def speed(_data: Path, _seeds: range) -> None:
    workload, rows = marketplace(), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        csv.write_csv(workload.log, path, csv.WriteOptions(quoting_style="none"))
        for by, ingest in ingest_rates(workload).items():
            command = [*STREAMSEG, "replay", path, *workload.flags, f"--by={by}"]
            seconds, megabytes = cost_of([*command, "--out", Path(folder, "users.csv")], runs=3)
            rows.append([f"`{by}`", rate(ingest), f"{seconds:.1f} s", f"{megabytes:.0f} MB"])
    print_table(["`--by`", "Ingest", "Whole replay", "Its peak memory"], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (peers, live, planted, stability, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("studies", nargs="*", choices=studies)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    for name in arguments.studies or studies:
        studies[name](arguments.data, range(arguments.seeds))
