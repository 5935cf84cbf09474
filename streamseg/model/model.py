"""A model: the value that one process fits and any other can adopt."""

from dataclasses import MISSING, dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from streamseg.columnar.arrays import Arrays, Floats, prefixed, under
from streamseg.model.choices.online import ChoiceModel
from streamseg.model.choices.summary import ChoiceSummary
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
    by: str = "labels"
    choices: ChoiceModel | None = None
    """Unless ``by`` is labels. Its dimensions are then the last of ``centroids``."""

    @property
    def label_rank(self) -> int:
        """How many of the centroids' coordinates, the first, come from label rates."""
        return int(self.centroids.shape[1]) - (self.choices.dimensions if self.choices else 0)

    @property
    def layout(self) -> Layout:
        return Layout(POOLS[self.pool], len(self.labels))

    @property
    def peaks(self) -> list[int]:
        """``peak_users``, or the present ones for a model without that record."""
        return list(self.peak_users or self.summary.users.tolist())

    def dump(self) -> tuple[dict[str, Any], Arrays]:
        """Values that JSON can hold, and arrays."""
        return _split(self)

    @classmethod
    def load(cls, meta: dict[str, Any], arrays: Arrays) -> "Model":
        model: Model = _join(cls, meta, arrays)
        return model


_PARTS: dict[tuple[type, str], tuple[type, str]] = {
    (Model, "factors"): (Factors, "factors"),
    (Model, "classes"): (Classes, "classes"),
    (Model, "summary"): (FitSummary, "portrait"),
    (Model, "choices"): (ChoiceModel, "choices"),
    (ChoiceModel, "summary"): (ChoiceSummary, "summary"),
}
"""The fields that are dataclasses themselves: their types, and the names they are saved under."""


def _split(value: Any) -> tuple[dict[str, Any], Arrays]:
    meta: dict[str, Any] = {}
    arrays: Arrays = {}
    for name in (field.name for field in fields(value)):
        entry = getattr(value, name)
        if isinstance(entry, np.ndarray):
            arrays[name] = np.ascontiguousarray(entry)
        elif is_dataclass(entry):
            saved_as = _PARTS[type(value), name][1]
            meta[saved_as], part = _split(entry)
            arrays |= prefixed(saved_as, part)
        else:
            meta[name] = list(entry) if isinstance(entry, tuple) else entry
    return meta, arrays


def _join(kind: type, meta: dict[str, Any], arrays: Arrays) -> Any:
    values: dict[str, Any] = {}
    for field in fields(kind):
        part, name = _PARTS.get((kind, field.name), (None, field.name))
        if part and meta.get(name) is not None:
            values[field.name] = _join(part, meta[name], under(name, arrays))
        elif name in meta:
            values[field.name] = tuple(meta[name]) if isinstance(meta[name], list) else meta[name]
        elif name in arrays or field.default is MISSING:
            values[field.name] = np.array(arrays[name])
    return kind(**values)
