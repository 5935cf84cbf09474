"""Standardization: how far a cell is from what the pool expects, in units of one observation.

The paper's score is one direction of this deviation. That direction vanishes and then reverses as
a pooled rate crosses one half, so the whole deviation is kept, free of that sign. For a cell
with n observations in category b, whose features give the raw deviation r (see ``Layout``):

    z = L_b^-1 B' (r - n c_b)

c_b is the mean of r for one observation, B drops the direction in which label counts cannot vary,
and L_b L_b' is one observation's covariance in that basis. Where r is the label counts alone, c_b
is the pool's rates p and the covariance is diag(p) - p p'. With two labels and k of the second,
that makes z = (k - n p) / sqrt(p (1 - p)).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Floats
from streamseg.model.fitting.blocks import Blocks
from streamseg.model.pools.kinds import PoolKind
from streamseg.model.sample import Sample

_PRIOR = 10.0
"""Pseudo-observations that steady the rates and the noise of a rare category."""
_LEAST_VARIANCE = 1e-3
"""Added to the noise, so that a label seen a few times cannot outweigh all the others."""
_LEAST_DISPERSION = 0.1
"""Items that nearly decide their labels would otherwise make one surprise a certainty."""
HEAVY = 0.95
"""Users above this quantile of activity count for no more than one who is at it."""
RARE = "(rare categories)"
_SMALL_TABLE = 2**13
"""Categories times features: a table of this size is cheap whatever the data."""
_CELLS_A_LABEL = 2
"""With fewer cells, a category's own estimates are drawn almost wholly to the common ones."""
_LARGEST_TABLE = 2**24
"""Categories times features squared: 128 MB for each of the maps in ``Standard``."""
_SUM_STEP = 2.0**-20
"""Far above the rounding error of a sum, and far below anything that bears on a segment."""


@dataclass(frozen=True)
class Standard:
    """Linear maps of a cell's *features*: its label counts, followed by its sums."""

    pool: PoolKind
    rates: Floats
    """(categories, labels): the pool's label rates, with heavy users held down."""
    deviation: Floats
    """(categories, features, d): to the summed deviation, whose noise is 1 an observation."""
    expected: Floats
    """(categories, features, labels): to the label counts that the pool expects."""
    surprise: Floats
    """(categories, features): to the part of the deviation that label counts do not explain."""
    dispersion: float
    """The noise of a label around its item's rates, as a share of that around its category's."""

    @property
    def labels(self) -> int:
        return int(self.rates.shape[1])

    def observations(self, features: Blocks) -> Floats:
        """(cells,): how many observations each cell has."""
        return features.values[:, : self.labels] @ np.ones(self.labels)


def rounded(sample: Sample) -> Sample:
    """Without the last digits of the sums, which depend on the order in which events came."""
    sums, noise = (
        np.round(one / _SUM_STEP) * _SUM_STEP for one in (sample.cells.sums, sample.noise)
    )
    return replace(sample, cells=sample.cells._replace(sums=sums), noise=noise)


def merge_rare_categories(sample: Sample) -> Sample:
    """Where there are very many categories, let the rare ones share a last one, ``RARE``.

    The tables of a fit are then no larger than its cells, however many categories are named.
    """
    categories, width = len(sample.categories), sample.layout.width
    cells = np.bincount(sample.cells.category, minlength=categories)
    supported = int(np.count_nonzero(cells >= _CELLS_A_LABEL * len(sample.labels)))
    count = min(max(supported, _SMALL_TABLE // width), _LARGEST_TABLE // width**2)
    if count + 1 >= categories:
        return sample
    kept = np.sort(np.argsort(-cells, kind="stable")[:count])
    row = np.full(categories, count, np.int32)
    row[kept] = np.arange(count)

    def merged(table: Any) -> Any:
        return np.concatenate([table[kept], table[row == count].sum(axis=0, keepdims=True)])

    return replace(
        sample,
        cells=sample.cells._replace(category=row[sample.cells.category]),
        choices=sample.choices and sample.choices._replace(category=row[sample.choices.category]),
        categories=(*(sample.categories[index] for index in kept), RARE),
        pooled=merged(sample.pooled),
        noise=merged(sample.noise) if len(sample.noise) == categories else sample.noise,
    )


def influence(activity: Floats) -> Floats:
    """(users,): the weight in any estimate of the observations of users who have so many."""
    cap = max(float(np.quantile(activity, HEAVY, method="lower")), 1.0)
    return cap / np.maximum(activity, cap)


def standardize(sample: Sample, features: Blocks, weight: Floats) -> Standard:
    """Centre and whiten each category, from the ``features`` of users with this ``weight``."""
    layout = sample.layout
    pool, labels = layout
    totals = features.totals(weight[:, None])[:, :, 0]
    size = totals[:, :labels].sum(axis=1)
    rates = _rates(totals[:, :labels], sample.pooled.astype(np.float64))
    is_count = layout.to_counts().sum(axis=1)

    raw, basis = layout.to_deviation(), layout.basis()
    label_noise = rates[:, :, None] * np.eye(labels) - rates[:, :, None] * rates[:, None, :]
    if not pool.has_sums:
        centre, noise = rates, label_noise
    else:
        overall = (totals @ raw).sum(axis=0) / size.sum()
        centre = (totals @ raw + _PRIOR * overall) / (size + _PRIOR)[:, None]
        noise = _measured_noise(sample)
    centred = (raw - is_count[:, None] * centre[:, None, :]) @ basis
    whitening = _whitening(basis.T @ noise @ basis)
    deviation = centred @ whitening

    expected, dispersion = is_count[:, None] * rates[:, None, :], 1.0
    if layout.has_expected:
        expected = np.broadcast_to(layout.to_expected(), expected.shape)
        around_items = size @ np.trace(noise[:, 1:, 1:], axis1=1, axis2=2)
        around_category = size @ np.trace(label_noise, axis1=1, axis2=2)
        dispersion = float(
            np.clip(around_items / max(around_category, 1e-12), _LEAST_DISPERSION, 1.0)
        )
    surprise = deviation[:, :, -1] * pool.has_sums
    return Standard(pool, rates, deviation, expected, surprise, dispersion)


def _rates(counts: Floats, pooled: Floats) -> Floats:
    """The sample's rates. Where it has few observations, everyone's; failing those, the overall."""
    overall = counts.sum(axis=0) / counts.sum()
    prior = (pooled + _PRIOR * overall) / (pooled.sum(axis=1, keepdims=True) + _PRIOR)
    rates: Floats = (counts + _PRIOR * prior) / (counts.sum(axis=1, keepdims=True) + _PRIOR)
    return rates


def _measured_noise(sample: Sample) -> Floats:
    """(categories, d, d): one observation's covariance, drawn towards that of all categories."""
    size = sample.noise_counts()
    overall = sample.noise.sum(axis=0) / size.sum()
    if len(sample.noise) < len(sample.categories):  # one sum over all categories
        return np.broadcast_to(overall, (len(sample.categories), *overall.shape))
    noise: Floats = (sample.noise + _PRIOR * overall) / (size + _PRIOR)[:, None, None]
    return noise


def _whitening(noise: Floats) -> Floats:
    """Triangular, so that a direction means the same in every category.

    It also leaves the last direction free of what the others explain.
    """
    root = np.linalg.cholesky(noise + _LEAST_VARIANCE * np.eye(noise.shape[1]))
    return np.linalg.inv(root).astype(np.float64).transpose(0, 2, 1)
