"""The Python interface: the engine as a river clusterer."""

import io
import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from datetime import timedelta
from typing import Any, Literal, Self

from river.base import Clusterer

from streamseg.engine.engine import Engine
from streamseg.engine.records import Lookup
from streamseg.engine.restoring import load_engine, open_engine
from streamseg.events.batch import NO_TIME, Batch
from streamseg.events.objects import RecordValidator, check_frame, check_records
from streamseg.events.validator import Validator
from streamseg.events.values.ids import id_text
from streamseg.events.warnings import warn_of_vocabulary
from streamseg.settings import Settings
from streamseg.storage.bundle import read_bundle, write_bundle
from streamseg.storage.store import Store
from streamseg_connectors.values import text_of

Column = str | int | None

log = logging.getLogger(__name__)

_BUFFERED_EVENTS = 4096
_SEARCHED_EVENTS = 256


class Segmenter(Clusterer):
    """Segments users by how their labels differ from everyone's, as the events arrive.

    All events are pooled into one model. Each user is scored in each category by how badly that
    model explains them, a low-rank factorization completes the missing categories, and k-means
    finds the segments. Every event places its user anew, and a snapshot refits the whole model.

    The keywords are the command line's flags. Results depend on the events, their order and the
    keywords, but not on how the events are cut into calls. One thread may use it at a time.

    Parameters
    ----------
    segments
        The number of segments, or ``"auto"``.
    pool
        What an event is compared with: its category's label rates, its item's, or, for events
        without labels, the items that others chose.
    smoothing
        Pseudo-observations that steady rare items and categories; 0 gives the paper's estimates.
    repeats
        What counts when a user meets an item again.
    normalize
        What a score's negative log-likelihood is divided by.
    rank
        The factorization's rank; by default it is chosen from the data.
    refine
        Whether latent-class EM polishes the segments.
    seed
        The seed of all random choices.
    snapshot_every
        A number of events, a span of event time such as ``"1d"``, ``"auto"`` for each time that
        the state has doubled, or None for only when ``snapshot`` is called.
    window
        A span of event time such as ``"90d"``, after which observations leave the counts.
    labels
        The labels, weakest first; by default they are discovered.
    label_bins
        Cuts that turn a numeric label into classes. A value equal to a cut goes above.
    user_col, item_col, label_col, category_col, time_col
        Field names, where they are not the usual ones.
    time_format
        A ``strptime`` pattern or an epoch unit, for times that are ambiguous.
    items, items_id_col, items_category_col
        A catalogue file that gives each item its categories, and its columns.

    Examples
    --------
    >>> from streamseg import Segmenter
    >>> model = Segmenter(segments=2, snapshot_every=None)
    >>> for user, label in [("ann", "buy"), ("bob", "skip"), ("cy", "buy")]:
    ...     for item in range(10):
    ...         model.learn_one({"user": user, "item": item, "label": label})
    >>> model.snapshot()
    >>> ann, bob, cy = (model.predict_one({"user": user}) for user in ("ann", "bob", "cy"))
    >>> ann == cy != bob
    True
    >>> model.lookup("bob").events
    10

    References
    ----------
    Jagabathula, Subramanian and Venkataraman, "A Model-based Projection Technique for Segmenting
    Customers", arXiv:1701.07483.
    """

    def __init__(
        self,
        segments: int | Literal["auto"] = "auto",
        *,
        by: Literal["labels", "choices", "both"] | None = None,
        pool: Literal["category", "item", "choice", "given"] | None = None,
        smoothing: float = 10.0,
        repeats: Literal["latest", "strongest", "all"] = "latest",
        normalize: Literal["entropy", "degree"] = "entropy",
        rank: int | None = None,
        refine: bool = False,
        seed: int = 0,
        snapshot_every: int | str | timedelta | None = "auto",
        window: str | timedelta | None = None,
        labels: str | Sequence[str | float] | None = None,
        label_bins: float | str | Sequence[float] | None = None,
        user_col: Column = None,
        item_col: Column = None,
        label_col: Column = None,
        category_col: Column = None,
        time_col: Column = None,
        time_format: str | None = None,
        title_col: Column = None,
        anonymous_col: Column = None,
        probability_col: str | Sequence[str] | None = None,
        where: str | Sequence[str] | None = None,
        items: str | os.PathLike[str] | None = None,
        items_id_col: Column = None,
        items_category_col: Column = None,
        items_title_col: Column = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in Settings.model_fields}
        given = {k: v for k, v in given.items() if v is not None or k not in ("by", "pool")}
        if isinstance(labels, Iterable) and not isinstance(labels, str):
            given["labels"] = list(map(text_of, labels))
        self._attach(open_engine(None, Settings.parse(given)))

    def learn_one(self, x: Mapping[Any, Any]) -> None:
        """Take in one event. A bad one raises ``InputError`` and changes nothing."""
        self._buffer.append(self._records.admit(x))
        if len(self._buffer) >= _BUFFERED_EVENTS:
            self._flush()

    def learn_many(self, X: Any) -> None:
        """Take in a pandas, polars or Arrow table of events: all of them, or none if one is bad."""
        self._flush()
        self._learn(check_frame(self._validator, X))

    def predict_one(self, x: Mapping[Any, Any]) -> int | None:  # type: ignore[override]
        """The segment of the user in ``x``; None for an unknown user, or before the first model."""
        user = self._records.user_of(x)
        self._waiting += map(self._records.user_of, self._buffer[len(self._waiting) :])
        # Only the user's own events can move them, or a snapshot or a sweep, which fall on ticks.
        tick = self._engine.schedule.until_tick(self._engine.settings, live=False)
        if user in self._waiting or len(self._buffer) >= min(tick, _SEARCHED_EVENTS):
            self._flush()
        return None if user is None else self._engine.segment_of(user)

    def lookup(self, user: str | int) -> Lookup | None:
        """A user's segment, confidence and scores, or None for an unknown user."""
        self._flush()
        text = id_text(user)
        return None if text is None else self._engine.lookup(text)

    def profiles(self) -> list[dict[str, Any]]:
        """Each segment's size and what sets it apart, as ``GET /v1/segments`` lists them."""
        self._flush()
        return [asdict(profile) for profile in self._engine.statistics().profiles()]

    def snapshot(self) -> None:
        """Rescore everyone under the current pool, and refit the model."""
        self._flush()
        if self._engine.model is None:
            warn_of_vocabulary(self._validator.settings, self._validator.vocabulary)
        self._engine.snapshot()

    def forget(self, user: str | int) -> bool:
        """Remove a user and their share of the pool. Returns whether the user was known."""
        self._flush()
        text = id_text(user)
        return text is not None and self._engine.forget([text]) > 0

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a state folder, as ``--state`` reads it. It replaces a state that is there."""
        self._flush()
        store = Store(path)
        with store.lock():
            # An older checkpoint could hold forgotten users, or another model altogether.
            store.save(self._engine.dump(), keep_previous=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a state folder, with the settings that it was built with."""
        model = cls.__new__(cls)
        model._attach(load_engine(path))
        return model

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """A segmenter with the same keywords, which with ``include_attributes`` knows the same."""
        clone = type(self)(**self._get_params() | (new_params or {}))
        if include_attributes:
            settings = clone._engine.settings.continuing(self._engine.settings, retune=True)
            state = read_bundle(io.BytesIO(self.__getstate__()))
            clone._attach(Engine.restore(state, settings, clone._engine.catalogue))
        return clone

    def __getstate__(self) -> bytes:
        """A pickle holds a checkpoint, so later versions can open it."""
        self._flush()
        file = io.BytesIO()
        write_bundle(file, self._engine.dump())
        return file.getvalue()

    def __setstate__(self, state: bytes) -> None:
        self._attach(Engine.restore(read_bundle(io.BytesIO(state), "the pickle")))

    def _attach(self, engine: Engine) -> None:
        self._engine = engine
        self._validator = Validator(engine.settings, engine.labels, engine.categories)
        self._records = RecordValidator(self._validator)
        self._buffer: list[dict[str, Any]] = []
        self._waiting: list[str | None] = []  # the users of the first buffered events
        self._expects_times = engine.settings.window is not None
        # river reads an estimator's parameters from attributes with their names.
        vars(self).update(engine.settings.model_dump(mode="json"))

    def _flush(self) -> None:
        """Single events wait for a batch, or for the first call that could tell that they had."""
        if self._buffer:
            events, self._buffer, self._waiting = self._buffer, [], []
            self._learn(check_records(self._validator, events))

    def _learn(self, batch: Batch) -> None:
        if self._expects_times and len(batch) and (batch.time == NO_TIME).all():
            self._expects_times = False
            log.warning("events with no time never leave the window: give time_col")
        self._engine.learn(batch)
