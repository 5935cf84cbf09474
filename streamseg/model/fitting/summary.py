"""What a snapshot's segments look like, kept with the model for profiles and pictures."""

from dataclasses import dataclass

import numpy as np

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.model.fitting.latent import Evidence

_GRID = 128
"""Steps of a density: enough for a smooth picture."""


@dataclass(frozen=True)
class FitSummary:
    """Measured on the users that the model was fitted to, with heavy users held down."""

    grid: Floats
    """(steps,): positions on the standardized scores' first principal component."""
    density: Floats
    """(segments, steps): each segment's part of the density there. Together they integrate to 1."""
    users: Int64s
    """(segments,)"""
    counts: Floats
    """(segments, categories, labels)"""
    expected: Floats
    """(segments, categories, labels): what the pool expects of the same observations."""
    surprise: Floats
    """(segments, categories): the mean surprise that labels do not explain, in standard
    deviations. It is positive for less popular items (``choice``), or for labels that go against
    the item's own (``item``). The ``category`` pool has none."""
    deviation: Floats
    """(segments, categories): how far the mean label is above the pool's, towards the last label,
    in standard deviations of one observation. For ``choice``, the ``surprise``."""
    distance: Floats
    """(segments, categories): the length of the whole standardized deviation."""

    @property
    def observations(self) -> Floats:
        """(segments, categories)"""
        total: Floats = self.counts.sum(axis=2)
        return total


def summarize(scores: Floats, evidence: Evidence, cluster: Int64s, count: int) -> FitSummary:
    """Describe the clusters of users, whose first component is ``scores`` (users,)."""
    standard = evidence.standard
    totals = evidence.features.totals(np.eye(count)[cluster] * evidence.weight[:, None])
    totals = totals.transpose(0, 2, 1)
    counts, expected = totals[:, :, : standard.labels], totals @ standard.expected
    # One pseudo-observation keeps a cell with next to none from standing out.
    size = counts.sum(axis=2) + 1
    surprise = (totals @ standard.surprise[:, :, None])[:, :, 0] / size
    distance = np.linalg.norm(totals @ standard.deviation, axis=2) / size
    steps = np.arange(standard.labels)
    variance = standard.rates @ steps**2 - (standard.rates @ steps) ** 2
    lean = (counts - expected) @ steps / size / np.sqrt(np.maximum(variance, 1e-3))[:, None]

    bandwidth = silverman(scores)
    grid = grid_for(scores, bandwidth)
    bandwidth = max(bandwidth, grid[1] - grid[0])
    heights = [smoothed_counts(scores[cluster == index], grid, bandwidth) for index in range(count)]
    return FitSummary(
        grid=grid,
        density=np.array(heights) / (len(scores) * bandwidth * np.sqrt(2 * np.pi)),
        users=np.bincount(cluster, minlength=count),
        counts=counts.transpose(1, 0, 2),
        expected=expected.transpose(1, 0, 2),
        surprise=surprise.T,
        deviation=(lean if standard.pool.predicts_labels else surprise).T,
        distance=distance.T,
    )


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
