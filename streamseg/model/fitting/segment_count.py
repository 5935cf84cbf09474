"""The number of segments: peaks of the scores' density, settled by held-out likelihood."""

from collections.abc import Callable, Sequence

import numpy as np

from streamseg.columnar.arrays import Floats
from streamseg.model.fitting.factorize import Factors, noise_edge, spectrum
from streamseg.model.fitting.kmeans import Cloud
from streamseg.model.fitting.latent import Evidence
from streamseg.model.fitting.summary import grid_for, silverman, smoothed_counts

MOST_SEGMENTS = 12
"""That ``auto`` chooses: about as many as a team can act on."""

_USERS_A_CATEGORY = 25
"""With fewer, classes can memorize their users, and a refit to half of them does not forget it."""
_ABOVE_EDGE = 1.05
"""The largest eigenvalue of noise itself strays from the edge by a few percent."""
_ENOUGH_EVENTS = 20
"""With fewer, a user's score can take only a few values, and each of them makes a spike."""
_BRIDGED_STEPS = 1.5
"""The least bandwidth, in the steps by which one observation moves a score. A narrower kernel would
show each step as a peak."""
_VALLEY = 0.6
"""Between two clear peaks, the density falls to this share of the lower one."""
_SIGNIFICANT = 3.0
"""In standard errors: how sure the gain of one more segment must be."""
_LEAST_GAIN = 0.005
"""In nats a user. With very many users, even a gain that helps nobody is significant."""
_WORTHWHILE = 0.02
"""One more segment must add this share to what the segments so far explain."""
_OVERRULING = 0.1
"""The same, to go beyond the number of clear peaks."""
_INCUMBENT = 1 / 3
"""A segment that exists already need only meet this part of each bar."""


def choose_count(
    held_out: Callable[[int], Floats], counts: Sequence[int], current: int = 0, peaks: int = 1
) -> int:
    """How many segments the users form, given ``current`` ones and so many clear ``peaks``.

    ``held_out`` gives each user's held-out log-likelihood under a number of segments, and should
    cache them. ``counts`` are the numbers to choose from, rising from 1.
    """
    worthwhile = _OVERRULING if peaks > 1 else _WORTHWHILE

    def is_better(more: int, fewer: int) -> bool:
        gain = held_out(more) - held_out(fewer)
        explained = (held_out(fewer) - held_out(1)).mean()
        material = max(worthwhile * explained, _LEAST_GAIN) * (more - fewer)
        bar = max(_SIGNIFICANT * gain.std() / np.sqrt(len(gain)), material)
        return bool(gain.mean() > bar * (_INCUMBENT if fewer < current else 1))

    place = min(int(np.searchsorted(counts, peaks)), len(counts) - 1)
    # The next number's fit may be a poor one, so the one after it has a say too.
    while any(is_better(more, counts[place]) for more in counts[place + 1 : place + 3]):
        place += 1
    return counts[place]


def is_wide_noise(evidence: Evidence) -> bool:
    """Whether there are too many categories to trust held-out users, and no signal in them."""
    features, standard = evidence.features, evidence.standard
    if features.users >= _USERS_A_CATEGORY * features.categories or features.categories == 1:
        return False
    precision = standard.observations(features)
    deviation = features.each_times(standard.deviation)
    # What is the same in all categories shows in users' totals long before it does in the spectrum.
    totals = np.transpose([features.by_user(column) for column in deviation.T])
    totals /= np.sqrt(np.maximum(features.by_user(precision), 1e-9))[:, None]
    if np.linalg.norm(totals, 2) ** 2 / len(totals) > _ABOVE_EDGE * noise_edge(*totals.shape):
        return False
    mean = deviation / np.maximum(precision, 1e-9)[:, None]
    start = np.random.default_rng(0)
    values, _, edge = spectrum(features.holding(mean), precision, evidence.weight, 1, start)
    return bool(values[0] < _ABOVE_EDGE * edge)


def score_peaks(cloud: Cloud, evidence: Evidence, factors: Factors) -> int:
    """Clear peaks where the scores lie on a line, and otherwise 1."""
    events = evidence.features.by_user(evidence.standard.observations(evidence.features))
    known = events >= _ENOUGH_EVENTS
    if factors.rank > 1 or known.mean() < 0.5:
        return 1
    scores = cloud.positions[known, 0]
    step = np.abs(factors.pull[:, : evidence.standard.labels]).max(axis=(1, 2))
    step = np.median(step) / np.median(events[known])
    return clear_peaks(scores, max(silverman(scores) / 2, _BRIDGED_STEPS * step))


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
