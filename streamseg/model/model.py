"""A model: the value that one process fits and any other can adopt."""

from dataclasses import MISSING, dataclass, fields
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Arrays, Floats, prefixed, under
from streamseg.model.fitting.factorize import Factors
from streamseg.model.fitting.latent import Classes
from streamseg.model.fitting.summary import FitSummary
from streamseg.model.pools.features import Layout
from streamseg.model.pools.kinds import POOLS


@dataclass(frozen=True, eq=False)
class Model:
    """Arrays follow the order of ``ids``, ``categories`` and ``labels``."""

    version: int
    ids: tuple[int, ...]
    """Of the segments, in rising order."""
    next_id: int
    """For the next segment that is new, so that a retired id does not come to mean other people."""
    categories: tuple[str, ...]
    """Those that have a row in the tables."""
    labels: tuple[str, ...]
    pool: str
    refined: bool
    """Whether users go to their likeliest class, and the classes hold still between snapshots."""
    rates: Floats
    """(categories, labels): the pool's label rates when the model was fitted."""
    centroids: Floats
    """(segments, rank); infinite for a segment that the data left empty."""
    factors: Factors
    classes: Classes
    """The segments as latent classes, which give each user's confidence."""
    summary: FitSummary
    # A saved model may lack the fields from here on, and then behaves as it did when saved.
    by_likelihood: bool = False
    """Whether users go to their likeliest class, which moves with its centroid. If neither this
    nor ``refined``, they go to their nearest centroid."""
    has_rare_row: bool = False
    """Whether the last of ``categories`` stands for all those that are not named."""
    peak_users: tuple[int, ...] = ()
    """The most users that each segment has had in a fit, which tells when its people have left."""

    @property
    def layout(self) -> Layout:
        return Layout(POOLS[self.pool], len(self.labels))

    @property
    def peaks(self) -> list[int]:
        """``peak_users``, or the present ones for a model without that record."""
        return list(self.peak_users or self.summary.users.tolist())

    def dump(self) -> tuple[dict[str, Any], Arrays]:
        """Values that JSON can hold, and arrays."""
        meta, arrays = _split(self, skip=tuple(_PARTS))
        for name in _PARTS:
            meta[_SAVED_AS[name]], part = _split(getattr(self, name))
            arrays |= prefixed(_SAVED_AS[name], part)
        return meta, arrays

    @classmethod
    def load(cls, meta: dict[str, Any], arrays: Arrays) -> "Model":
        parts = {
            name: _join(kind, meta[_SAVED_AS[name]], under(_SAVED_AS[name], arrays))
            for name, kind in _PARTS.items()
        }
        model: Model = _join(
            cls, {k: v for k, v in meta.items() if k not in _SAVED_AS.values()} | parts, arrays
        )
        return model


_PARTS: dict[str, type] = {"factors": Factors, "classes": Classes, "summary": FitSummary}
_SAVED_AS = {"factors": "factors", "classes": "classes", "summary": "portrait"}


def _split(value: Any, skip: tuple[str, ...] = ()) -> tuple[dict[str, Any], Arrays]:
    meta: dict[str, Any] = {}
    arrays: Arrays = {}
    for name in (field.name for field in fields(value) if field.name not in skip):
        entry = getattr(value, name)
        if isinstance(entry, np.ndarray):
            arrays[name] = np.ascontiguousarray(entry)
        else:
            meta[name] = list(entry) if isinstance(entry, tuple) else entry
    return meta, arrays


def _join(kind: type, meta: dict[str, Any], arrays: Arrays) -> Any:
    values = {name: tuple(one) if isinstance(one, list) else one for name, one in meta.items()}
    for field in fields(kind):
        if field.name not in values and (field.name in arrays or field.default is MISSING):
            values[field.name] = np.array(arrays[field.name])
    return kind(**values)
