"""A log's rows become messages from which ``run`` reads the events that ``replay`` would.

A message has its row's fields. Where ``run`` could not tell by itself which field plays a role, as
with ``--user-col`` or a file with no header, that value is added under the role's own name.
That cannot be done inside a list, so the encoder then names the flags that ``run`` will need.
"""

import json
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from streamseg.columnar.arrays import Int64s
from streamseg.errors import InputError
from streamseg.events.batch import NO_TIME
from streamseg.events.columns import EVENT_WIDTHS, Columns, describe_choice, event_roles
from streamseg.events.fields import Found, arrays_of, serving, time_values, values_of
from streamseg.events.lists import Unnested
from streamseg.events.rejects import Reject, rejects_of
from streamseg.events.selection import Selector, links_in, user_values
from streamseg.events.values.ids import PADDING, read_ids
from streamseg.events.values.numbers import is_ambiguous
from streamseg.events.values.times import TimeReader
from streamseg.settings import ReadSettings, flag, spell
from streamseg_connectors.buffers import whole
from streamseg_connectors.kafka.writer import Record
from streamseg_connectors.records import flatten
from streamseg_connectors.rows import EACH, Describe, Layout, Rows
from streamseg_connectors.values import as_text, is_list, text_of

log = logging.getLogger(__name__)


_FIELDS = {"title": "item_name"}
"""A role's value is added under its best usual name, which is the role's own but for these."""


@dataclass(frozen=True)
class Messages:
    records: list[Record]
    times: Int64s
    rejects: list[Reject]
    """Rows that cannot be sent. Labels and items are left for the service to judge."""
    place: Describe
    """Where the row behind a record is in its log."""
    skipped: int
    """Rows that were left out by ``--where``."""


class Encoder:
    def __init__(self, settings: ReadSettings, *, timed: bool) -> None:
        self.columns = Columns(event_roles(settings), EVENT_WIDTHS)
        self._unaided = Columns(event_roles(ReadSettings()), EVENT_WIDTHS)
        self._selector, self._times = Selector(settings), TimeReader(settings.time_format)
        self._timed, self._formatted = timed, bool(settings.time_format)
        self._said: set[str] = set()
        for setting in ("anonymous_col", "probability_col"):
            if value := getattr(settings, setting):
                self._say(f"`run` will need {flag(setting)} {spell(value)} as well")

    def encode(self, rows: Rows) -> Messages:
        """A message for each row, whole, with its user or else its device as the key."""
        found = self._find(rows.layout)
        heads = self._heads(rows, found)
        faults = dict(heads.rows.faults)
        is_named = "user" in found or "anonymous" in found
        absent = "no user" if is_named else self.columns.explain("user", rows.layout)
        keys = read_ids(user_values(heads, found)[0], "user", absent, faults).to_pylist()
        sent = rows if len(heads.rows) == len(rows) else rows.take(heads.origins)
        added = self._added(sent, found)
        times = np.full(len(sent), NO_TIME)
        if "time" in found and (self._timed or self._formatted):
            is_own = self._formatted and not _is_listed(found["time"])
            # Without a format, what cannot be read here may be readable with the service's.
            times = self._times.read(time_values(heads.rows, found), faults if is_own else {})
            if is_own:
                added["time"] = _iso(times)
            elif self._formatted:
                self._say("`run` will need --time-format as well, since the time is in a list")
        good = np.delete(np.arange(len(sent)), list(faults)).tolist()
        encode = _from_records if rows.layout.kind == "records" else _from_table
        values = encode(sent, found, added, good)
        records: list[Record] = [
            (keys[row], value) for row, value in zip(good, values, strict=True)
        ]
        rejects, skipped = rejects_of(sent, faults), len(rows) - len(sent)
        return Messages(records, times[good], rejects, lambda n: sent.place(good[n]), skipped)

    def _heads(self, rows: Rows, found: Found) -> Unnested:
        """For each row that has an event to keep or a link, the first such part of it."""
        everything, kept = self._selector.select(rows, found)
        needed = np.arange(len(everything.rows)) if kept is None else kept
        if kept is not None:
            if "anonymous" in found:
                needed = np.union1d(kept, links_in(everything, found)[0])
            if np.isin(everything.origins, everything.origins[needed]).sum() > len(kept):
                self._say("`run` will need --where as well, since messages are sent whole")
        heads = needed[np.diff(everything.origins[needed], prepend=-1) > 0]
        return everything if len(heads) == len(everything.rows) else everything.take(heads)

    def _find(self, layout: Layout) -> Found:
        found = self.columns.find(layout)
        if layout.kind != "records":
            found = {role: serving(columns, layout) for role, columns in found.items()}
            for role in self.columns.missing(layout):
                if role == "user" or self.columns.roles[role].given:
                    raise InputError(self.columns.explain(role, layout))
        if found:
            self._say(f"Columns: {describe_choice(found, layout)}")
        return found

    def _added(self, rows: Rows, found: Found) -> dict[str, list[Any]]:
        """Empty text, unlike null, keeps a reader from trying the next likely field."""
        names = () if rows.layout.kind == "numbered" else rows.layout.names
        unaided, added = self._unaided.find(Layout("records", names)), {}
        named = {role.given: role.setting for role in self.columns.roles.values()}
        for role in self._unaided.roles:
            columns, field = found.get(role, ()), _FIELDS.get(role, role)
            if columns == unaided.get(role, ()):
                continue
            if _is_listed(columns) or (role == "item" and _holds_lists(rows, columns)):
                if (own := self.columns.roles[role]).given:
                    self._say(f"`run` will need {flag(own.setting)} {own.given} as well")
            elif field in named and field in names and columns != (field,):
                self._say(f"`run` will need {flag(named[field])} {field} as well")
            else:
                values = values_of(rows, columns, lists=role == "category")
                if role == "time" and columns:
                    values = time_values(rows, found)
                added[field] = [text or "" for text in as_text(values).to_pylist()]
        return added

    def _say(self, text: str) -> None:
        if text not in self._said and len(self._said) < 100:
            self._said.add(text)
            log.info("%s", text)


def _is_listed(columns: tuple[str, ...]) -> bool:
    return any(EACH in column for column in columns)


def _holds_lists(rows: Rows, columns: tuple[str, ...]) -> bool:
    return any(is_list(array.type) for array in arrays_of(rows, columns))


def _from_table(
    rows: Rows, found: Found, added: dict[str, list[Any]], good: list[int]
) -> list[bytes]:
    renamed = set()
    if rows.layout.kind == "numbered":
        renamed = {
            columns[0] for role, columns in found.items() if _FIELDS.get(role, role) in added
        }
    fields: dict[str, list[Any]] = {}
    for name, column in zip(rows.table.column_names, rows.table.columns, strict=True):
        is_part = EACH in name and is_list(column.type)  # of a list that is sent whole
        if name not in renamed and name not in fields and not is_part:
            fields[name] = _json_values(whole(column))
    fields |= added
    if rows.layout.separator == ";":
        for name in fields.keys() & {"label", *found.get("label", ())}:
            fields[name] = [_with_decimal_point(text) for text in fields[name]]
    lines = list(zip(*fields.values(), strict=True))
    return [orjson.dumps(dict(zip(fields, lines[row], strict=True)), text_of) for row in good]


def _from_records(
    rows: Rows, _: Found, added: dict[str, list[Any]], good: list[int]
) -> list[bytes]:
    if not added:
        return [rows.text(row).encode() for row in good]
    documents = []
    for row in good:
        # Flat, so that an added "user" leaves "user.key" in place. orjson would round long ids.
        record = flatten(json.loads(rows.text(row).removeprefix("\ufeff")))
        assert isinstance(record, dict), "it has been parsed once already"
        more = {name: values[row] for name, values in added.items()}
        documents.append(json.dumps(record | more, separators=(",", ":")).encode())
    return documents


def _json_values(column: pa.Array) -> list[Any]:
    kind = column.type
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        column = column.cast(pa.string())
    elif not (pa.types.is_integer(kind) or is_list(kind) or kind in (pa.float64(), pa.bool_())):
        column = as_text(column)
    return list(column.to_pylist())


def _with_decimal_point(text: str | None) -> str | None:
    """Only the semicolons of its file showed that 1,234 is a number below 2."""
    return text.replace(",", ".") if text and is_ambiguous(text.strip(PADDING)) else text


def _iso(times: Int64s) -> list[Any]:
    texts = np.datetime_as_string(times.view("datetime64[us]"), timezone="UTC")
    return list(np.where(times == NO_TIME, "", texts).tolist())
