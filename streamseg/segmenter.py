"""The Python interface: the engine as a river clusterer."""

import io
import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal, Self

import pyarrow as pa
from river.base import Clusterer

from streamseg.engine.checkpoints import save_engine
from streamseg.engine.engine import Engine
from streamseg.engine.records import Lookup
from streamseg.engine.restoring import load_engine
from streamseg.engine.single import SingleEvents
from streamseg.errors import InputError
from streamseg.events.batch import NO_TIME, Batch
from streamseg.events.catalogue import Catalogue, read_catalogue
from streamseg.events.objects import TIME, Many, RecordValidator, Values, users_in
from streamseg.events.validator import Validator
from streamseg.events.values.ids import id_text
from streamseg.events.warnings import warn_of_vocabulary
from streamseg.keywords import naming_keywords
from streamseg.model.sample import UNASSIGNED
from streamseg.settings import Settings
from streamseg.storage.bundle import read_bundle, write_bundle
from streamseg.storage.store import Store
from streamseg_connectors.buffers import from_numpy
from streamseg_connectors.frames import Library, as_frame, as_series, is_frame
from streamseg_connectors.values import text_of

if TYPE_CHECKING:
    from streamseg.backtest.run import Backtest
    from streamseg.views.pages import Page

Column = str | int | None

log = logging.getLogger(__name__)

_BUFFERED_EVENTS = 4096
"""Single events that wait for a batch. With so many, a batch's fixed cost no longer shows."""
_FEW_EVENTS = 48
"""Up to so many are quicker to count one by one than as a batch."""
_DECIDING_EVENTS = 256
"""A label among so many first events shows that the stream has labels. The first model comes
after as many, so by default none is lost by starting again."""


class Segmenter(Clusterer):
    """Segments users by how they differ from everyone, as their events arrive.

    All events are pooled into one model. Each user is scored in each category by how badly that
    model explains them, a low-rank factorization completes the missing categories, and k-means
    finds the segments. Every event places its user anew, and a snapshot refits the whole model.

    The keywords are the command line's flags. Results depend on the events, their order and the
    keywords, but not on how the events are cut into calls. One thread may use it at a time.

    Each keyword is also an attribute. A new value holds from then on, and one that shapes the
    model, such as ``segments``, from the next snapshot. ``pool``, ``repeats``, ``labels`` and
    ``label_bins`` cannot change once there are events.

    Parameters
    ----------
    segments
        The number of segments, or ``"auto"``.
    by
        What sets users apart: how they respond (``"labels"``), which items they choose
        (``"choices"``), or ``"both"``. By default labels, or choices if the first events have none.
    pool
        What an event is compared with: its category's label rates (the default), its item's, the
        items that others chose (the default without labels), or probabilities that it brings.
    smoothing
        Pseudo-observations that steady rare items and categories; 0 gives the paper's estimates.
    repeats
        What counts when a user meets an item again.
    normalize
        What a score's negative log-likelihood is divided by.
    rank
        The factorization's rank; by default it is chosen from the data.
    refine
        Whether users always go to their likeliest latent class, fixed between snapshots.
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
    user_col, item_col, label_col, category_col, time_col, title_col
        Field names, where they are not the usual ones. A dotted path leads into nested fields, and
        an item's path through a list gives an event for each element.
    time_format
        A ``strptime`` pattern or an epoch unit, for times that are ambiguous.
    anonymous_col
        The field with a device's id, for events without a user. An event with both links them.
    probability_col
        For ``pool="given"``: the field with the probability of the stronger of two labels, or a
        field for each label.
    where
        Conditions such as ``"Quantity>0"``. An event that fails one is skipped.
    items, items_id_col, items_category_col, items_title_col
        A catalogue that gives each item its categories and title, and its columns: a file, a
        frame, or a dict such as ``{"p1": "shoes", "p2": ["socks", "wool"]}``.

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

    _library: Library = "arrow"

    @naming_keywords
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
        items: Any = None,
        items_id_col: Column = None,
        items_category_col: Column = None,
        items_title_col: Column = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in Settings.model_fields}
        settings, table = _parse(given)
        self._attach(Engine(settings, _catalogue(settings, table)), table)

    def learn_one(self, x: Mapping[Any, Any]) -> None:
        """Take in one event. A bad one raises ``InputError`` and changes nothing."""
        values = self._records.values(x)
        if values and not (self._expects_times and values[TIME] == NO_TIME):
            self._buffer.append(values)
            if len(self._buffer) >= _BUFFERED_EVENTS:
                self._flush()
        else:
            self._check_and_learn(lambda: [self._records.check(x)])

    @naming_keywords
    def learn_many(self, X: Any, *, errors: Literal["raise", "skip"] = "raise") -> Any:
        """Take in a pandas, polars or Arrow table of events, a LazyFrame or a list of dicts.

        By default a bad row raises ``InputError``, and no row is taken. With ``errors="skip"``
        the good rows are taken, and the others are returned as the kind of thing that ``X`` is,
        with two more columns, ``reject_cause`` and ``reject_message``.
        """
        if errors not in ("raise", "skip"):
            raise InputError(f'errors: give "raise" or "skip", not {errors!r}')
        events = Many(X)
        self._check_and_learn(lambda: events.check(self._validator, strict=errors == "raise"))
        if self._engine.events == 0:
            events.summary.warn_if_all_skipped()
        self._library = events.library or self._library
        return events.rejected() if errors == "skip" else None

    def predict_one(self, x: Mapping[Any, Any]) -> int | None:  # type: ignore[override]
        """The segment of the user in ``x``; None for an unknown user, or before the first model."""
        user = self._records.user_of(x)
        buffer = self._buffer
        if len(buffer) <= _FEW_EVENTS:
            while buffer and self._single.learn(buffer[0]):
                del buffer[0]
        if buffer:
            self._flush()
        return None if user is None else self._single.segment_of(user)

    @naming_keywords
    def predict_many(self, X: Any) -> Any:
        """The segment of each row's user, or a null as ``predict_one`` gives None.

        The result is a Series with the index of a pandas frame, a Series for polars, an array for
        Arrow, and otherwise a list. Only the user's column is needed, so ``X`` may also be a
        Series, an array or a list of ids.
        """
        self._flush()
        rows, users = users_in(X, self._validator)
        pieces = map(self._engine.segments_of, users)
        segments = pa.chunked_array(
            [from_numpy(piece.astype("int32"), piece != UNASSIGNED) for piece in pieces], pa.int32()
        )
        return as_series("segment", segments, rows) if is_frame(rows) else segments.to_pylist()

    def users(self) -> Any:
        """The table that ``--out`` writes: each user's segment, events and confidence.

        It is the kind of frame that ``learn_many`` last took, or else an Arrow table.
        """
        self._flush()
        return as_frame(self._engine.users_table(), self._library)

    def scores(self) -> Any:
        """The table that ``--scores`` writes, with a row for each user in each of their categories.

        It is the same kind of frame as ``users`` returns.
        """
        self._flush()
        return as_frame(pa.concat_tables(self._engine.scores_tables()), self._library)

    @naming_keywords
    def backtest(self, X: Any, *, success: str | Sequence[Any] | None = None) -> "Backtest":
        """Test on ``X`` whether segments predict, under these keywords. The model stays as it is.

        Like ``streamseg backtest``, it counts bad rows and goes on without them. ``success`` names
        the labels that count as a yes; by default the strongest does. The result prints itself,
        shows its report in a notebook, and has ``to_dict()`` and ``to_html(path)``.
        """
        from streamseg.backtest.run import backtest

        events = Many(X)
        batches = events.check(Validator(self._given), strict=False)
        events.summary.conclude()
        labels = success.split(",") if isinstance(success, str) else success
        return backtest(
            batches,
            self._given,
            catalogue=self._engine.catalogue,
            success=None if labels is None else [text_of(label) or "" for label in labels],
            counts=events.summary,
        )

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the segments as one page that works offline, or without a path, return it."""
        return self._page().to_html(path)

    def _repr_html_(self) -> str:
        return self._page()._repr_html_()

    def lookup(self, user: str | int) -> Lookup | None:
        """A user's segment, confidence and scores, or None for an unknown user."""
        self._flush()
        text = id_text(user)
        return None if text is None else self._engine.lookup(text)

    def profiles(self) -> list[dict[str, Any]]:
        """Each segment's size and what sets it apart, as ``GET /v1/segments`` lists them."""
        self._flush()
        return [asdict(profile) for profile in self._engine.statistics().profiles()]

    @naming_keywords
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
            save_engine(self._engine, store, keep_previous=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a state folder, with the settings that it was built with."""
        model = cls.__new__(cls)
        model._attach(load_engine(path))
        return model

    @naming_keywords
    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """A segmenter with the same keywords, which with ``include_attributes`` knows the same."""
        clone = type(self)(**self._get_params() | (new_params or {}))
        if include_attributes:
            clone._carry_on(self, clone._given, clone._engine.catalogue, clone._table)
        return clone

    def __getstate__(self) -> tuple[bytes, Library]:
        """A pickle holds a checkpoint, so later versions can open it."""
        return self._checkpoint(), self._library

    def __setstate__(self, state: tuple[bytes, Library] | bytes) -> None:
        """The pickles of the first release hold only the checkpoint."""
        checkpoint, library = state if isinstance(state, tuple) else (state, self._library)
        self._attach(Engine.restore(read_bundle(io.BytesIO(checkpoint), "the pickle")))
        self._library = library

    def _checkpoint(self) -> bytes:
        self._flush()
        file = io.BytesIO()
        write_bundle(file, self._engine.dump())
        return file.getvalue()

    def _get_params(self) -> dict[str, Any]:
        """The arguments of ``__init__``, which in a subclass need not be the keywords."""
        params, keywords = super()._get_params(), self._keywords()
        return {name: keywords.get(name, value) for name, value in params.items()}

    def _keywords(self) -> dict[str, Any]:
        """As they were given, so that a clone's own events settle what was open."""
        unset = {"by", "pool"} - self._given.model_fields_set
        return {name: None if name in unset else self._get(name) for name in Settings.model_fields}

    def _get(self, name: str) -> Any:
        if name == "items" and self._table is not None:
            return self._table
        value = self._engine.settings.model_dump(mode="json", include={name})[name]
        return None if value == [] else value

    @naming_keywords
    def _set(self, name: str, value: object) -> None:
        if "_engine" not in vars(self):
            return  # A subclass is storing its arguments, and has yet to pass them on.
        settings, table = _parse(self._keywords() | {name: value})
        catalogue = self._engine.catalogue
        if name.startswith("items"):
            catalogue = _catalogue(settings, table)
        Validator(settings)  # It may refuse them, which must leave this model as it is.
        self._flush()
        if self._engine.events:
            self._carry_on(self, settings, catalogue, table)
            self._engine.catalogue, self._table = catalogue, table
        else:
            self._attach(Engine(settings, catalogue), table)

    def _carry_on(
        self, source: "Segmenter", given: Settings, catalogue: Catalogue | None, table: Any
    ) -> None:
        """Become a copy of what ``source`` has learnt, under other keywords."""
        settings = given.continuing(source._engine.settings, retune=True)
        engine = Engine.restore(read_bundle(io.BytesIO(source._checkpoint())), settings, catalogue)
        self._attach(engine, table)
        self._given, self._library = given, source._library

    def _attach(self, engine: Engine, table: Any = None) -> None:
        self._validator = Validator(engine.settings, engine.labels, engine.categories)
        self._records = RecordValidator(self._validator)
        self._engine, self._given = engine, engine.settings
        # A catalogue that came from no file can be had again only from the engine.
        self._table = engine.catalogue if table is None and not engine.settings.items else table
        self._buffer: list[Values] = []
        self._single = SingleEvents(engine)
        self._expects_times = engine.settings.window is not None
        self._freed: set[str] = set()
        engine.on_freed = self._freed.update

    def _page(self) -> "Page":
        from streamseg.views.pages import segments_page

        self._flush()
        return segments_page(self._engine.statistics())

    @naming_keywords
    def _check_and_learn(self, check: Callable[[], list[Batch]]) -> None:
        """If the first few events had no label and these have, the model starts again from them."""
        self._flush()
        engine, validator, given = self._engine, self._validator, self._given
        if self._freed:
            self._freed.clear()
            validator.vocabulary.reset(engine.labels, engine.categories)
        may_restart = (
            given.awaits_labels and validator.labelled is False and engine.events < _DECIDING_EVENTS
        )
        settled = validator.settings
        if may_restart:
            validator.settings = given
        try:
            batches = check()
        finally:
            if may_restart:
                validator.settings = settled
        restarts = may_restart and any(len(batch) and batch.labelled for batch in batches)
        if restarts:
            log.warning(
                "these events have labels, so the first %d, which had none, are dropped. "
                "To keep all events and read no labels, give --by choices --pool choice",
                engine.events,
            )
            self._engine = Engine(given, engine.catalogue)
        for batch in batches:
            self._learn(batch)
        if restarts:
            self._attach(self._engine, self._table)
            self._given = given

    def _flush(self) -> None:
        """Single events wait for a batch, or for the first call that could tell that they had."""
        self._single.close()
        if self._buffer:
            events, self._buffer = self._buffer, []
            self._learn(self._records.batch_of(events))

    @naming_keywords
    def _learn(self, batch: Batch) -> None:
        if self._expects_times and (batch.time == NO_TIME).any():
            self._expects_times = False
            log.warning("events with no time never leave the window: give time_col")
        self._engine.learn(batch)


def _parse(keywords: dict[str, Any]) -> tuple[Settings, Any]:
    """The settings, and the catalogue if it is not a file."""
    given = {k: v for k, v in keywords.items() if v is not None or k not in ("by", "pool")}
    if isinstance(labels := given["labels"], Iterable) and not isinstance(labels, str):
        given["labels"] = list(map(text_of, labels))
    table = None if isinstance(given["items"], str | os.PathLike) else given.pop("items")
    return Settings.parse({"items": None} | given), table


def _catalogue(settings: Settings, table: Any) -> Catalogue | None:
    return table if isinstance(table, Catalogue) else read_catalogue(settings, table)


def _keyword(name: str) -> property:
    return property(lambda model: model._get(name), lambda model, value: model._set(name, value))


# river reads an estimator's parameters from attributes with their names.
for _name in Settings.model_fields:
    setattr(Segmenter, _name, _keyword(_name))
