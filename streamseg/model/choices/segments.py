"""A snapshot under ``--by choices`` or ``both``: project, join the parts, and group the users.

Under ``both`` a user has three parts: the items they choose, the items they like, and their label
rates by category. A part that is only noise is left out. Each of the others gets a variance equal
to its reliability, so that no part leads by its units or by its number of dimensions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from streamseg.columnar.arrays import Floats, Int16s, Int64s
from streamseg.columnar.arrow import dump_texts
from streamseg.model.choices.classes import (
    Mixture,
    count_classes,
    descend,
    regress,
    settled,
    shows_groups,
)
from streamseg.model.choices.held_out import HeldOut
from streamseg.model.choices.matrix import ChoiceMatrix
from streamseg.model.choices.online import ChoiceModel
from streamseg.model.choices.projection import Part, project_choices, project_ratings
from streamseg.model.choices.summary import summarize_choices
from streamseg.model.fitting.kmeans import Cloud, kmeans, lloyd
from streamseg.model.fitting.mixture import Mixtures
from streamseg.model.fitting.projection import Projection
from streamseg.model.fitting.segment_count import MOST_SEGMENTS, choose_count
from streamseg.model.fitting.segments import FEWEST_USERS, Incumbent, Segments, held_centroids
from streamseg.model.model import Model
from streamseg.model.online.points import expand
from streamseg.model.sample import Sample
from streamseg.settings import Settings

_RANK = 32
"""Directions of a projection. On real logs 16 did a little worse, and 48 no better."""
_RANK_A_SEGMENT = 4
"""Few segments need fewer directions, and more than 32 segments need one each."""
_CARRIED_ON = 0.9
"""Where this share of users stay together, the segments are the last model's."""

Parts = Sequence[Part | None]
"""For the items chosen and the items liked. A part that is left out is None."""


@dataclass(frozen=True)
class ChoiceFit:
    """What makes a ``ChoiceModel``, once the clusters' order is known."""

    sample: Sample
    matrix: ChoiceMatrix
    parts: Parts
    cloud: Cloud
    sharpness: float
    odds: Floats

    def model(self, cluster: Int64s, order: Int64s) -> ChoiceModel:
        """``cluster`` is numbered by the position in ``order``."""
        sample, matrix, parts = self.sample, self.matrix, self.parts
        assert sample.items is not None
        names = dump_texts(sample.items.take(matrix.item).name)
        rows = [np.zeros((len(matrix.category), 0)), *(part.rows for part in parts if part)]
        positions, with_ratings = self.cloud.positions, bool(parts[1])
        return ChoiceModel(
            item_text=names["text"],
            item_bounds=names["bounds"],
            rows=np.hstack(rows, dtype=np.float32),
            mean_rating=matrix.mean_rating.astype(np.float32),
            popularity=matrix.popularity[: len(matrix.item)].astype(np.float32),
            parts=np.array(
                [(p.rows.shape[1], p.noise, p.scale) if p else (0.0, 0.0, 0.0) for p in parts]
            ),
            sharpness=self.sharpness,
            odds=self.odds[order],
            summary=summarize_choices(
                sample, matrix, cluster, len(order), positions, with_ratings=with_ratings
            ),
        )


def segment_by_choices(
    projection: Projection, settings: Settings, previous: Model | None, random: np.random.Generator
) -> tuple[Segments, ChoiceFit]:
    """Segments of the sample's first users, whose label rates ``projection`` has projected."""
    sample, seeds = projection.sample, random.spawn(4)
    assert sample.choices is not None
    given = None if settings.segments == "auto" else settings.segments
    everyone = ChoiceMatrix.of(sample.choices, len(sample.categories))
    users = min(len(projection.cloud.norms), everyone.users)
    matrix, evidence = everyone.head(users), projection.evidence.head(users)
    parts, labels = _parts(everyone, projection, users, settings, seeds[0])
    held_out, held = HeldOut(matrix, parts, evidence if labels else None), sample.segment[:users]
    previous = previous if previous and previous.by == settings.by else None
    search = _Search(matrix, parts, labels, held_out, given or MOST_SEGMENTS)
    had_classes = bool(previous and previous.choices and previous.choices.has_classes)
    search.find_classes(seeds[3], so_far=had_classes)

    # As under labels, a given segment whose people have left stays empty unless one is borne out.
    start, vacated = None, 0
    if previous:
        start = held_centroids(search.cloud, held)
        vacated = Incumbent.of(previous, sample, held).vacated if len(previous.ids) == given else 0
    supported = search.supported(start, seeds[1], needed=bool(vacated or not (given and previous)))
    count = max(supported or 1, (given or 0) - vacated)
    cluster = kmeans(search.cloud, count, seeds[2], start=start).cluster
    grouped = search.by_classes(cluster, count, supported or 1, held if previous else None)
    parts, cloud, cluster, sharpness, odds = grouped or search.by_centroids(cluster, count)

    centroids = cloud.centroids(cluster, given or len(odds))
    odds = np.pad(odds, ((0, len(centroids) - len(odds)), (0, 0)))
    classes = Mixtures(evidence).of_clusters(cluster).padded(len(centroids))
    carried_on = start is not None and _carries_on(cluster, held)
    found = Segments(cluster, centroids, classes, False, supported, carried_on)
    return found, ChoiceFit(sample, matrix, parts, cloud, sharpness, odds)


class _Grouped(NamedTuple):
    """With only the directions that the centroids span, so that a user's sum stays short."""

    parts: Parts
    cloud: Cloud
    cluster: Int64s
    sharpness: float
    odds: Floats


class _Search:
    """Users who form groups go to the likeliest class, and others to the nearest centroid.

    In a continuum, EM's classes predict the top items worse than k-means, and are far less stable.
    """

    def __init__(
        self, matrix: ChoiceMatrix, parts: Parts, labels: Cloud | None, held_out: HeldOut, most: int
    ) -> None:
        self._made, self._parts, self._labels = matrix.made, parts, labels
        self._held_out, self._most = held_out, most
        self.cloud = _joined(parts, labels, matrix.users)
        self._directions = max((part.directions for part in parts if part), default=0)
        self._is_noise = not (labels or self._directions)
        self._mixtures: dict[int, Mixture] = {}

    def find_classes(self, random: np.random.Generator, *, so_far: bool) -> None:
        """If users form groups, as they may have ``so_far``."""
        has_groups = all(shows_groups(part.spectrum, so_far=so_far) for part in self._parts if part)
        if has_groups and not self._is_noise and self._directions <= self._most:
            most = self._most if self._labels else min(self._most, self._directions + 2)
            self._mixtures = descend(self._held_out, self.cloud, most, random)

    def supported(
        self, present: Floats | None, random: np.random.Generator, *, needed: bool
    ) -> int | None:
        """The number that held-out users bear out. Unless ``needed``, it may go unsearched."""
        if self._is_noise:
            return 1
        if self._mixtures and not self._labels:  # label rates can put several groups on one line
            current = 0 if present is None else len(present)
            held_out, directions = self._held_out, self._directions
            count = count_classes(held_out, self._mixtures, directions, self._most, current)
            if count >= directions:
                return count
        if needed or self._mixtures:
            return self._held_out.count(self.cloud, self._most, present, random)
        return None

    def by_centroids(self, cluster: Int64s, count: int) -> _Grouped:
        parts, cloud = self._narrowed(cluster, count)
        cluster = lloyd(cloud, cloud.centroids(cluster, count)).cluster
        occupied, cluster = np.unique(cluster, return_inverse=True)
        centroids = cloud.centroids(cluster, len(occupied))
        terms = np.empty((len(centroids), cloud.points.shape[1]))
        expand(centroids, terms)
        sharpness = self._held_out.sharpness(cloud, centroids, cluster)
        return _Grouped(parts, cloud, cluster, sharpness, np.pad(-terms / 2, ((0, 0), (0, 1))))

    def by_classes(
        self, cluster: Int64s, count: int, supported: int, held: Int16s | None
    ) -> _Grouped | None:
        """None if users form no such classes. One more than is ``supported`` may be a faint one."""
        if count not in self._mixtures or supported < max(self._directions, count - 1, 2):
            return None
        membership = settled(self._held_out, self._mixtures[count], cluster, held)
        parts, cloud = self._narrowed(membership.argmax(axis=1), count)
        sized = cloud.points * np.sqrt(self._made[:, None])
        odds = regress(sized, membership, self._held_out.weight)
        cluster = (sized @ odds[:, :-1].T + odds[:, -1]).argmax(axis=1)
        if len(np.unique(cluster)) < count:
            return None
        sharpness = self._held_out.sharpness(cloud, cloud.centroids(cluster, count), cluster)
        odds[:, :-1] /= 2 * sharpness
        return _Grouped(parts, cloud, cluster, sharpness, odds)

    def _narrowed(self, cluster: Int64s, count: int) -> tuple[Parts, Cloud]:
        parts = [part and part.narrowed(cluster, count) for part in self._parts]
        return parts, _joined(parts, self._labels, len(cluster))


def _parts(
    matrix: ChoiceMatrix,
    projection: Projection,
    users: int,
    settings: Settings,
    random: np.random.Generator,
) -> tuple[Parts, Cloud | None]:
    """Of the first users, the parts that are not noise, and then the label part if it is not.

    Where all is noise, the items chosen are kept, so that a given number of segments can be filled.
    """
    seeds = random.spawn(3)
    most = MOST_SEGMENTS if settings.segments == "auto" else settings.segments
    rank = settings.rank or max(min(_RANK_A_SEGMENT * most, _RANK), most)
    chosen, rated, reliability = project_choices(matrix, rank, seeds[0]), None, 0.0
    if settings.by == "both" and len(projection.sample.labels) > 1:
        rated = project_ratings(matrix, rank, seeds[1])
        reliability = _label_reliability(projection, seeds[2])
    labels = projection.cloud.head(users) if reliability else None
    real = [part if part and part.reliability else None for part in (chosen, rated)]
    # The label part stays as it is, and sets the unit for the others.
    unit = labels.variance / reliability if labels else 1.0
    parts = real if labels or any(real) else [chosen, None]
    return [part and part.head(users).scaled(unit) for part in parts], labels


def _label_reliability(projection: Projection, random: np.random.Generator) -> float:
    """The share of signal in a user's first label factor; 0 if held-out users bear out none."""
    evidence, search = projection.consulted, Mixtures(projection.consulted)
    few = projection.cloud.head(evidence.features.users)

    @cache
    def held_out(count: int) -> Floats:
        return search.held_out(search.of_clusters(kmeans(few, count, random, restarts=1).cluster))

    if len(few.norms) < FEWEST_USERS or choose_count(held_out, (1, 2, 4)) == 1:
        return 0.0
    sizes = evidence.features.by_user(evidence.standard.observations(evidence.features))
    return float(np.mean(sizes / (sizes + projection.factors.ridge[0])))


def _joined(parts: Parts, labels: Cloud | None, users: int) -> Cloud:
    """The label part's points, with the other parts' positions as plain coordinates."""
    points, rank = (
        (labels.points, labels.positions.shape[1]) if labels else (np.ones((users, 1)), 0)
    )
    joined = np.hstack([points[:, :rank], *(p.positions() for p in parts if p), points[:, rank:]])
    return Cloud.of(joined, rank + joined.shape[1] - points.shape[1])


def _carries_on(cluster: Int64s, held: Int16s) -> bool:
    """Whether the clusters are by and large the segments that their users hold."""
    known = held >= 0
    stayed = sum(
        np.bincount(held[known & (cluster == c)], minlength=1).max()
        for c in range(cluster.max() + 1)
    )
    return bool(stayed > _CARRIED_ON * known.sum())
