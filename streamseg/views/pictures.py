"""The data that ``assets/pictures.js`` draws. Its size is bounded, whatever the state's."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from streamseg.engine.records import Revision
from streamseg.engine.statistics import SegmentStatistics
from streamseg.model.model import Model
from streamseg.model.profile import Profile

HEAT_ROWS, HISTORY_BARS, SHOWN_LABELS = 16, 100, 4
"""As many as can be read in a card of half the page's width."""

_THIN_TAIL = 0.002
"""The share of users at each end of the density that may be left out to give the rest room."""


def picture_data(statistics: SegmentStatistics) -> dict[str, object]:
    model, profiles = statistics.model, statistics.profiles()
    labels = shown_labels(model)
    return {
        "events": statistics.events,
        "users": statistics.users,
        "model": model.version if model else 0,
        "labels": labels,
        "segments": [_segment(profile, labels) for profile in profiles],
        "density": model and _density(model),
        "heat": model and _heat(model),
        "history": _history(statistics.history),
        "moves": total_moves(statistics.history),
    }


def shown_labels(model: Model | None) -> list[str]:
    """The labels whose rates get a column: the strongest few. A lone label's rate says nothing."""
    return list(model.labels[-SHOWN_LABELS:]) if model and len(model.labels) > 1 else []


def flags(profile: Profile) -> list[str]:
    twin = profile.duplicate_of
    return ["empty"] * profile.empty + [f"duplicate of {twin}"] * (twin is not None)


def total_moves(history: Iterable[Revision]) -> list[tuple[int, int, int]]:
    """(old id, new id, users), added up over the snapshots."""
    total: Counter[tuple[int, int]] = Counter()
    for revision in history:
        for old, new, users in revision.moves:
            total[old, new] += users
    return [(old, new, users) for (old, new), users in sorted(total.items()) if users]


def moved_share(moves: list[tuple[int, int, int]]) -> float | None:
    """Of the users who had a segment, the share that left it. None if nobody had one."""
    everyone = sum(users for _, _, users in moves)
    return sum(users for old, new, users in moves if old != new) / everyone if everyone else None


def _segment(profile: Profile, labels: list[str]) -> dict[str, object]:
    return {
        "id": profile.id,
        "users": profile.users,
        "share": profile.share,
        "kind": None if profile.empty else profile.kind,
        "flags": flags(profile),
        "rates": [profile.label_rates.get(label) for label in labels],
        "description": profile.description,
    }


def _density(model: Model) -> dict[str, object]:
    grid, density = model.summary.grid, model.summary.density
    below = np.cumsum(density.sum(axis=0))
    low, high = np.searchsorted(below, below[-1] * np.array([_THIN_TAIL, 1 - _THIN_TAIL]))
    margin = max((high - low) // 25, 2)
    shown = slice(max(low - margin, 0), high + margin + 1)
    curves = (density[:, shown] / (density.max() or 1)).round(4)
    return {
        "scores": grid[shown].tolist(),
        "curves": [
            {"id": id_, "values": curve.tolist()}
            for id_, curve in zip(model.ids, curves, strict=True)
            if curve.any()
        ],
        "axis": "standardized score" + ", first principal component" * (len(model.categories) > 1),
    }


def _heat(model: Model) -> dict[str, object]:
    """The categories that tell the segments apart most surely, so no rare one leads by chance."""
    summary = model.summary
    evidence = (summary.observations * summary.deviation**2).sum(axis=0)
    rows = np.argsort(-evidence, kind="stable")[:HEAT_ROWS]
    deviations = summary.deviation[:, rows].round(3).astype(object)
    deviations[summary.observations[:, rows] == 0] = None
    ends = ("less popular items", "more popular items")
    if model.layout.pool.predicts_labels:
        ends = (f'more "{model.labels[-1]}"', f'more "{model.labels[0]}"')
    return {
        "categories": [model.categories[row] for row in rows],
        "deviations": deviations.T.tolist(),
        "total": len(model.categories),
        "above": ends[0],
        "below": ends[1],
    }


def _history(history: list[Revision]) -> list[dict[str, object]]:
    picks = np.linspace(0, len(history) - 1, min(len(history), HISTORY_BARS)).round()
    return [
        {
            "model": revision.model,
            "events": revision.events,
            "sizes": {str(id_): users for id_, users in revision.sizes.items()},
            "moved": moved_share(revision.moves),
        }
        for revision in (history[int(pick)] for pick in picks)
    ]
