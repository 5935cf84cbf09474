"""A snapshot: standardize, factorize, segment, and name the segments as before."""

from dataclasses import replace

import numpy as np

from streamseg.columnar.arrays import Int64s
from streamseg.model.fitting.matching import name_segments
from streamseg.model.fitting.projection import project
from streamseg.model.fitting.segments import Segments, find_segments
from streamseg.model.fitting.summary import busy_events, events_needed, summarize
from streamseg.model.model import Model
from streamseg.model.sample import Sample
from streamseg.settings import Settings


def fit(sample: Sample, settings: Settings, previous: Model | None) -> Model:
    """The model that follows ``previous``. The same arguments always give the same model.

    Without ``previous``, it depends neither on the order of events nor on ``sample.segment``.
    """
    seeds = np.random.default_rng(settings.seed).spawn(3)
    # Under choices, label rates only describe the segments, and one direction is enough for that.
    labels = settings.model_copy(update={"rank": 1}) if settings.by == "choices" else settings
    projection, chosen = project(sample, labels, seeds[0]), None
    if settings.by == "labels":
        found = find_segments(projection, settings, previous, seeds[1])
    else:
        # SciPy's sparse algebra takes a third of a second to import, and labels do not need it.
        from streamseg.model.choices.segments import segment_by_choices

        found, chosen = segment_by_choices(projection, settings, previous, seeds[1])
    count, users = len(found.centroids), len(found.cluster)
    cloud, evidence = projection.cloud.head(users), projection.evidence.head(users)

    by_score = np.argsort(found.centroids[:, 0], kind="stable")
    ids, next_id = name_segments(
        np.argsort(by_score)[found.cluster],
        count,
        sample.segment[:users],
        previous.ids if previous else (),
        previous.next_id if previous else 0,
        fixed=settings.segments != "auto",
    )
    order = by_score[np.argsort(ids)]
    cluster = np.argsort(order)[found.cluster]
    summary = summarize(cloud.positions[:, 0], evidence, cluster, count)
    return Model(
        version=previous.version + 1 if previous else 1,
        ids=tuple(sorted(ids.tolist())),
        next_id=next_id,
        categories=projection.sample.categories,
        labels=sample.labels,
        pool=settings.pool,
        refined=settings.refine and found.by_likelihood,
        rates=evidence.standard.rates,
        centroids=found.centroids[order],
        factors=projection.factors,
        classes=found.classes.take(order),
        summary=replace(
            summary,
            supported=found.supported,
            events_needed=None if chosen else events_needed(evidence, found.classes, seeds[2]),
            busy_events=busy_events(sample.events),
        ),
        by_likelihood=found.by_likelihood,
        has_rare_row=len(projection.sample.categories) < len(sample.categories),
        peak_users=_peak_users(np.sort(ids), summary.users, found, previous),
        by=settings.by,
        choices=chosen.model(cluster, order) if chosen else None,
    )


def _peak_users(
    ids: Int64s, users: Int64s, found: Segments, previous: Model | None
) -> tuple[int, ...]:
    """New segments start their records anew, but an empty one remembers that it had people."""
    peaks = dict(zip(previous.ids, previous.peaks, strict=True)) if previous else {}
    return tuple(
        max(size, peaks.get(id_, 0)) if found.carried_on or not size else size
        for id_, size in zip(ids.tolist(), users.tolist(), strict=True)
    )
