"""The paper's Table 2: do segments predict ratings of movies that hardly anyone has rated?

The folder is MovieLens 1M (ratings.dat, movies.dat) or ml-latest-small (ratings.csv, movies.csv).
"""

import csv

import numpy as np
import pyarrow as pa

from benchmarks.accuracy.runs import (
    arguments,
    em_posterior,
    print_table,
    replayed,
    sampled_users,
    segments,
)

SEGMENTS = {"Action": 2, "Comedy": 4, "Drama": 4}
KNOWN_MOVIE = 30
"""A movie with so many ratings is trained on. The others are the new movies."""


def read(folder, name):
    if (folder / f"{name}.dat").is_file():
        lines = (folder / f"{name}.dat").read_text(encoding="latin-1").split("\n")
        return [line.rstrip("\r").split("::") for line in lines if line.strip()]
    if not (folder / f"{name}.csv").is_file():
        raise SystemExit(f"{folder}: has neither {name}.dat nor {name}.csv")
    with (folder / f"{name}.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))[1:]


def ratings_in(genre, folder):
    """Users and movies as numbers from 0, and whether a rating reaches its user's mean there."""
    movies = {row[0] for row in read(folder, "movies") if genre in row[-1].split("|")}
    rows = np.array([row[:3] for row in read(folder, "ratings") if row[1] in movies])
    user, movie = (np.unique(rows[:, column], return_inverse=True)[1] for column in (0, 1))
    rating = rows[:, 2].astype(float)
    return user, movie, rating * np.bincount(user)[user] >= np.bincount(user, rating)[user]


def chances(user, movie, like, count, users):
    """Each method's probability of a like, for each of ``users``. Strangers get the pool's."""
    log = pa.table({"user": user, "item": movie, "label": like.astype(np.int8)})
    result = {name: np.full(users, like.mean()) for name in ("pool", "em", "ours")}
    engine = replayed(log, segments=count, snapshot_every=None)
    segment = segments(engine, log["user"].cast(pa.string()))
    result["ours"][user] = np.bincount(segment, like)[segment] / np.bincount(segment)[segment]
    sample = engine.sample()
    posterior, rates = em_posterior(sample, count, seed=0)
    known = sampled_users(engine, sample).cast(pa.int64()).to_numpy()
    result["em"][known] = posterior @ rates[:, 0, 1]
    return result | {"dislike": np.zeros(users)}


def study(genre, folder):
    """The number of test ratings, and each method's accuracy, averaged over users."""
    user, movie, like = ratings_in(genre, folder)
    train = np.bincount(movie)[movie] >= KNOWN_MOVIE
    methods = chances(user[train], movie[train], like[train], SEGMENTS[genre], user.max() + 1)
    user, like = user[~train], like[~train]
    weights = 1 / np.bincount(user)[user]
    return len(user), {
        name: 100 * np.average((chance[user] >= 0.5) == like, weights=weights)
        for name, chance in methods.items()
    }


def rows(folder):
    for genre, count in SEGMENTS.items():
        tested, accuracy = study(genre, folder)
        names = "pool", "em", "ours", "dislike"
        yield genre, count, f"{tested:,}", *(accuracy[name] for name in names)


if __name__ == "__main__":
    header = "Genre", "K", "Test ratings", "Pool", "EM", "Ours", "Always dislike"
    print_table(header, rows(arguments(__doc__, folders=("movielens",)).movielens))
