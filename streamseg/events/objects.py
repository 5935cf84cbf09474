"""Python objects as events: frames, and dicts that come one at a time."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from streamseg.errors import InputError
from streamseg.events.batch import Batch
from streamseg.events.validator import Validator
from streamseg.events.values.categories import categories_in
from streamseg.events.values.ids import NULLS, id_text, is_sure_id
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.frames import frame_rows
from streamseg_connectors.records import flatten, record_rows
from streamseg_connectors.rows import Fault, Layout
from streamseg_connectors.values import text_of

_ROLES = ("user", "item", "label", "category", "time")


def check_frame(validator: Validator, frame: object) -> Batch:
    """The events in a pandas, polars or Arrow table. Any bad row raises, and none is taken."""
    try:
        rows = frame_rows(frame, "row {}".format, validator.columns.wants)
    except UnusableInputError as error:
        raise InputError(str(error)) from None
    return validator.check_all([rows])[0].batch


def check_records(validator: Validator, events: Sequence[object]) -> Batch:
    """The same for mappings."""
    place = "event {}".format if len(events) > 1 else lambda _: "the event"
    return validator.check_all([record_rows(events, place, validator.columns.wants)])[0].batch


class RecordValidator:
    """Checks single events at little cost, so that they can wait for a batch."""

    def __init__(self, validator: Validator) -> None:
        self._validator = validator
        self._fields = lru_cache(256)(self._find_fields)
        self._user_fields = lru_cache(256)(self._find_user_fields)
        self._is_label = lru_cache(4096, typed=True)(self._find_label)

    def admit(self, event: Mapping[Any, Any]) -> dict[str, Any]:
        """A copy of an event that ``check_records`` is certain to accept; or an ``InputError``."""
        flat = flatten(event)
        if isinstance(flat, Fault):
            raise InputError(f"the event is {flat.message}")
        if not self._passes(flat):
            check_records(self._validator, [flat])
            self._is_label.cache_clear()
        elif flat is event:
            return flat.copy()
        return {name: _copied(value) for name, value in flat.items()}

    def user_of(self, event: Mapping[Any, Any]) -> str | None:
        """The id of an event's user, if it has one."""
        flat = flatten(event)
        if isinstance(flat, Fault):
            return None
        for field in self._user_fields(tuple(flat)):
            if (text := id_text(flat.get(field))) is not None and text not in NULLS:
                return text
        return None

    def _passes(self, event: dict[str, Any]) -> bool:
        """True for most good events, and for no bad one."""
        fields = self._fields(tuple(event), self._validator.labelled)
        if fields is None:
            return False
        user, item, label, category, time = fields
        if not (is_sure_id(event[user]) and is_sure_id(event[item])):
            return False
        if label is not None:
            value = event[label]
            if type(value) not in (str, int, float, bool) or not self._is_label(value):
                return False
        if category is not None and not self._are_categories(event[category]):
            return False
        return time is None or self._validator.times.is_sure(event[time])

    def _find_fields(self, keys: tuple[Any, ...], labelled: bool | None) -> tuple[Any, ...] | None:
        """The field for each role; None if some event of this shape could need another."""
        columns = self._validator.columns
        layout = Layout("records", keys)
        if labelled is None or not all(type(key) is str for key in keys):
            return None
        found = columns.find(layout)
        needed = {name for name, role in columns.roles.items() if role.required}
        if not labelled:
            found, needed = {k: v for k, v in found.items() if k != "label"}, needed - {"label"}
        if not needed <= found.keys() <= {*_ROLES, "title"}:
            return None
        return tuple(found[role][0] if role in found else None for role in _ROLES)

    def _find_user_fields(self, keys: tuple[Any, ...]) -> tuple[str, ...]:
        found = self._validator.columns.find(Layout("records", tuple(map(str, keys))))
        return (*found.get("user", ()), *found.get("anonymous", ()))

    def _find_label(self, value: object) -> bool:
        label = self._validator.labels.label_of(text_of(value) or "", False)
        return label in self._validator.vocabulary.labels

    def _are_categories(self, value: object) -> bool:
        if type(value) is int:
            value = str(value)
        if type(value) is not str:
            return False
        known = self._validator.vocabulary.categories
        if value in known:
            return True
        names = categories_in(value)
        return not isinstance(names, Fault) and known.issuperset(names)


def _copied(value: object) -> object:
    """The caller may change a list or its elements while the event waits."""
    if isinstance(value, list | tuple):
        return list(map(_copied, value))
    return {k: _copied(v) for k, v in value.items()} if isinstance(value, Mapping) else value
