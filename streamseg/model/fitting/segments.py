"""From projected users to segments: how many, which latent classes, and where their centroids lie.

k-means on the projection proposes, latent-class EM allows for the segments' shares and for each
user's evidence, and held-out likelihood chooses. The last model's segments stay unless others are
clearly likelier, since a change moves people.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from streamseg.columnar.arrays import Floats, Int16s, Int64s
from streamseg.model.fitting.kmeans import kmeans
from streamseg.model.fitting.latent import Classes
from streamseg.model.fitting.mixture import Mixtures
from streamseg.model.fitting.projection import Projection
from streamseg.model.fitting.segment_count import MOST_SEGMENTS, choose_count, score_peaks
from streamseg.model.model import Model
from streamseg.model.sample import Sample
from streamseg.settings import Settings

_SPARE = 4
"""Clusters to spare at the start of a search: enough for the largest segments to be split twice."""
_KMEANS_STARTS = 3
"""Few, since EM and the search go on from there."""
_SIGNIFICANT = 2.0
"""In standard errors: how sure it must be that other classes are likelier."""
_CLEARLY_LIKELIER = 0.003
"""In nats a user. Smaller gains are chance, and chasing them makes segments worse."""
_WORTH_MOVING = 0.01
"""To replace the present segments, others must also explain this much more."""
_LEFT = 0.25
"""A segment's people have left when it has less than this part of the most that it has had."""
_FEWEST_USERS = 4
"""Two in each half, for any held-out likelihood to have a spread."""


class Segments(NamedTuple):
    """In no particular order. An empty segment has an infinite centroid."""

    cluster: Int64s
    """(users,)"""
    centroids: Floats
    classes: Classes
    by_likelihood: bool
    """Whether ``cluster`` is each user's likeliest class, and not their nearest centroid."""
    supported: int
    """The number of segments that held-out users bear out."""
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
    def of(cls, model: Model, sample: Sample, held: Int16s) -> "Incumbent":
        """Laid out for the sample, whose fitted users hold the ids ``held``."""
        peak = np.array(model.peaks)
        kept = np.array([np.count_nonzero(held == id_) for id_ in model.ids]) / np.maximum(peak, 1)
        # When all segments shrink together, nobody's people have left.
        has_left = (kept < _LEFT * min(kept.max(), 1)) & (peak > 0)
        order = np.argsort(np.where(has_left, -kept, -np.inf), kind="stable")
        order = order[model.summary.users[order] > 0]

        rows = {name: row for row, name in enumerate(model.categories)}
        unnamed = len(rows) - 1 if model.has_rare_row else -1
        labels = [
            model.labels.index(name) if name in model.labels else -1 for name in sample.labels
        ]
        # What the model lacks is numbered -1, which picks the padding and says nothing.
        table = np.pad(model.classes.table, ((0, 1), (0, 1), (0, 0)))
        table = table[[rows.get(name, unnamed) for name in sample.categories]]
        classes = Classes(model.classes.prior, table[:, model.layout.columns(np.array(labels))])
        return cls(classes.take(order), int((~has_left[order]).sum()), int(has_left.sum()))


def find_segments(
    projection: Projection, settings: Settings, previous: Model | None, random: np.random.Generator
) -> Segments:
    """The number of segments that the settings give, or as many as the users form.

    A given segment whose people have left stays empty until the data bears out another, because to
    fill it would take the members of one that is unchanged.
    """
    sample, factors, cloud, evidence, consulted = projection
    given = None if settings.segments == "auto" else settings.segments
    held = sample.segment[: evidence.features.users]
    incumbent = Incumbent.of(previous, sample, held) if previous else None
    search, few = Mixtures(consulted), cloud.head(consulted.features.users)
    most, peaks = given or MOST_SEGMENTS, score_peaks(few, consulted, factors)

    def start(count: int, restarts: int = 1) -> Classes:
        return search.of_clusters(kmeans(few, count, random, restarts=restarts).cluster)

    found = search.descend(start(most + _SPARE), via=most)
    held_out = cache(lambda count: search.held_out(found[count]))
    counts = sorted(count for count in found if count <= most)
    can_judge = consulted.features.users >= _FEWEST_USERS
    current = len(incumbent.classes.prior) if incumbent else 0
    supported = choose_count(held_out, counts, current, peaks) if can_judge else 1
    vacated = incumbent.vacated if incumbent and previous and len(previous.ids) == given else 0
    count = max(supported, given - vacated) if given else supported

    everyone = Mixtures(evidence)
    candidates = [start(count, _KMEANS_STARTS)]
    if count > 1 and can_judge:
        again = search.descend(start(count + _SPARE), least=count)
        candidates += [one[count] for one in (found, again) if count in one]
    candidates = [search.settled(one) for one in candidates]
    best = candidates[0]
    for other in candidates[1:]:
        best = other if _is_likelier(search, other, best, _CLEARLY_LIKELIER) else best

    carried_on = False
    if incumbent and current >= count and can_judge:
        present = incumbent.classes.take(np.arange(max(incumbent.remaining, count)))
        present = everyone.settled(everyone.merged(present, count))
        explained = float((search.held_out(present) - held_out(1)).mean())
        bar = max(_WORTH_MOVING * explained, _CLEARLY_LIKELIER)
        if carried_on := not _is_likelier(search, best, present, bar):
            best = present
    classes = everyone.occupied(best if carried_on else everyone.settled(best))

    cluster, slots = classes.log_odds(evidence.features).argmax(axis=1), given or count
    by_likelihood = len(np.unique(cluster)) == count == len(candidates[0].prior)
    if not by_likelihood:
        # Too few users differ for so many classes, but k-means parts all those that do.
        cluster = np.unique(kmeans(cloud, count, random).cluster, return_inverse=True)[1]
        classes = everyone.of_clusters(cluster)
    centroids = cloud.centroids(cluster, slots)
    return Segments(cluster, centroids, classes.padded(slots), by_likelihood, supported, carried_on)


def _is_likelier(search: Mixtures, one: Classes, other: Classes, bar: float) -> bool:
    gain = search.held_out(one) - search.held_out(other)
    return bool(gain.mean() > max(_SIGNIFICANT * gain.std() / np.sqrt(len(gain)), bar))
