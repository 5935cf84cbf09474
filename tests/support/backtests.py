"""Backtests of simulated logs."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamseg.backtest.timeline import Timeline
from streamseg.events.logs import Logs


def with_column(log, name, values):
    return log.set_column(log.column_names.index(name), name, pa.array(values))


def with_labels(log, chance, seed=0):
    """The log with labels drawn afresh, whoever the user is."""
    liked = np.random.default_rng(seed).random(len(log)) < chance
    return with_column(log, "label", np.where(liked, "like", "dislike"))


def saved(log, folder, name="log.csv"):
    pyarrow.csv.write_csv(log, folder / name)
    return folder / name


def timeline_of(log, folder, settings):
    return Timeline.read(Logs([str(saved(log, folder))], settings), None)


def backtest(cli, *arguments):
    return json.loads(cli("backtest", *arguments, "--json").stdout)
