"""From a matrix of choices to one short row for each item, such that a user is the sum of theirs.

User u has made d_u choices. Item j was chosen n_j times, which is the share p_j of all choices.
x_uj is 1 if u chose j, and r_uj is how far their rating lies above the item's mean. Then

    what u chooses deviates from the pool by   (x_uj - d_u p_j) / sqrt((d_u + 5) (n_j + 15))
    how u rates deviates from the pool by       x_uj r_uj       / sqrt((d_u + 5) (n_j + 15))

The first is sparse plus rank one, and the second sparse, so neither is ever made dense. With V the
top right singular vectors, item j's row is V_j / sqrt(n_j + 15), less the mean row for choices.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigsh

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.model.choices.matrix import ChoiceMatrix
from streamseg.model.choices.online import ITEM_PRIOR, TINY

_USER_PRIOR = 5.0
"""Pseudo-choices, without which the users who have the fewest would lead the fit."""
_CATEGORY_PRIOR = 10.0
"""A choice of an item that has so many counts half for its category."""
_ABOVE_NOISE = 1.1
"""A real direction has so many times the variance of the first one in shuffled data, which
itself varies by a few percent from one shuffle to the next."""
_TAPER = 0.25
"""A direction counts by its share of signal, to this power. It then fades in as it gains on the
others, where a hard cut would move users each time two directions change places."""
_HEAD, _HEAD_EDGE = 300, 6
"""Users are compared on about so many of the most popular items, since a segment is offered
those. An item with half the choices of the last of them counts 2 ** -6 as much."""
_TAIL = 0.25
"""The least weight of a direction that only other items show, so that a niche can be found.
On five real logs, 0.1 predicted all items less well, and 1 the top items."""
_TOLERANCE = 0.01
"""Of the eigenvalues. It is a bound on the residual, and the values are far closer than that."""
_SHIFT = 1e-3
"""Added to all eigenvalues, so that the iteration goes on where the data have no variance."""
_DENSE = 200
"""Up to so many columns, a full eigendecomposition is faster than Lanczos iteration."""

Product = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Part:
    """A user whose d choices have rows that sum to s is at ``scale * s / sqrt(s's + noise * d)``.

    That is nearly unit length, so activity does not decide the segment. But a user whose sum is
    no longer than chance would make it stays nearer to the pool, which is at the origin.
    """

    entries: csr_array
    """(users, columns): what each row is multiplied by."""
    rows: Floats
    """(columns, dimensions)"""
    noise: float
    spectrum: Floats
    """The first directions' variances, as multiples of the largest in shuffled data."""
    scale: float = 1.0

    @property
    def directions(self) -> int:
        """How many stand clear of the noise."""
        return int(np.count_nonzero(self.spectrum > _ABOVE_NOISE))

    @property
    def reliability(self) -> float:
        """The share of the first direction's variance that is signal; 0 for mere noise."""
        return float(1 - 1 / self.spectrum[0]) if self.directions else 0.0

    def positions(self) -> Floats:
        """(users, dimensions)"""
        sums, activity = self.entries @ self.rows, np.diff(self.entries.indptr)
        length = np.sqrt((sums**2).sum(axis=1) + self.noise * activity + TINY)
        positions: Floats = self.scale * sums / length[:, None]
        return positions

    def head(self, users: int) -> "Part":
        return replace(self, entries=self.entries[:users])

    def scaled(self, unit: float) -> "Part":
        """Such that the positions' variance is the reliability, in this unit."""
        variance = max(float(self.positions().var(axis=0).sum()), TINY)
        return replace(self, scale=self.scale * (unit * (self.reliability or 1) / variance) ** 0.5)

    def narrowed(self, cluster: Int64s, count: int) -> "Part":
        """Only the directions that the clusters' centroids span: no other tells them apart."""
        centroids = np.eye(count)[cluster].T @ self.positions()
        basis, sums = np.linalg.svd(centroids, full_matrices=False).Vh.T, self.entries @ self.rows
        # What a usual sum loses of its length goes to ``noise``, so that positions stay put.
        dropped = (sums**2).sum(axis=1) - ((sums @ basis) ** 2).sum(axis=1)
        noise = max(float(np.median(dropped / np.diff(self.entries.indptr))), 0)
        return replace(self, rows=self.rows @ basis, noise=self.noise + noise)


def project_choices(matrix: ChoiceMatrix, rank: int, random: np.random.Generator) -> Part:
    """Rows for which items users choose.

    A choice also counts for its item's category, the more so the fewer have chosen the item. So a
    rare item's row leans on its category's, and a new item's row is just that.
    """
    chosen, items, activity = matrix.chosen, len(matrix.item), matrix.activity
    lean = (_CATEGORY_PRIOR / (matrix.popularity + _CATEGORY_PRIOR))[:items]
    to_category = csr_array(
        (lean, (np.arange(items), items + matrix.category[:items])), (chosen.shape[1],) * 2
    )
    spread = (to_category + diags_array(np.ones(chosen.shape[1]))).astype(np.float32)
    popularity = matrix.popularity @ spread
    by_item = (popularity + ITEM_PRIOR) ** -0.5
    by_user = (activity + _USER_PRIOR) ** -0.5
    share = popularity / activity.sum()

    def moments(choices: csr_array) -> Product:
        scaled = _scaled(choices @ spread, by_user, by_item)
        expected, pool = (by_user * activity).astype("f4"), (by_item * share).astype("f4")
        transposed = scaled.T.tocsr()

        def product(vector: Floats) -> Floats:
            users = scaled @ vector - expected * (pool @ vector)
            return transposed @ users - pool * (expected @ users)  # type: ignore[no-any-return]

        return product

    shuffled = csr_array(
        (chosen.data, random.permutation(chosen.indices), chosen.indptr), chosen.shape
    )
    vectors, weights, spectrum = _directions(
        moments(chosen), moments(shuffled), len(share), rank, random
    )
    rows = by_item[:, None] * vectors
    rows = (spread @ rows - share @ rows) * weights @ _head_metric(vectors, popularity)
    return _part(matrix, chosen, rows, spectrum)


def project_ratings(matrix: ChoiceMatrix, rank: int, random: np.random.Generator) -> Part:
    """Rows for which items users like, beyond how they rate each category as a whole."""
    residuals, category = matrix.residuals(), matrix.category
    popularity = matrix.popularity * (np.arange(len(category)) < len(matrix.item))
    by_item = (popularity + ITEM_PRIOR) ** -0.5
    by_user = (matrix.activity + _USER_PRIOR) ** -0.5
    whole = popularity * by_item
    whole /= np.sqrt(np.bincount(category, whole**2) + TINY)[category]

    def within_categories(vector: Floats) -> Floats:
        """Take out what is the same for all items of a category: the label model has that."""
        return vector - whole * np.bincount(category, whole * vector)[category]

    def moments(ratings: csr_array) -> Product:
        scaled = _scaled(ratings, by_user, by_item)
        transposed = scaled.T.tocsr()
        return lambda vector: within_categories(
            transposed @ (scaled @ within_categories(vector).astype("f4"))
        )

    flipped = matrix.holding(residuals.data * random.choice([-1, 1], len(residuals.data)))
    vectors, weights, spectrum = _directions(
        moments(residuals), moments(flipped), len(category), rank, random
    )
    rows = (by_item * (popularity > 0))[:, None] * vectors * weights
    return _part(matrix, residuals, rows, spectrum)


def _part(matrix: ChoiceMatrix, entries: csr_array, rows: Floats, spectrum: Floats) -> Part:
    by_chance = matrix.by_column(entries.data**2) @ (rows**2).sum(axis=1) / len(entries.data)
    return Part(entries, rows, float(by_chance), spectrum)


def _scaled(entries: csr_array, by_user: Floats, by_item: Floats) -> csr_array:
    factors = np.repeat(by_user, np.diff(entries.indptr)) * by_item[entries.indices]
    values = (entries.data * factors).astype(np.float32)
    return csr_array((values, entries.indices, entries.indptr), entries.shape)


def _directions(
    moments: Product, shuffled: Product, columns: int, rank: int, random: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """At most ``rank`` directions (columns, n), their weights (n,), and ``Part.spectrum``.

    This is Horn's parallel analysis: what shuffled data reaches too is noise. If all is noise,
    the strongest directions are kept anyway, since a given number of segments must be filled.
    """
    values, vectors = _eigenpairs(moments, columns, rank + 1, random)
    edge = _eigenpairs(shuffled, columns, 1, random)[0][0]
    is_real = values[0] > _ABOVE_NOISE * edge
    first_left_out = values[rank] if rank < len(values) else TINY
    signal = 1 - max(first_left_out, edge if is_real else 0) / values[:rank]
    kept = max(int(np.count_nonzero(signal > 0)), 1)
    weights = np.maximum(signal[:kept], 0) ** _TAPER
    return vectors[:, :kept], weights, values / edge


def _eigenpairs(
    moments: Product, columns: int, count: int, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """The largest eigenvalues, falling and positive, and their vectors (columns, count)."""
    if columns <= max(_DENSE, 2 * count):
        values, vectors = np.linalg.eigh([moments(unit) for unit in np.eye(columns)])
    else:
        operator = LinearOperator((columns,) * 2, lambda v: moments(v) + _SHIFT * v, dtype="f4")
        start = random.standard_normal(columns, np.float32)
        values, vectors = eigsh(operator, count, which="LA", v0=start, tol=_TOLERANCE)
        values = values - _SHIFT
    order = np.argsort(-values)[:count]
    return np.maximum(values[order], TINY, dtype=np.float64), vectors[:, order].astype(np.float64)


def _head_metric(vectors: Floats, popularity: Floats) -> Floats:
    """(n, n): stretches each direction by how much of it lies on the most popular items."""
    last = np.sort(popularity)[-_HEAD:][0]
    weight = 1 / (1 + (last / np.maximum(popularity, 1)) ** _HEAD_EDGE)
    shares, axes = np.linalg.eigh(vectors.T @ (weight[:, None] * vectors))
    metric: Floats = axes * np.sqrt(np.maximum(shares / max(shares[-1], TINY), _TAIL))
    return metric
