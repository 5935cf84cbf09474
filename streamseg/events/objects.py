"""Python objects as events: frames, lists of dicts, and dicts that come one at a time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamseg.errors import InputError
from streamseg.events.batch import NO_LABEL, NO_TIME, Batch
from streamseg.events.fields import values_of
from streamseg.events.lists import Unnested
from streamseg.events.rejects import Reject, RejectSummary
from streamseg.events.selection import user_values
from streamseg.events.validator import Validator
from streamseg.events.values.categories import categories_in
from streamseg.events.values.ids import MAX_NAME_CHARACTERS, NULLS, id_text, is_sure_id, known_ids
from streamseg_connectors.buffers import string_lists, strings
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.frames import (
    as_table,
    frame_of_column,
    frame_rows,
    is_frame,
    library_of,
    take_rows,
)
from streamseg_connectors.records import flatten, record_rows
from streamseg_connectors.rows import Describe, Fault, Layout, Rows, Wanted
from streamseg_connectors.values import text_of

_PIECE_BYTES = 256 << 20
"""A larger frame is checked in pieces, since one of Arrow's text columns holds 2 GiB at most."""
_MAX_SHAPES = 256
"""Different sets of keys whose fields are remembered."""
_ROLES = ("user", "item", "label", "category", "time", "title")
_SHORT_ID = 64
"""Characters, which are within the limit on an id's bytes in any script."""
_NO_LISTS = str, bytes, Mapping
_LABEL_TYPES = str, int, float, np.generic

Values = tuple[str, str, str, tuple[str, ...], int, str | None]
"""One checked event: its user, item, label, categories, time and title."""
TIME = _ROLES.index("time")


class Many:
    """A frame, or an iterable of mappings. It is read once, since it may be lazy or a stream."""

    def __init__(self, events: Any) -> None:
        self.library = library_of(events) if is_frame(events) else None
        """Whose frame it is; None for mappings."""
        self._given = events
        self._data: Any
        if self.library:
            try:
                self._data = as_table(events)
            except UnusableInputError as error:
                raise InputError(str(error)) from None
        elif isinstance(events, Iterable) and not isinstance(events, _NO_LISTS):
            self._data = list(events)
        else:
            raise InputError(
                f"a {type(events).__name__} is not a pandas, polars or Arrow table, "
                "or a list of dicts"
            )
        count = max(len(self._data), 1)
        pieces = 1 + (self._data.get_total_buffer_size() // _PIECE_BYTES if self.library else 0)
        self._starts = range(0, count, -(-count // pieces))
        self._rejects: list[Reject] = []
        self.summary = RejectSummary()
        """What ``check`` made of the rows."""

    def rows(self, wanted: Wanted) -> Iterator[Rows]:
        if not self.library:
            yield record_rows(self._data, "event {}".format, wanted)
            return
        for start in self._starts:
            yield frame_rows(self._data.slice(start, self._starts.step), _row_places(start), wanted)

    def check(self, validator: Validator, *, strict: bool) -> list[Batch]:
        """The events. Without ``strict``, bad rows are left out, and kept for ``rejected``."""
        pieces = validator.check_all(self.rows(validator.columns.wants), strict=strict)
        for start, checked in zip(self._starts, pieces, strict=True):
            self.summary.count(len(checked.batch), checked.rejects, checked.skipped)
            self._rejects += (replace(one, row=start + one.row) for one in checked.rejects)
        return [checked.batch for checked in pieces]

    def users(self, validator: Validator) -> Iterator[pa.Array]:
        """Each row's user, or null, in pieces."""
        for rows in self.rows(validator.columns.wants):
            found = validator.columns.find(rows.layout)
            if len(rows) and "user" in validator.missing(rows.layout):
                raise InputError(validator.explain("user", rows.layout))
            yield known_ids(user_values(Unnested.of(rows), found)[0])

    def rejected(self) -> Any:
        """The rows that ``check`` left out, as they were given, with their cause and message."""
        rejects = self._rejects
        rows = [reject.row for reject in rejects]
        notes = {
            "reject_cause": [reject.cause for reject in rejects],
            "reject_message": [reject.message for reject in rejects],
        }
        if self.library:
            return take_rows(self._given, self._data, rows, notes)
        events = (self._data[row] for row in rows)
        return [
            {**(event if isinstance(event, Mapping) else {"event": event})}
            | dict(zip(notes, note, strict=True))
            for event, *note in zip(events, *notes.values(), strict=True)
        ]


def check_frame(validator: Validator, events: object) -> Batch:
    """The events in a small frame or a list of dicts. Any bad row raises, and none is taken."""
    (batch,) = Many(events).check(validator, strict=True)
    return batch


def users_in(rows: Any, validator: Validator) -> tuple[Any, Iterator[pa.Array]]:
    """The users of events or of bare ids, in pieces; and before them, the input as rows."""
    if (frame := frame_of_column(rows, "id")) is not None:
        pieces = Many(frame).rows(lambda name: name == "id")
        return frame, (known_ids(values_of(piece, ("id",))) for piece in pieces)
    if isinstance(rows, Iterable) and not (is_frame(rows) or isinstance(rows, _NO_LISTS)):
        rows = list(rows)
        if not any(hasattr(row, "items") for row in rows):
            return rows, iter([known_ids(strings(list(map(id_text, rows))))])
    return rows, Many(rows).users(validator)


def _row_places(start: int) -> Describe:
    return lambda row: f"row {start + row}"


class _Fields(NamedTuple):
    """For mappings with one set of keys, the best key for each role."""

    user: str
    item: str
    label: str | None
    category: str | None
    time: str | None
    title: str | None
    with_others: frozenset[str]
    """The keys whose role falls to another key if they hold None."""
    is_complete: bool
    """Whether each field that the settings name is there. If not, it could be inside a list."""


class RecordValidator:
    """Checks single events: the usual ones in microseconds, and any other as a batch of one."""

    def __init__(self, validator: Validator) -> None:
        self._validator = validator
        self._fields: dict[tuple[Any, ...], _Fields | None] = {}
        self._user_fields = lru_cache(_MAX_SHAPES)(self._find_user_fields)
        self._label = lru_cache(4096, typed=True)(self._find_label)

    def check(self, event: Mapping[Any, Any]) -> Batch:
        """The event, those in its list, or none if it is skipped. A bad one raises."""
        rows = record_rows([event], lambda _: "the event", self._validator.columns.wants)
        batch = self._validator.check_all([rows])[0].batch
        if len(batch) and isinstance(flat := flatten(event), dict):
            if len(self._fields) >= _MAX_SHAPES:
                self._fields.clear()
            self._fields[tuple(flat)] = self._find_fields(tuple(flat))
        return batch

    def values(self, event: Mapping[Any, Any]) -> Values | None:
        """What ``check`` would make of an event; None unless that is plain and changes nothing.

        So ``check`` has seen its keys, its label and its categories before.
        """
        flat = flatten(event)
        if isinstance(flat, Fault) or (fields := self._fields.get(tuple(flat))) is None:
            return None
        if not fields.is_complete and flat is not event:
            return None
        for key in fields.with_others:
            if flat[key] is None:
                return None
        user, item = _sure_id(flat[fields.user]), _sure_id(flat[fields.item])
        label = self._known_label(flat[fields.label]) if fields.label else NO_LABEL
        categories = self._known_categories(flat[fields.category]) if fields.category else ()
        time = self._time(flat[fields.time]) if fields.time else NO_TIME
        if user is None or item is None or label is None or categories is None or time is None:
            return None
        title = flat[fields.title] if fields.title else None
        if title is not None:
            if type(title) is not str:
                return None
            title = id_text(title)
            title = None if title is None or title in NULLS else title[:MAX_NAME_CHARACTERS]
        return user, item, label, categories, time, title

    def batch_of(self, events: Sequence[Values]) -> Batch:
        users, items, labels, categories, times, titles = zip(*events, strict=True)
        return Batch(
            strings(users),
            strings(items),
            strings(labels),
            np.array(times, np.int64),
            string_lists(categories) if any(categories) else None,
            title=strings(titles) if any(titles) else None,
            labelled=bool(self._validator.labelled),
        )

    def user_of(self, event: Mapping[Any, Any]) -> str | None:
        """The id of an event's user or else of its device, if it has one."""
        fields = self._fields.get(tuple(event)) if type(event) is dict else None
        if fields and (user := _sure_id(event[fields.user])):
            return user
        flat = flatten(event)
        if isinstance(flat, Fault):
            return None
        for field in self._user_fields(tuple(flat)):
            if (text := id_text(flat.get(field))) is not None and text not in NULLS:
                return text
        return None

    def _find_fields(self, keys: tuple[Any, ...]) -> _Fields | None:
        validator, layout = self._validator, Layout("records", keys)
        if not validator.columns.roles.keys() <= {*_ROLES} or {*map(type, keys)} != {str}:
            return None
        found = dict(validator.columns.find(layout))
        if not validator.labelled:
            found.pop("label", None)
        missing = validator.missing(layout)
        if not found.keys() <= {*_ROLES} or not {"user", "item", "label"}.isdisjoint(missing):
            return None
        best: Any = [found[role][0] if role in found else None for role in _ROLES]
        with_others = frozenset(columns[0] for columns in found.values() if len(columns) > 1)
        return _Fields._make([*best, with_others, not missing])

    def _find_user_fields(self, keys: tuple[Any, ...]) -> tuple[str, ...]:
        found = self._validator.columns.find(Layout("records", tuple(map(str, keys))))
        return (*found.get("user", ()), *found.get("anonymous", ()))

    def _find_label(self, value: object) -> str | Fault | None:
        return self._validator.labels.label_of(text_of(value) or "", False)

    def _known_label(self, value: object) -> str | None:
        label = self._label(value) if isinstance(value, _LABEL_TYPES) else None
        return label if type(label) is str and label in self._validator.vocabulary.labels else None

    def _known_categories(self, value: object) -> tuple[str, ...] | None:
        if type(value) is list and all(type(name) is str for name in value) and value:
            value = "|".join(value)
        elif type(value) is int:
            value = str(value)
        if type(value) is not str:
            return () if value is None else None
        names = categories_in(value)
        known = not isinstance(names, Fault) and self._validator.vocabulary.categories >= {*names}
        return names if known else None

    def _time(self, value: object) -> int | None:
        time = self._validator.times.time_of_value(value)
        return time if type(time) is int else None


def _sure_id(value: object) -> str | None:
    if type(value) is str and value.isalnum() and len(value) < _SHORT_ID and value not in NULLS:
        return value
    if isinstance(value, np.integer):
        value = int(value)
    return id_text(value) if is_sure_id(value) else None
