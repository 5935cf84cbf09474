"""The masked factorization: a few numbers a user that explain all of the user's observed cells.

This is probabilistic PCA with missing cells. User u has a position x ~ N(0, I), extended by a 1
for the intercept, and category b has the loadings W_b = [V_b, m_b]. A cell with n observations
has the mean deviation

    z = W_b x + noise,   with the precision   p = 1 / (overlap / n + overdispersion)

A spectral projection gives the rank and the first loadings. EM then alternates least squares in
which each side allows for the other's uncertainty, so both ridges are estimated, not searched for.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamseg.columnar.arrays import Floats
from streamseg.columnar.jit import kernel
from streamseg.model.fitting.blocks import Blocks
from streamseg.model.fitting.standardize import Standard

_ITERATIONS = 12
"""Of EM. It starts from the spectral projection, so it has little way to go."""
_POWER_ITERATIONS = 8
"""Of the spectral projection, which need only be good enough for EM to start from."""
_SPARE = 3
"""Extra directions, which speed up the convergence of those that are wanted."""
_SHIFT = 0.5
"""Taken off the spectrum, in which noise is at 1, to widen the gap above the noise."""
_LEAST_SIGNAL = 0.1
"""The variance that a required direction starts with. From 0, EM could never raise it."""
_OVERDISPERSION = (0.0005, 0.2)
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
    ridge_share: float = 0.3
    """How much of the ridge holds a user's point back. All of it is best for predicting cells, but
    it crowds the users who have few into one middle segment. None of it sends a user with a single
    event to the most extreme segment."""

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
    values, directions, edge = spectrum(cells, precision, weight, ranks[1], random)
    rank = max(np.count_nonzero(values > edge), ranks[0])
    signal = np.maximum(values[:rank] - 1, _LEAST_SIGNAL)
    loadings = directions[:, :, :rank] * np.sqrt(signal * weight.sum())
    return np.pad(loadings, ((0, 0), (0, 0), (0, 1)))


def spectrum(
    cells: Blocks, precision: Floats, weight: Floats, count: int, random: np.random.Generator
) -> tuple[Floats, Floats, float]:
    """The ``principal_components`` of cells' mean deviations, and their ``noise_edge``."""
    cell_weight = cells.to_cells(weight)
    mass = cells.by_category(cell_weight * precision)
    scaled = cells.holding(cells.values * (np.sqrt(cell_weight) * precision)[:, None])
    edge = noise_edge(cells.users, np.count_nonzero(mass) * cells.values.shape[1])
    return *principal_components(scaled, mass, count, random), edge


def principal_components(
    cells: Blocks, mass: Floats, count: int, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """The largest eigenvalues (count,) of the cells' second moments, and their directions.

    ``mass`` (categories,) is the variance that noise alone gives a category's column, so that
    without a signal every eigenvalue is near 1. The directions (categories, d, count) are in the
    cells' own units. Subspace iteration needs nothing but products with the sparse cells.
    """
    categories, width = cells.categories, cells.values.shape[1]
    columns = categories * width
    scale = np.repeat(np.where(mass > 0, 1 / np.sqrt(np.maximum(mass, 1e-300)), 0), width)[:, None]

    def moments_times(basis: Floats) -> Floats:
        users = cells.times((scale * basis).reshape(categories, width, -1))
        product: Floats = scale * cells.totals(users).reshape(columns, -1)
        return product

    size = min(count + _SPARE, columns)
    image = random.standard_normal((columns, size))
    # Much of what sets users apart is the same in all categories, so the search starts there.
    alike = min(width, size - 1)
    image[:, :alike] = (np.sqrt(mass)[:, None, None] * np.eye(width, alike)).reshape(columns, alike)
    for _ in range(_POWER_ITERATIONS if size < columns else 1):
        basis = np.linalg.qr(image).Q
        image = moments_times(basis) - _SHIFT * basis
    values, vectors = np.linalg.eigh(basis.T @ image)
    directions = scale * (basis @ vectors[:, ::-1][:, :count])
    return values[::-1][:count] + _SHIFT, directions.reshape(categories, width, -1)


def noise_edge(users: int, columns: int) -> float:
    """The largest eigenvalue that noise alone reaches: the edge of the Marchenko-Pastur law."""
    return float((1 + np.sqrt(columns / users)) ** 2)


def _expect(
    cells: Blocks, precision: Floats, weight: Floats, loadings: Floats, second: Floats
) -> _Moments:
    """The E-step. ``second`` is E[W_b' W_b], which holds E[V_b' V_b] and E[V_b' m_b].

    C = (I + sum over u's cells of p E[V_b' V_b])^-1        the covariance of x
    E[x] = C sum over u's cells of p (V_b' z - E[V_b' m_b])
    xx_b = sum over b's cells of w p (C + E[x] E[x]')       w: the user's weight
    zx_b = sum over b's cells of w p z E[x]'
    """
    square = second.shape[1:]
    moments = _Moments(np.zeros(second.shape), np.zeros(loadings.shape), np.zeros(square))
    loadings, second = np.ascontiguousarray(loadings), np.ascontiguousarray(second)
    scratch = np.zeros((square[0] + 2, square[0]))
    _add_moments(cells, precision, weight, loadings, second, scratch, moments)
    return moments


def _maximize(moments: _Moments, spread: Floats, share: Floats) -> tuple[Floats, Floats, Floats]:
    """Each category's loadings, their second moments, and their ``spread`` across categories.

    A category is drawn towards the loadings that all have in common, so a rare one borrows
    from the rest, and a direction that only fits noise fades. With each row of W_b drawn from
    N(that row of W, S), where W is the common loadings and S the spread:

        U_b = (S^-1 + xx_b)^-1                      the covariance of a row of W_b
        W_b = W + (zx_b - W xx_b) U_b               W is such that the second terms add up to 0
        E[W_b' W_b] = W_b' W_b + d U_b
        S = the mean over categories of (W_b - W)' (W_b - W) / d + U_b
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
    """The loop of ``_expect``. ``work`` (rank + 3, rank + 1) holds x x', C^-1 E[x] and E[x]."""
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
