"""Kernel densities on a grid, and their peaks."""

import numpy as np

from streamseg.columnar.arrays import Floats

_GRID = 128
_VALLEY = 0.6
"""Between two clear peaks, the density falls to this share of the lower one."""
_SIGNIFICANT = 3.0


def grid_for(values: Floats, bandwidth: float) -> Floats:
    """Even steps over all but the most extreme values, with room for the kernel's tails."""
    low, high = np.quantile(values, [0.001, 0.999])
    return np.linspace(low - 3 * bandwidth, high + 3 * bandwidth, _GRID)


def silverman(values: Floats) -> float:
    """Silverman's bandwidth, and never zero."""
    return max(0.9 * float(values.std()) * float(len(values) ** -0.2), 1e-9)


def smoothed_counts(values: Floats, grid: Floats, bandwidth: float) -> Floats:
    """(grid,): the sum of a Gaussian kernel of height 1 on each value, by linear binning."""
    steps = (values - grid[0]) / (grid[1] - grid[0])
    steps = steps[(steps >= 0) & (steps < len(grid) - 1)]
    below = steps.astype(np.int64)
    binned = np.bincount(below, 1 - (steps - below), len(grid))
    binned = binned + np.bincount(below + 1, steps - below, len(grid))
    counts: Floats = np.exp(-0.5 * ((grid[:, None] - grid) / bandwidth) ** 2) @ binned
    return counts


def clear_peaks(values: Floats, bandwidth: float) -> int:
    """How many peaks are parted from every higher one by a valley that is deep and not chance."""
    counts = smoothed_counts(values, grid_for(values, bandwidth), bandwidth)
    peaks = 1
    for place in np.flatnonzero((counts[1:-1] > counts[:-2]) & (counts[1:-1] >= counts[2:])) + 1:
        height = counts[place]
        sides = (counts[place - 1 :: -1], counts[place + 1 :])
        higher = (sides[0] >= height, sides[1] > height)
        valleys = [s[: h.argmax() + 1].min() for s, h in zip(sides, higher, strict=True) if h.any()]
        if valleys:
            valley = max(valleys)
            is_real = height - valley > _SIGNIFICANT * np.sqrt(height + valley)
            peaks += bool(is_real and valley < _VALLEY * height)
    return peaks
