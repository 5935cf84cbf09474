"""From a sample to a point for each user: standardize, factorize, and fold in."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamseg.model.fitting.blocks import Blocks
from streamseg.model.fitting.factorize import Factors, factorize
from streamseg.model.fitting.kmeans import Cloud
from streamseg.model.fitting.latent import Evidence
from streamseg.model.fitting.segment_count import MOST_SEGMENTS
from streamseg.model.fitting.standardize import (
    influence,
    merge_rare_categories,
    rounded,
    standardize,
)
from streamseg.model.online.foldin import fold_in_all
from streamseg.model.sample import Sample
from streamseg.settings import Settings

_STUDIED = 20_000, 400
"""Factors and rates are learnt from this many users, or from this many cells a category if that
takes more users. Further ones would cost time and change next to nothing."""
_CONSULTED = 8_000, 200
"""The same, for the search for segments and their number."""
_RIDGE_SHARE = 0.6
"""Under labels, latent classes tell real groups apart, and the nearest centroid decides only where
users form a continuum. Points can then stay closer to what predicts best."""
_MOST_RANK = 16
"""A point grows with the square of the rank, and every user stores one."""


class Projection(NamedTuple):
    """Of a sample's first users."""

    sample: Sample
    """With the categories that the tables have."""
    factors: Factors
    cloud: Cloud
    evidence: Evidence
    consulted: Evidence
    """Fewer users still, for searching."""


def project(sample: Sample, settings: Settings, random: np.random.Generator) -> Projection:
    sample = rounded(merge_rare_categories(sample))
    features = Blocks.of(sample.cells, len(sample.categories), _enough(sample, *_STUDIED))
    activity = features.by_user(features.values[:, : len(sample.labels)].sum(axis=1))
    events = np.clip(sample.events[: features.users], 1, activity)
    weight = influence(activity)
    overlap = float((weight @ activity) / (weight @ events))
    standard = standardize(sample, features, weight)
    factors = factorize(features, standard, weight, overlap, _ranks(settings), random)
    if settings.by == "labels":
        factors = replace(factors, ridge_share=_RIDGE_SHARE)
    evidence = Evidence.of(features, standard, weight, factors)
    cloud = Cloud.of(fold_in_all(evidence, factors), factors.rank)
    few = _enough(sample, *_CONSULTED)
    # One event in more categories than usual must not pass for several that agree.
    worth = overlap * events / activity
    # Known rates for each item sharpen a label on average, but not for everybody. Users who meet
    # only long shots would pass for a group, so the search does not count on it.
    worth *= standard.dispersion
    consulted = evidence.head(few).scaled(worth[:few])
    return Projection(sample, factors, cloud, evidence, consulted)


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
