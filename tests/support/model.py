"""Small inputs for the model's tests."""

import numpy as np
import pyarrow as pa

from streamseg.model.fitting.kmeans import Cloud
from streamseg.model.pools.cells import Cells


def log_of(rows):
    """A log from (user, category, label, how many) rows, each event on an item of its own."""
    events = [row[:3] for row in rows for _ in range(row[3])]
    user, category, label = zip(*events, strict=True)
    item = [f"i{number}" for number in range(len(events))]
    return pa.table({"user": user, "item": item, "category": category, "label": label})


def rater(user, likes, dislikes, category="c"):
    return [(user, category, "like", likes), (user, category, "dislike", dislikes)]


def cells_of(counts):
    """Packed cells from a dense (users, categories, labels) array."""
    user, category = np.nonzero(counts.any(axis=2))
    size = np.bincount(user, minlength=len(counts)).astype(np.int32)
    start = np.cumsum(size, dtype=np.int64) - size
    observed = counts[user, category].astype(np.int32)
    return Cells(start, size, category.astype(np.int32), observed, np.zeros((len(user), 0)))


def cloud_of(positions, metrics=None):
    """Points at these positions; without ``metrics``, distance is the plain one."""
    count, rank = positions.shape
    metrics = np.tile(np.eye(rank), (count, 1, 1)) if metrics is None else metrics
    i, j = np.tril_indices(rank)
    pulled = np.einsum("pij,pj->pi", metrics, positions)
    return Cloud.of(np.column_stack([pulled, metrics[:, i, j], np.ones(count)]), rank)
