"""The data that ``assets/pictures.js`` draws. Its size is bounded, whatever the state's."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from weakref import WeakKeyDictionary

import numpy as np

from streamseg.engine.records import Revision
from streamseg.engine.statistics import SegmentStatistics
from streamseg.model.choices.summary import ChoiceSummary
from streamseg.model.model import Model
from streamseg.model.profile import Profile
from streamseg.views.embedding import embed

HEAT_ROWS, HISTORY_BARS, SHOWN_LABELS = 16, 100, 4
"""As many as can be read in a card of half the page's width."""

_THIN_TAIL = 0.002
"""The share of users at each end of the density that may be left out to give the rest room."""

_MAP_STEPS = 1000
"""Places along each side of the map: finer than its pixels, and short as text."""

_maps: WeakKeyDictionary[Model, dict[int, list[int]]] = WeakKeyDictionary()
"""A dashboard asks every few seconds, and a model's map never changes."""


def picture_data(statistics: SegmentStatistics) -> dict[str, object]:
    model, profiles = statistics.model, statistics.profiles()
    labels = shown_labels(model)
    by_labels = model is not None and model.by != "choices"
    choices = model and model.choices and model.choices.summary
    return {
        "events": statistics.events,
        "users": statistics.users,
        "model": model.version if model else 0,
        "labels": labels,
        "segments": [_segment(profile, labels, by_labels) for profile in profiles],
        "notices": notices(statistics),
        "density": _density(model) if model and by_labels else None,
        "heat": _heat(model) if model and by_labels else None,
        "map": model and choices and _map(model, choices),
        "lifts": model and choices and _category_lifts(model, choices),
        "history": _history(statistics.history),
        "moves": total_moves(statistics.history),
    }


def shown_labels(model: Model | None) -> list[str]:
    """The labels whose rates get a column: the strongest few. A lone label's rate says nothing."""
    return list(model.labels[-SHOWN_LABELS:]) if model and len(model.labels) > 1 else []


def flags(profile: Profile) -> list[str]:
    twin = profile.duplicate_of
    return ["empty"] * profile.empty + [f"duplicate of {twin}"] * (twin is not None)


def notices(statistics: SegmentStatistics) -> list[str]:
    """What a reader of the segments' table should know, a sentence or two each."""
    needed, share = statistics.events_needed, statistics.share_with_enough_events
    enough = None
    if needed is not None and share is not None and len(statistics.sizes) > 1:
        enough = (
            f"After {needed:,} event{'s' * (needed != 1)}, 90% of users are in the right segment. "
            f"{share:.0%} of users have that many."
        )
    return list(filter(None, [enough, statistics.too_many_segments, statistics.only_overall_rate]))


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


def _segment(profile: Profile, labels: list[str], by_labels: bool) -> dict[str, object]:
    return {
        "id": profile.id,
        "users": profile.users,
        "share": profile.share,
        "kind": profile.kind if by_labels and not profile.empty else None,
        "flags": flags(profile),
        "rates": [profile.member_rates.get(label) for label in labels],
        "description": profile.description,
        "items": list(map(asdict, profile.items)),
        "category_lifts": list(map(asdict, profile.category_lifts)),
        "item_rates": list(map(asdict, profile.item_rates)),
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
        "values": deviations.T.tolist(),
        "total": len(model.categories),
        "above": ends[0],
        "below": ends[1],
    }


def _map(model: Model, choices: ChoiceSummary) -> dict[int, list[int]]:
    """For each segment, its users' places as x, y, x, y and so on."""
    if model not in _maps:
        places = np.rint(embed(choices.positions) * _MAP_STEPS).astype(int)
        _maps[model] = {
            model.ids[index]: places[choices.segment == index].ravel().tolist()
            for index in np.unique(choices.segment)
        }
    return _maps[model]


def _category_lifts(model: Model, choices: ChoiceSummary) -> dict[str, object] | None:
    """The categories whose shares differ most among the segments, by their chi-square."""
    shares, pool = choices.category_shares, choices.pool_category_shares
    if not (choices.categories >= 0).any():  # no lift is more than chance
        return None
    present = np.flatnonzero(pool)
    sizes = np.bincount(choices.segment, minlength=len(shares))
    evidence = sizes @ (shares[:, present] - pool[present]) ** 2 / pool[present]
    rows = present[np.argsort(-evidence, kind="stable")[:HEAT_ROWS]]
    lifts = (shares[:, rows] / pool[rows]).round(3).astype(object)
    lifts[~shares.any(axis=1)] = None
    return {
        "categories": [model.categories[row] for row in rows],
        "values": lifts.T.tolist(),
        "total": len(present),
        "above": "chosen more",
        "below": "chosen less",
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
