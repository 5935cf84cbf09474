"""The masked factorization: a few numbers a user that explain all of the user's observed cells.

A cell with n observations has the mean deviation ``z = V_b x + m_b + noise``, where x is the
user's position and the noise has the variance ``overlap / n + overdispersion``. This is
probabilistic PCA with missing cells, fitted by EM. It is alternating least squares in which each
side allows for the other's uncertainty, and both ridges are estimated instead of searched for.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamseg.columnar.arrays import Floats
from streamseg.columnar.jit import kernel
from streamseg.model.fitting.blocks import Blocks
from streamseg.model.fitting.spectral import noise_edge, principal_components
from streamseg.model.fitting.standardize import Standard

_ITERATIONS = 12
_OVERDISPERSION = (0.002, 0.2)
"""Its range. A cell's weight never exceeds the inverse, however many observations it has."""
_NEGLIGIBLE = 0.02
"""A direction with less than this share of the first one's variance is not worth its cost."""
_LEAST_VARIANCE = 1e-3
"""Assumed of the first direction, so that users can be ordered even where all may be noise."""


@dataclass(frozen=True)
class Factors:
    """What folding a user in needs. Positions are an isometric image of the rows of U V'.

    With each cell damped by ``1 / (overlap + n * overdispersion)``, a user is expected at
    the x that solves ``(diag(ridge) + sum of n * gram) x = sum of features @ pull``.
    """

    pull: Floats
    """(categories, features, rank)"""
    gram: Floats
    """(categories, rank, rank)"""
    ridge: Floats
    """(rank,)"""
    overdispersion: float
    """The variance of a cell that neither the factors nor its few observations explain."""
    overlap: float
    """Observations an event. A rating in three genres is three, but is one piece of evidence."""

    @property
    def rank(self) -> int:
        return len(self.ridge)


class _Moments(NamedTuple):
    """Weighted sums over users, with x extended by a 1 for the intercept m_b."""

    xx: Floats
    """(categories, rank + 1, rank + 1)"""
    zx: Floats
    """(categories, d, rank + 1)"""
    users: Floats
    """(rank + 1, rank + 1): x x', once a user."""


def factorize(
    features: Blocks,
    standard: Standard,
    weight: Floats,
    overlap: float,
    ranks: tuple[int, int],
    random: np.random.Generator,
) -> Factors:
    """Fit factors whose rank is the one in ``ranks`` (least, most) that the data supports."""
    size = standard.observations(features)
    mean = features.each_times(standard.deviation) / np.maximum(size, 1)[:, None]
    cells, cell_weight = features.holding(mean), features.to_cells(weight)
    squares = np.einsum("cd,cd->c", mean, mean)
    share = cells.by_category(cell_weight) / cell_weight.sum()

    overdispersion = _OVERDISPERSION[0]
    loadings = _spectral_start(
        cells, size / (overlap + size * overdispersion), weight, ranks, random
    )
    second = loadings.transpose(0, 2, 1) @ loadings
    spread = np.tensordot(share, second, 1) / mean.shape[1]
    spread[-1, -1] = _LEAST_VARIANCE
    for _ in range(_ITERATIONS):
        precision = size / (overlap + size * overdispersion)
        moments = _expect(cells, precision, weight, loadings, second)
        loadings, second, spread = _maximize(moments, spread, share)
        # A cell's weighted squared residual is 1 + precision * (the overdispersion still missing).
        weighted = cell_weight * precision
        residual = (weighted @ squares - _explained(moments, loadings)) / mean.shape[1]
        overdispersion += (residual - cell_weight.sum()) / weighted.sum()
        overdispersion = float(np.clip(overdispersion, *_OVERDISPERSION))
        # Rescaling users to unit variance each time converges in a few steps instead of hundreds.
        change = _to_unit_variance(moments.users)
        loadings = loadings @ change
        second, spread = change.T @ second @ change, change.T @ spread @ change
    return Factors(*_isometric(standard, loadings, share, ranks[0]), overdispersion, overlap)


def _spectral_start(
    cells: Blocks,
    precision: Floats,
    weight: Floats,
    ranks: tuple[int, int],
    random: np.random.Generator,
) -> Floats:
    """(categories, d, rank + 1): loadings along the components that stand out of the noise."""
    cell_weight = cells.to_cells(weight)
    mass = cells.by_category(cell_weight * precision)
    scaled = cells.holding(cells.values * (np.sqrt(cell_weight) * precision)[:, None])
    values, directions = principal_components(scaled, mass, ranks[1], random)
    edge = noise_edge(cells.users, np.count_nonzero(mass) * cells.values.shape[1])
    rank = max(np.count_nonzero(values > edge), ranks[0])
    loadings = directions[:, :, :rank] * np.sqrt(np.maximum(values[:rank] - 1, 0.1) * weight.sum())
    return np.pad(loadings, ((0, 0), (0, 0), (0, 1)))


def _expect(
    cells: Blocks, precision: Floats, weight: Floats, loadings: Floats, second: Floats
) -> _Moments:
    square = second.shape[1:]
    moments = _Moments(np.zeros(second.shape), np.zeros(loadings.shape), np.zeros(square))
    loadings, second = np.ascontiguousarray(loadings), np.ascontiguousarray(second)
    scratch = np.zeros((square[0] + 2, square[0]))
    _add_moments(cells, precision, weight, loadings, second, scratch, moments)
    return moments


def _maximize(moments: _Moments, spread: Floats, share: Floats) -> tuple[Floats, Floats, Floats]:
    """Each category's loadings, their second moments, and their ``spread`` across categories.

    A category is drawn towards the loadings that all have in common, so a rare one borrows
    from the rest, and a direction that only fits noise fades.
    """
    width, identity = moments.zx.shape[1], np.eye(len(spread))
    shrink = np.linalg.inv(identity + moments.xx @ spread)
    information = (shrink @ moments.xx).sum(axis=0) + 1e-9 * identity
    evidence = (moments.zx @ shrink.transpose(0, 2, 1)).sum(axis=0)
    common = np.linalg.solve(information, evidence.T).T
    uncertainty = spread @ shrink
    own = (moments.zx - common @ moments.xx) @ uncertainty
    loadings = common + own
    second = loadings.transpose(0, 2, 1) @ loadings + width * uncertainty
    spread = np.tensordot(share, own.transpose(0, 2, 1) @ own / width + uncertainty, 1)
    return loadings, second, spread


def _explained(moments: _Moments, loadings: Floats) -> float:
    return float(np.sum((2 * moments.zx - loadings @ moments.xx) * loadings))


def _to_unit_variance(users: Floats) -> Floats:
    """The matrix that gives an extended position from one with mean 0 and variance 1."""
    mean = users[:-1, -1] / users[-1, -1]
    change = np.eye(len(users))
    change[:-1, :-1] = np.linalg.cholesky(users[:-1, :-1] / users[-1, -1] - np.outer(mean, mean))
    change[:-1, -1] = mean
    return change


def _isometric(
    standard: Standard, loadings: Floats, share: Floats, least_rank: int
) -> tuple[Floats, Floats, Floats]:
    """Rescale, so that distance between positions is distance between the cells they predict."""
    slopes, intercept = loadings[:, :, :-1], loadings[:, :, -1:]
    variance, axes = np.linalg.eigh(np.tensordot(share, slopes.transpose(0, 2, 1) @ slopes, 1))
    variance, axes = np.maximum(variance[::-1], 1e-100), axes[:, ::-1]
    rank = max(np.count_nonzero(variance >= _NEGLIGIBLE * variance[0]), least_rank)
    variance = np.maximum(variance[:rank], 1e-9 * variance[0])
    slopes = slopes @ (axes[:, :rank] / np.sqrt(variance))
    slopes *= np.where(share @ slopes.sum(axis=1) < 0, -1, 1)
    pull = standard.deviation @ slopes
    pull[:, : standard.labels] -= intercept.transpose(0, 2, 1) @ slopes
    ridge = min(variance[0] / _LEAST_VARIANCE, 1) / variance
    return pull, slopes.transpose(0, 2, 1) @ slopes, ridge


@kernel
def _add_moments(
    cells: Blocks,
    precision: Floats,
    weight: Floats,
    loadings: Floats,
    second: Floats,
    work: Floats,
    moments: _Moments,
) -> None:
    """The E-step. ``work`` (rank + 3, rank + 1) holds x x', then the right-hand side, then x."""
    rank = loadings.shape[2] - 1
    pull, x = rank + 1, rank + 2
    for user in range(len(weight)):
        for i in range(rank):
            work[pull, i] = 0.0
            for j in range(rank):
                work[i, j] = i == j
        for cell in range(cells.bounds[user], cells.bounds[user + 1]):
            category = cells.category[cell]
            for i in range(rank):
                along = -second[category, i, rank]
                for entry in range(loadings.shape[1]):
                    along += cells.values[cell, entry] * loadings[category, entry, i]
                work[pull, i] += precision[cell] * along
                for j in range(rank):
                    work[i, j] += precision[cell] * second[category, i, j]
        _invert(work, rank)
        for i in range(rank):
            work[x, i] = 0.0
            for j in range(rank):
                work[x, i] += work[i, j] * work[pull, j]
        work[x, rank] = 1.0
        for i in range(rank + 1):
            for j in range(rank + 1):
                covariance = work[i, j] if i < rank and j < rank else 0.0
                work[i, j] = weight[user] * (covariance + work[x, i] * work[x, j])
                moments.users[i, j] += work[i, j]
        for cell in range(cells.bounds[user], cells.bounds[user + 1]):
            category, scale = cells.category[cell], precision[cell]
            for i in range(rank + 1):
                for j in range(rank + 1):
                    moments.xx[category, i, j] += scale * work[i, j]
                for entry in range(loadings.shape[1]):
                    value = scale * cells.values[cell, entry]
                    moments.zx[category, entry, i] += value * work[i, rank]


@kernel
def _invert(matrix: Floats, size: int) -> None:
    """Gauss-Jordan in place on the positive definite corner ``matrix[:size, :size]``."""
    for pivot in range(size):
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1.0
        for j in range(size):
            matrix[pivot, j] *= scale
        for i in range(size):
            if i != pivot:
                factor, matrix[i, pivot] = matrix[i, pivot], 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[pivot, j]
