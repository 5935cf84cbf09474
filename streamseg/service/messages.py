"""A log's rows become messages from which ``run`` reads the events that ``replay`` would.

A message has its row's fields. Where ``run`` could not tell by itself which field plays a role, as
with ``--user-col`` or a file with no header, that value is added under the role's own name.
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
from streamseg.events.columns import EVENT_WIDTHS, Columns, Found, event_roles, values_of
from streamseg.events.rejects import Reject
from streamseg.events.validator import describe_choice
from streamseg.events.values.ids import PADDING, read_ids
from streamseg.events.values.numbers import is_ambiguous
from streamseg.events.values.times import TimeReader
from streamseg.settings import ReadSettings, flag
from streamseg_connectors.buffers import whole
from streamseg_connectors.kafka.writer import Record
from streamseg_connectors.records import flatten
from streamseg_connectors.rows import Layout, Rows
from streamseg_connectors.values import as_text, is_list, text_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Messages:
    records: list[Record]
    times: Int64s
    rejects: list[Reject]
    """Rows that cannot be sent. Labels and items are left for the service to judge."""


class Encoder:
    def __init__(self, settings: ReadSettings, *, timed: bool) -> None:
        self.columns = Columns(event_roles(settings), EVENT_WIDTHS)
        self._unaided = Columns(event_roles(ReadSettings()), EVENT_WIDTHS)
        self._times = TimeReader(settings.time_format)
        self._timed, self._formatted = timed, bool(settings.time_format)
        self._said: set[str] = set()

    def encode(self, rows: Rows) -> Messages:
        found, faults = self._find(rows.layout), dict(rows.faults)
        absent = "no user" if "user" in found else self.columns.explain("user", rows.layout)
        users = read_ids(values_of(rows, found.get("user", ())), "user", absent, faults)
        added = self._added(rows, found)
        times = np.full(len(rows), NO_TIME)
        if "time" in found and (self._timed or self._formatted):
            # Without a format, what cannot be read here may be readable with the service's.
            times = self._times.read(
                values_of(rows, found["time"]), faults if self._formatted else {}
            )
            if self._formatted:
                added["time"] = _iso(times)
        good = np.delete(np.arange(len(rows)), list(faults)).tolist()
        encode = _from_records if rows.layout.kind == "records" else _from_table
        keys, values = users.to_pylist(), encode(rows, found, added, good)
        records: list[Record] = [
            (keys[row], value) for row, value in zip(good, values, strict=True)
        ]
        rejects = [Reject(row, rows.place(row), *faults[row]) for row in sorted(faults)]
        return Messages(records, times[good], rejects)

    def _find(self, layout: Layout) -> Found:
        found = self.columns.find(layout)
        if layout.kind != "records":
            found = {role: columns[:1] for role, columns in found.items()}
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
            columns = found.get(role, ())
            if columns == unaided.get(role, ()):
                continue
            if role in named and role in names and columns != (role,):
                self._say(f"`run` will need {flag(named[role])} {role} as well")
                continue
            texts = as_text(values_of(rows, columns, lists=role == "category")).to_pylist()
            added[role] = [text or "" for text in texts]
        return added

    def _say(self, text: str) -> None:
        if text not in self._said and len(self._said) < 100:
            self._said.add(text)
            log.info("%s", text)


def _from_table(
    rows: Rows, found: Found, added: dict[str, list[Any]], good: list[int]
) -> list[bytes]:
    renamed = {columns[0] for columns in found.values() if rows.layout.kind == "numbered"}
    fields: dict[str, list[Any]] = {}
    for name, column in zip(rows.table.column_names, rows.table.columns, strict=True):
        if name not in renamed and name not in fields:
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
