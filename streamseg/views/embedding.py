"""Lays users out on a plane, so that those who are alike lie near each other.

Each user is pulled towards their nearest neighbours and pushed away from others drawn at random,
as in LargeVis and UMAP. The segments play no part in it, so the map shows them apart only where
they are. It takes a fraction of a second, since a dashboard needs a map for each new model.
"""

import numpy as np

from streamseg.columnar.arrays import Float32s, Floats

_NEIGHBOURS, _STRANGERS = 10, 12
"""For each user and step. More strangers spread a map out, and more neighbours tighten it."""

_STEPS = 150
"""Twice as many change little that the eye can see."""

_RATE, _LONGEST_PUSH, _NEAREST = 0.2, 4.0, 0.01
"""The first step's size, and bounds that keep two users in one place from flying apart."""

_START_SPREAD = 4.0
"""Wide enough, in units of the neighbours' distance, that the first layout's order survives."""


def embed(positions: Float32s) -> Floats:
    """From (users, dimensions) to (users, 2), within 0 and 1. It is the same at each call."""
    count, random = len(positions), np.random.default_rng(0)
    centred = np.pad(positions - positions.mean(axis=0), ((0, 0), (0, 2)))
    distances = (centred**2).sum(axis=1) - 2 * centred @ centred.T
    np.fill_diagonal(distances, np.inf)
    nearest = max(min(_NEIGHBOURS, count - 1), 1)
    neighbours = np.argpartition(distances, nearest - 1, axis=1)[:, :nearest]

    # Points are complex numbers. They start on the first two principal components.
    points = centred @ (np.linalg.eigh(centred.T @ centred)[1][:, -2:] @ [1j, 1])
    points *= _START_SPREAD / (points.std() or 1)
    points += random.normal(scale=_NEAREST, size=(count, 2)) @ [1, 1j]
    for rate in np.linspace(_RATE, 0, _STEPS, endpoint=False):
        pull = points[neighbours] - points[:, None]
        pull /= 1 + np.abs(pull) ** 2
        push = points[:, None] - points[random.integers(count, size=(count, _STRANGERS))]
        length = np.abs(push)
        push *= np.minimum(
            4 / ((_NEAREST + length**2) * (1 + length**2)), _LONGEST_PUSH / (_NEAREST + length)
        )
        points += rate * (pull.sum(axis=1) + push.sum(axis=1))
        np.subtract.at(points, neighbours.ravel(), rate * pull.ravel())

    # The longer side goes across, as a page's does.
    plane = np.column_stack([points.real, points.imag])
    plane = plane @ np.linalg.eigh(np.cov(plane.T, bias=True))[1][:, ::-1]
    plane -= plane.min(axis=0)
    places: Floats = plane / np.maximum(plane.max(axis=0), _NEAREST)
    return places
