"""A snapshot: standardize, factorize, segment, and name the segments as before."""

import numpy as np

from streamseg.columnar.arrays import Floats, Int16s, Int64s
from streamseg.model.fitting.blocks import Blocks
from streamseg.model.fitting.factorize import factorize
from streamseg.model.fitting.kmeans import Cloud, kmeans
from streamseg.model.fitting.latent import Evidence
from streamseg.model.fitting.matching import inherit_ids, issue_ids
from streamseg.model.fitting.segment_count import MOST_SEGMENTS, choose_count
from streamseg.model.fitting.standardize import influence, standardize
from streamseg.model.fitting.summary import summarize
from streamseg.model.model import Model
from streamseg.model.online.foldin import fold_in_all
from streamseg.model.sample import Sample
from streamseg.settings import Settings

_STUDIED = 20_000, 400
"""Factors and rates are learnt from this many users, or from this many cells a category if that
takes more users. Further ones would cost time and change next to nothing."""
_CONSULTED = 8_000, 200
"""The same, for the number of segments."""
_MOST_RANK = 16
_CALIBRATING = 10
"""EM iterations that only learn how sure each user's segment is."""


def fit(sample: Sample, settings: Settings, previous: Model | None) -> Model:
    """The model that follows ``previous``. The same arguments always give the same model."""
    seeds = np.random.default_rng(settings.seed).spawn(3)
    features = Blocks.of(sample.cells, len(sample.categories), _enough(sample, *_STUDIED))
    activity = features.by_user(features.values[:, : len(sample.labels)].sum(axis=1))
    events = np.clip(sample.events[: features.users], 1, activity)
    weight = influence(activity)
    overlap = float((weight @ activity) / (weight @ events))
    standard = standardize(sample, features, weight)
    factors = factorize(features, standard, weight, overlap, _ranks(settings), seeds[0])
    evidence = Evidence.of(features, standard, weight, factors)
    cloud = Cloud.of(fold_in_all(evidence, factors), factors.rank)
    held = sample.segment[: features.users]

    count = settings.segments
    if count == "auto":
        few, current = _enough(sample, *_CONSULTED), len(previous.ids) if previous else 0
        # One event in more categories than usual must not pass for several that agree.
        once = evidence.head(few).scaled((overlap * events / activity)[:few])
        count = choose_count(cloud.head(few), once, factors, current, seeds[1])
    clusters = kmeans(cloud, count, seeds[2], start=_held_centroids(cloud, held))
    centroids, cluster = clusters.centroids, clusters.cluster
    if settings.refine:
        classes = evidence.refine(cluster, kmeans(cloud, count + 1, seeds[2]).cluster, count)
        cluster = classes.posterior(evidence.features)[0].argmax(axis=1)
        centroids = cloud.centroids(cluster, count)
    else:
        classes = evidence.classes(cluster, count, _CALIBRATING)

    by_score = np.argsort(centroids[:, 0], kind="stable")
    place = np.argsort(by_score)[cluster]
    ids, next_id = _name(place, count, held, settings, previous)
    order = by_score[np.argsort(ids)]
    return Model(
        version=previous.version + 1 if previous else 1,
        ids=tuple(sorted(ids.tolist())),
        next_id=next_id,
        categories=sample.categories,
        labels=sample.labels,
        pool=settings.pool,
        refined=settings.refine,
        rates=standard.rates,
        centroids=centroids[order],
        factors=factors,
        classes=classes.take(order),
        summary=summarize(cloud.positions[:, 0], evidence, np.argsort(order)[cluster], count),
    )


def _enough(sample: Sample, users: int, cells_a_category: int) -> int:
    """A sample is in random order, so its first users are a sample too."""
    needed = np.searchsorted(sample.cells.start, cells_a_category * len(sample.categories))
    return min(max(users, int(needed)), len(sample.keys))


def _ranks(settings: Settings) -> tuple[int, int]:
    """The least and the most. K centroids span at most K - 1 directions."""
    if settings.rank:
        return settings.rank, settings.rank
    count = MOST_SEGMENTS if settings.segments == "auto" else settings.segments
    return 1, min(max(count - 1, 1), _MOST_RANK)


def _held_centroids(cloud: Cloud, held: Int16s) -> Floats | None:
    """Where the present segments lie under the new factors, the largest first."""
    sizes = np.bincount(held[held >= 0])
    if not len(sizes):
        return None
    largest = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    return cloud.centroids(held.astype(np.int64), len(sizes))[largest]


def _name(
    cluster: Int64s, count: int, held: Int16s, settings: Settings, previous: Model | None
) -> tuple[Int64s, int]:
    """Each cluster's id, and the next new one. A given number K keeps to the ids below K."""
    next_id = previous.next_id if previous else 0
    if previous is None or settings.segments != "auto":
        return inherit_ids(cluster, count, held, np.arange(count)), max(next_id, count)
    return issue_ids(inherit_ids(cluster, count, held, np.array(previous.ids)), next_id)
