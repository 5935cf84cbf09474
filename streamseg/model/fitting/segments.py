"""From projected users to segments: how many, which latent classes, and where their centroids lie.

k-means on the projection proposes, latent-class EM allows for the segments' shares and for each
user's evidence, and held-out likelihood chooses. The last model's segments stay unless others are
clearly likelier, since a change moves people.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from streamseg.columnar.arrays import Floats, Int16s, Int64s
from streamseg.model.fitting.blocks import Blocks
from streamseg.model.fitting.kmeans import Cloud, kmeans
from streamseg.model.fitting.latent import Classes, run_em
from streamseg.model.fitting.mixture import SPARE, Mixtures
from streamseg.model.fitting.projection import Projection
from streamseg.model.fitting.segment_count import (
    MOST_SEGMENTS,
    choose_count,
    is_wide_noise,
    score_peaks,
)
from streamseg.model.model import Model
from streamseg.model.sample import Sample
from streamseg.settings import Settings

_KMEANS_STARTS = 10
"""Where the likelihood cannot choose, k-means' own best is the most accurate start."""
_SIGNIFICANT = 2.0
"""In standard errors: how sure it must be that other classes are likelier."""
_CLEARLY_LIKELIER = 0.003
"""In nats a user. Smaller gains are chance, and chasing them makes segments worse."""
_CLEARLY_SURER = 0.03
"""In mean confidence: what an equally likely fit must gain to be preferred."""
_WORTH_MOVING = 0.01
"""To replace the present segments, others must also explain this much more."""
_LEFT = 0.25
"""A segment's people have left when it has less than this part of the most that it has had."""
_ON_A_LINE = 0.8
"""The first direction's share of the variance, when the others hardly matter."""
_STAYING = 1.5
"""Segments that k-means cut stay so until the data is this many times beyond the bar for classes,
since the change moves people."""
_CALIBRATING = 10
"""EM steps that only learn how sure each user's k-means segment is."""
FEWEST_USERS = 4
"""Two in each half, for any held-out likelihood to have a spread."""


class Segments(NamedTuple):
    """In no particular order. An empty segment has an infinite centroid."""

    cluster: Int64s
    """(users,)"""
    centroids: Floats
    classes: Classes
    by_likelihood: bool
    """Whether ``cluster`` is each user's likeliest class, and not their nearest centroid."""
    supported: int | None
    """The number of segments that held-out users bear out; None if that was not searched for."""
    carried_on: bool
    """Whether these are the last model's segments, brought up to date."""


class Incumbent(NamedTuple):
    """The last model's segments that had users, those whose people have left coming last."""

    classes: Classes
    remaining: int
    """How many still have their people."""
    vacated: int
    """How many ids have lost theirs, now or earlier."""

    @classmethod
    def of(
        cls, model: Model, sample: Sample, held: Int16s, features: Blocks | None = None
    ) -> "Incumbent":
        """Laid out for the sample, whose fitted users have ``features`` and hold ``held``."""
        rows = {name: row for row, name in enumerate(model.categories)}
        unnamed = len(rows) - 1 if model.has_rare_row else -1
        labels = [
            model.labels.index(name) if name in model.labels else -1 for name in sample.labels
        ]
        # What the model lacks is numbered -1, which picks the padding and says nothing.
        table = np.pad(model.classes.table, ((0, 1), (0, 1), (0, 0)))
        table = table[[rows.get(name, unnamed) for name in sample.categories]]
        classes = Classes(model.classes.prior, table[:, model.layout.columns(np.array(labels))])

        sizes = np.array([np.count_nonzero(held == id_) for id_ in model.ids])
        if features is not None and model.by_likelihood:
            # Those who only went next door as the centroids moved have not left.
            likeliest = classes.log_odds(features).argmax(axis=1)
            sizes = np.maximum(sizes, np.bincount(likeliest, minlength=len(sizes)))
        peak = np.array(model.peaks)
        kept = sizes / np.maximum(peak, 1)
        # When all segments shrink together, nobody's people have left.
        has_left = (kept < _LEFT * min(kept.max(), 1)) & (peak > 0)
        order = np.argsort(np.where(has_left, -kept, -np.inf), kind="stable")
        order = order[model.summary.users[order] > 0]
        return cls(classes.take(order), int((~has_left[order]).sum()), int(has_left.sum()))


def find_segments(
    projection: Projection, settings: Settings, previous: Model | None, random: np.random.Generator
) -> Segments:
    """The number of segments that the settings give, or as many as the users form.

    A given segment whose people have left stays empty until the data bears out another, because to
    fill it would take the members of one that is unchanged.
    """
    sample, _, cloud, evidence, _ = projection
    given = None if settings.segments == "auto" else settings.segments
    held = sample.segment[: evidence.features.users]
    previous = previous if previous and previous.by == settings.by else None
    incumbent = Incumbent.of(previous, sample, held, evidence.features) if previous else None
    search = _Search(projection, given or MOST_SEGMENTS, random)
    supported = search.supported(len(incumbent.classes.prior) if incumbent else 0)
    vacated = incumbent.vacated if incumbent and previous and len(previous.ids) == given else 0
    count = max(supported, given - vacated) if given else supported
    if given:  # segments that were asked for must not vouch for their own number
        supported = search.supported(0)

    by_likelihood = carried_on = False
    was_cut = previous is not None and not previous.by_likelihood
    if settings.refine or _is_identifiable(projection, count, _STAYING if was_cut else 1):
        classes, carried_on = search.classes(count, incumbent)
        cluster = classes.log_odds(evidence.features).argmax(axis=1)
        by_likelihood = len(np.unique(cluster)) == count and search.has_distinct(count)
    if not by_likelihood:
        start = held_centroids(cloud, held) if previous else None
        cluster = kmeans(cloud, count, random, start=start).cluster
        cluster = np.unique(cluster, return_inverse=True)[1]
        classes, carried_on = Mixtures(evidence).of_clusters(cluster), previous is not None
        classes = run_em(evidence.features, classes, evidence.maximize, _CALIBRATING, 0)[0]
    slots = given or count
    centroids = cloud.centroids(cluster, slots)
    return Segments(cluster, centroids, classes.padded(slots), by_likelihood, supported, carried_on)


class _Search:
    """Latent classes among the consulted users, for each number up to ``most``."""

    def __init__(self, projection: Projection, most: int, random: np.random.Generator) -> None:
        self._projection, self._most, self._random = projection, most, random
        self._few = projection.cloud.head(projection.consulted.features.users)
        self._mixtures = mixtures = Mixtures(projection.consulted)
        self._can_judge = len(self._few.norms) >= FEWEST_USERS
        self._found = found = mixtures.descend(self._start(most + SPARE), via=most)
        # Through `self`, this would be a cycle, which keeps the sample in memory after the fit.
        self._held_out = cache(lambda count: mixtures.held_out(found[count]))

    def has_distinct(self, count: int) -> bool:
        """Whether so many users differ in the projection."""
        return count <= max(self._found)

    def supported(self, current: int) -> int:
        if not self._can_judge or is_wide_noise(self._projection.evidence):
            return 1
        peaks = score_peaks(self._few, self._projection.consulted, self._projection.factors)
        most, features = self._most, self._projection.consulted.features
        if features.categories > features.users:
            # Any further class then seems to help, and K real ones would show K - 1 directions.
            most = min(most, max(self._projection.factors.rank + 1, peaks))
        counts = sorted(count for count in self._found if count <= most)
        return choose_count(self._held_out, counts, current, peaks)

    def classes(self, count: int, incumbent: Incumbent | None) -> tuple[Classes, bool]:
        """The best ``count`` classes, fitted to all users, and whether they are the incumbent's."""
        mixtures, everyone = self._mixtures, Mixtures(self._projection.evidence)
        best = mixtures.settled(self._start(count, _KMEANS_STARTS))
        if count > 1 and self._can_judge:
            again = mixtures.descend(self._start(count + SPARE), least=count)
            for other in (one[count] for one in (self._found, again) if count in one):
                best = self._better(best, mixtures.settled(other))
        if incumbent and len(incumbent.classes.prior) >= count and self._can_judge:
            present = incumbent.classes.take(np.arange(max(incumbent.remaining, count)))
            present = everyone.settled(everyone.merged(present, count))
            explained = float((mixtures.held_out(present) - self._held_out(1)).mean())
            bar = max(_WORTH_MOVING * explained, _CLEARLY_LIKELIER)
            if not _is_likelier(mixtures, best, present, bar):
                return everyone.occupied(present), True
        return everyone.occupied(everyone.settled(best)), False

    def _better(self, one: Classes, other: Classes) -> Classes:
        """The likelier. Of two that are as likely, one that places users clearly more surely.

        Where the data hardly shows a small segment, halving a large one fits as well, and puts
        half of its users in the wrong place. On a line, classes always overlap, and the surer
        fit is merely one with two of them on the same spot.
        """
        mixtures = self._mixtures
        if _is_likelier(mixtures, other, one, _CLEARLY_LIKELIER):
            return other
        if _lead(self._projection) > _ON_A_LINE:
            return one
        before, after = (
            classes.posterior(mixtures.users.features)[0].max(axis=1).mean()
            for classes in (one, other)
        )
        is_surer = after > before + _CLEARLY_SURER
        return (
            other if is_surer and not _is_likelier(mixtures, one, other, _CLEARLY_LIKELIER) else one
        )

    def _start(self, count: int, restarts: int = 1) -> Classes:
        clusters = kmeans(self._few, count, self._random, restarts=restarts)
        return self._mixtures.of_clusters(clusters.cluster)


def _is_identifiable(projection: Projection, count: int, margin: float) -> bool:
    """Whether most users have the events that it takes to tell the shares of ``count`` classes.

    K rates on a line and their shares are 2 K - 1 numbers, and users with n events reveal only n
    moments of the rates. With fewer, EM's shares are arbitrary, and even cuts predict better.
    """
    events = np.median(projection.sample.events)
    is_line = _lead(projection) * margin > _ON_A_LINE
    return not is_line or bool(events >= margin * (2 * count - 1))


def _lead(projection: Projection) -> float:
    """The first direction's share of the variance between users."""
    variance = 1 / projection.factors.ridge
    return float(variance[0] / variance.sum())


def held_centroids(cloud: Cloud, held: Int16s) -> Floats | None:
    """Where the present segments lie under the new factors, the largest first."""
    sizes = np.bincount(held[held >= 0])
    if not len(sizes):
        return None
    largest = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    return cloud.centroids(held.astype(np.int64), len(sizes))[largest]


def _is_likelier(search: Mixtures, one: Classes, other: Classes, bar: float) -> bool:
    gain = search.held_out(one) - search.held_out(other)
    return bool(gain.mean() > max(_SIGNIFICANT * gain.std() / np.sqrt(len(gain)), bar))
