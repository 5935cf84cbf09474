"""Spectral projection: the principal components of the sparse cells, and how many are real."""

import numpy as np

from streamseg.columnar.arrays import Floats
from streamseg.model.fitting.blocks import Blocks

_SPARE = 3
"""Extra directions, which speed up the convergence of those that are wanted."""
_ITERATIONS = 8
_SHIFT = 0.5
"""Taken off the spectrum, in which noise is at 1, to widen the gap above the noise."""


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
    for _ in range(_ITERATIONS if size < columns else 1):
        basis = np.linalg.qr(image).Q
        image = moments_times(basis) - _SHIFT * basis
    values, vectors = np.linalg.eigh(basis.T @ image)
    directions = scale * (basis @ vectors[:, ::-1][:, :count])
    return values[::-1][:count] + _SHIFT, directions.reshape(categories, width, -1)


def noise_edge(users: int, columns: int) -> float:
    """The largest eigenvalue that noise alone reaches: the edge of the Marchenko-Pastur law."""
    return float((1 + np.sqrt(columns / users)) ** 2)
