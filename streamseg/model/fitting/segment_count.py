"""The number of segments: peaks of the scores' density, settled by held-out likelihood."""

from functools import cache

import numpy as np

from streamseg.columnar.arrays import Floats
from streamseg.model.fitting.factorize import Factors
from streamseg.model.fitting.kmeans import Cloud, kmeans
from streamseg.model.fitting.latent import Evidence
from streamseg.model.fitting.summary import grid_for, silverman, smoothed_counts

MOST_SEGMENTS = 12

_ENOUGH_EVENTS = 20
"""With fewer, a user's score can take only a few values, and each of them makes a spike."""
_VALLEY = 0.6
"""Between two clear peaks, the density falls to this share of the lower one."""
_SIGNIFICANT = 3.0
"""In standard errors: how sure the gain of one more segment must be."""
_LEAST_GAIN = 0.005
"""In nats a user."""
_WORTHWHILE = 0.02
"""One more segment must add this share to what the segments so far explain."""
_OVERRULING = 0.1
"""The same, to go beyond the number of clear peaks."""
_INCUMBENT = 1 / 3
"""A segment that exists already need only meet this part of each bar."""
_ITERATIONS = 12
_FEWEST_USERS = 4


def choose_count(
    cloud: Cloud, evidence: Evidence, factors: Factors, current: int, random: np.random.Generator
) -> int:
    """How many segments the users form, given ``current`` ones."""
    peaks = _peaks(cloud, evidence, factors)
    count = min(peaks, MOST_SEGMENTS)
    if len(cloud.norms) < _FEWEST_USERS:
        return count
    is_even = np.arange(len(cloud.norms)) % 2 == 0
    halves = evidence.select(is_even), evidence.select(~is_even)
    likelihood = cache(lambda count: _held_out(cloud, halves, count, random))
    worthwhile = _OVERRULING if peaks > 1 else _WORTHWHILE

    def is_better(more: int, best: Floats) -> bool:
        gain = likelihood(more) - best
        material = max(worthwhile * (best - likelihood(1)).mean(), _LEAST_GAIN) * (more - count)
        bar = max(_SIGNIFICANT * gain.std() / np.sqrt(len(gain)), material)
        return bool(gain.mean() > bar * (_INCUMBENT if count < current else 1))

    best = likelihood(count)
    while count < MOST_SEGMENTS:
        # k-means may find the next segment only when it has a cluster to spare.
        more = next((more for more in (count + 1, count + 2) if is_better(more, best)), None)
        if more is None:
            break
        count, best = count + 1, likelihood(more)
    return count


def _peaks(cloud: Cloud, evidence: Evidence, factors: Factors) -> int:
    """Clear peaks where the scores lie on a line, and otherwise 1."""
    events = evidence.features.by_user(evidence.standard.observations(evidence.features))
    known = events >= _ENOUGH_EVENTS
    if factors.rank > 1 or known.mean() < 0.5:
        return 1
    scores = cloud.positions[known, 0]
    # One observation moves a score by this much, and the kernel must bridge such steps.
    step = np.abs(factors.pull[:, : evidence.standard.labels]).max(axis=(1, 2))
    step = np.median(step) / np.median(events[known])
    return clear_peaks(scores, max(silverman(scores) / 2, 1.5 * step))


def _held_out(
    cloud: Cloud, halves: tuple[Evidence, Evidence], count: int, random: np.random.Generator
) -> Floats:
    """(users,): log-likelihoods under ``count`` classes fitted to the other half of the users."""
    cluster = kmeans(cloud, count, random, restarts=3 if count > 1 else 1).cluster
    likelihoods = []
    for half, (fitted, other) in enumerate((halves, halves[::-1])):
        classes = fitted.classes(cluster[half::2], count, _ITERATIONS, _LEAST_GAIN / 5)
        likelihoods.append(classes.posterior(other.features)[1] * other.weight)
    return np.concatenate(likelihoods)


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
