"""Twelve categories and four segments, as more and more of the cells go missing."""

import warnings

import numpy as np

from benchmarks.accuracy.runs import (
    accuracy,
    arguments,
    column_for,
    em_posterior,
    is_right,
    print_table,
    replayed,
    sampled_users,
)
from streamseg.simulation import simulate


def stepmix(sample, count, seed):
    """StepMix's classes. It has no binomial model, so each observation gets a binary column."""
    from stepmix import StepMix

    cells = sample.cells
    place = np.arange(cells.counts.sum(axis=1).max())
    labels = np.where(
        place < cells.counts.sum(axis=1)[:, None], place < cells.counts[:, 1:], np.nan
    )
    # Columns have their own parameters, so a column's position must say nothing of its label.
    random = np.random.default_rng(seed)
    order = np.argsort(np.where(np.isnan(labels), 2, random.random(labels.shape)), axis=1)
    table = np.full((len(cells.size), len(sample.categories), len(place)), np.nan)
    user = np.repeat(np.arange(len(cells.size)), cells.size)
    table[user, cells.category] = np.take_along_axis(labels, order, axis=1)
    table = table.reshape(len(table), -1)
    table = table[:, ~np.isnan(table).all(axis=0)]
    model = StepMix(
        count, measurement="binary_nan", n_init=3, abs_tol=1e-5, random_state=seed, progress_bar=0
    )
    with warnings.catch_warnings(action="ignore"):
        return model.fit(table).predict(table)


def run(missing, seed):
    planted = simulate(missing=missing, seed=seed)
    ours = replayed(planted.log, segments=4, snapshot_every=None)
    sample = ours.sample()
    truth = column_for(planted.truth, sampled_users(ours, sample))
    peers = em_posterior(sample, 4, seed)[0].argmax(axis=1), stepmix(sample, 4, seed)
    return (
        accuracy(ours, planted.truth),
        *(100 * is_right(found, truth).mean() for found in peers),
        100 * planted.bayes,
    )


if __name__ == "__main__":
    seeds = range(arguments(__doc__, runs=5).runs)
    print_table(
        ("Cells missing", "Ours", "EM", "StepMix", "Bayes limit"),
        (
            (f"{missing:.0%}", *np.mean([run(missing, seed) for seed in seeds], axis=0))
            for missing in (0, 0.3, 0.6, 0.8)
        ),
    )
