"""What the studies share: running the engine, comparing with the truth, printing a table."""

import argparse
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
from scipy.optimize import linear_sum_assignment

from streamseg.columnar.slices import finish
from streamseg.engine.engine import Engine
from streamseg.events.objects import check_frame
from streamseg.events.validator import Validator
from streamseg.model.fitting.blocks import Blocks
from streamseg.model.fitting.latent import Classes, latent_classes
from streamseg.settings import Settings
from streamseg.state import sampling


def feed(engine, log):
    engine.learn(check_frame(Validator(engine.settings), log))
    return engine


def replayed(log, **settings):
    """An engine after what ``streamseg replay`` does: the log, and then a last snapshot."""
    engine = feed(Engine(Settings(**settings)), log)
    engine.snapshot(fresh=True)
    return engine


def column_for(table, users, name="segment"):
    """A column of a table with one row a user, in the order of ``users``."""
    return table[name].take(pc.index_in(users, table["user"])).to_numpy()


def segments(engine, users):
    return column_for(engine.users_table(), users)


def is_right(found, planted):
    """For each user, whether their segment is the planted one under the best renaming."""
    overlap = np.zeros((found.max() + 1, planted.max() + 1))
    np.add.at(overlap, (found, planted), 1)
    renamed = np.full(len(overlap), -1)
    rows, columns = linear_sum_assignment(overlap, maximize=True)
    renamed[rows] = columns
    return renamed[found] == planted


def accuracy(engine, truth):
    """The percentage of users who are in their planted segment."""
    return 100 * is_right(segments(engine, truth["user"]), truth["segment"].to_numpy()).mean()


def sampled_users(engine, sample):
    """The names of a sample's users, in its order."""
    users, _ = finish(sampling.choose_users(engine.ledger, len(sample.keys)))
    return engine.ledger.users.names().take(users)


def em_posterior(sample, count, seed):
    """The paper's EM: class probabilities (users, count) and rates (count, categories, labels)."""
    shares, rates = latent_classes(sample.cells, len(sample.categories), count, seed=seed)
    classes = Classes(np.log(shares), np.log(rates).transpose(1, 2, 0))
    return classes.posterior(Blocks.of(sample.cells, len(sample.categories)))[0], rates


def arguments(description, *, runs=None, folders=()):
    parser = argparse.ArgumentParser(description=description)
    if runs:
        parser.add_argument("--runs", type=int, default=runs, help="seeds to average over")
    for name in folders:
        parser.add_argument(name, type=Path, help="the data set's folder")
    return parser.parse_args()


def print_table(header, rows):
    """Markdown, one row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        cells = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()
