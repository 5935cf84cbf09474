"""What a snapshot's segments look like, kept with the model for profiles and pictures."""

from dataclasses import dataclass

import numpy as np

from streamseg.columnar.arrays import Floats, Int64s
from streamseg.model.fitting.latent import Classes, Evidence
from streamseg.model.fitting.standardize import HEAVY

_GRID = 128
"""Steps of a density: enough for a smooth picture."""
_BOT_TIMES, _BOT_LEAST = 15, 250
"""The busiest person has 4 times the events of a busy user in ml-latest-small, and 13 times in
MovieTweetings 100K. The floor is for young logs, in which nobody is busy yet."""
_CREDITED_TIMES = 4
"""Room for users to be twice as busy by the next snapshot, and for few to be cut short then."""
RIGHTLY = 0.9
"""The share of users that ``events_needed`` places rightly."""
_SIMULATED_USERS = 4_000
"""They measure that share to half a point."""
_SIMULATED_EVENTS = 48
"""Beyond so many, a user's log-odds are near enough to normal to be extrapolated."""
_MOST_EVENTS = 10_000
"""Segments that need more are as good as the same."""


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
    # A saved model may lack the fields from here on.
    supported: int | None = None
    """The number of segments that held-out users bear out."""
    events_needed: int | None = None
    """After so many, ``RIGHTLY`` of the users are in the right segment. None if they never are."""
    busy_events: int | None = None
    """The events of a busy user: only one in twenty has more."""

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


def busy_events(events: Int64s) -> int:
    """Never the busiest user's, who may be a bot. So a lone user sets no standard."""
    return max(int(np.quantile(events, HEAVY, method="lower")), 1) if len(events) > 1 else 1


def bot_events(busy: int) -> float:
    """A user with more events is taken for a bot, and must not set a segment's rates."""
    return float(max(_BOT_TIMES * busy, _BOT_LEAST))


def credited_events(busy: int) -> float:
    """A user's events that count out of sample. They count as they come, before a bot is known."""
    return float(max(_CREDITED_TIMES * busy, _BOT_LEAST))


def events_needed(evidence: Evidence, classes: Classes, random: np.random.Generator) -> int | None:
    """The events after which ``RIGHTLY`` of the users would be in their own class.

    Users are simulated from the classes. Each visits the categories that a real user did, in a
    random order, and then those of the next.
    """
    standard, membership = evidence.standard, classes.posterior(evidence.features)[0]
    lift, shift = evidence.estimate(membership)
    rates = standard.rates[:, :, None] * lift + 1e-12
    rates /= rates.sum(axis=1, keepdims=True)
    log_rates, thresholds = np.log(rates), rates.cumsum(axis=1)[:, :-1]
    shares, everyone = membership.mean(axis=0), np.arange(_SIMULATED_USERS)
    own = np.searchsorted(shares.cumsum()[:-1], (everyone + 0.5) / _SIMULATED_USERS)

    # A surprise has the variance 1 over all users, of which a part lies between the classes.
    noise = np.sqrt(np.maximum(1 - shift[:, 0] ** 2 @ shares, 0))

    def is_enough(odds: Floats) -> bool:
        return bool(np.mean((odds + np.log(shares)).argmax(axis=1) == own) >= RIGHTLY)

    def label_odds(category: Int64s) -> Floats:
        drawn = random.random((_SIMULATED_USERS, 1))
        odds: Floats = log_rates[category, (drawn > thresholds[category, :, own]).sum(axis=1)]
        return odds

    odds, draws = np.zeros((_SIMULATED_USERS, len(shares))), 0
    for events, category in enumerate(_visits(evidence, random), 1):
        # Known rates for each item make a label worth 1 / dispersion labels without them.
        while standard.pool.predicts_labels and draws + 0.5 < events / standard.dispersion:
            odds, draws = odds + label_odds(category), draws + 1
        if standard.pool.has_sums:
            surprise = random.normal(shift[category, 0, own], noise[category])
            odds -= (surprise[:, None] - shift[category, 0]) ** 2 / 2
        if is_enough(odds):
            return events
    # The mean of the log-odds grows with the events, and their spread with the root of that.
    mean = np.array([odds[own == index].mean(axis=0) for index in np.unique(own)])
    mean = mean[np.unique(own, return_inverse=True)[1]]
    for times in np.geomspace(1, _MOST_EVENTS / _SIMULATED_EVENTS, 2 * _SIMULATED_EVENTS):
        if is_enough(times * mean + np.sqrt(times) * (odds - mean)):
            return round(float(times) * _SIMULATED_EVENTS)
    return None


def _visits(evidence: Evidence, random: np.random.Generator) -> Int64s:
    """(``_SIMULATED_EVENTS``, ``_SIMULATED_USERS``): the category of each simulated event."""
    features = evidence.features.head(_SIMULATED_USERS)
    sizes = evidence.standard.observations(features)
    # A user with many observations is thinned at random to about as many as are simulated.
    kept = features.to_cells(np.minimum(_SIMULATED_EVENTS / features.by_user(sizes), 1))
    cell = np.repeat(np.arange(len(sizes)), (sizes * kept + random.random(len(sizes))).astype(int))
    if not len(cell):
        cell = np.arange(len(sizes))
    user = np.searchsorted(features.bounds, cell, side="right") - 1
    category = features.category[cell[np.argsort(user + random.random(len(user)))]]
    first = np.searchsorted(user, np.arange(_SIMULATED_USERS) % features.users)
    visits = category.take(first + np.arange(_SIMULATED_EVENTS)[:, None], mode="wrap")
    return visits.astype(np.int64)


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
