"""JSON documents, from a file or from messages, as rows.

Each document is parsed by itself until the types of the fields are known. From then on Arrow
parses whole batches, strictly, and any batch that departs from those types goes the first way
again. Both ways accept the same documents and give the same values.
"""

import codecs
import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import orjson
import pyarrow as pa

from streamseg_connectors.json.strict import MAX_FIELDS, parse_strictly, schema_of
from streamseg_connectors.limits import MAX_ROW_BYTES
from streamseg_connectors.records import Flat, as_fields, flatten_all, tabulate
from streamseg_connectors.rows import (
    EACH,
    TOO_DEEP,
    TOO_LONG,
    Describe,
    Fault,
    Layout,
    Rows,
    Wanted,
    everything,
    table_of,
)

_FEW = 64
"""Below this many documents, Arrow's fixed cost outweighs its speed."""

_SAMPLE, _SAMPLED_FROM = 256, 8192
"""A stream's first batch, if it is large, has its types taken from a sample."""

_MAX_EXAMPLES = 2 * MAX_FIELDS
"""Most fields have one type, and null."""

_DIGITS = bytes(ord("0" if chr(byte) in "-0123456789" else " ") for byte in range(256))


class JsonParser:
    """Parses the documents of one stream. Only its speed depends on what it has seen."""

    def __init__(self, wanted: Wanted = everything) -> None:
        self._wanted = wanted
        self._schema: pa.Schema | None = None
        self._examples: dict[tuple[str, type], Any] = {}
        """For each field and type, a document with it, so that rare ones stay in the schema."""

    def parse(self, documents: Sequence[bytes], place: Describe) -> Rows:
        """A row for each document. One that is no JSON object is a fault, and costs no other."""
        faults: dict[int, Fault] = {}
        table, layout = self._at_once(documents) or self._one_by_one(documents, faults)
        return Rows(
            table,
            layout,
            place,
            lambda row: documents[row].decode(errors="backslashreplace"),
            faults,
        )

    def _at_once(self, documents: Sequence[bytes]) -> tuple[pa.Table, Layout] | None:
        sampled: tuple[str, ...] = ()
        if self._schema is None and len(documents) >= _SAMPLED_FROM:
            sampled = self._one_by_one(documents[:: len(documents) // _SAMPLE], {})[1].names
        if self._schema is None or len(documents) < _FEW:
            return None
        columns = parse_strictly(documents, self._schema)
        if columns is None:
            return None
        kept = {name: column for name, column in columns.items() if self._wanted(name)}
        table = table_of(list(kept), list(kept.values()), len(documents))
        return table, Layout("records", tuple(dict.fromkeys([*sampled, *columns])))

    def _one_by_one(
        self, documents: Sequence[bytes], faults: dict[int, Fault]
    ) -> tuple[pa.Table, Layout]:
        parsed = _parse_each(documents, faults)
        records = flatten_all(parsed, faults)
        table, layout = tabulate(records, self._wanted)
        if len(documents) >= _FEW and len(layout.names) <= MAX_FIELDS:
            self._learn(parsed, records)
        return table, layout

    def _learn(self, parsed: list[Any], records: list[Flat]) -> None:
        holders = _holders(list(enumerate(records)), "")
        if len(holders) > _MAX_EXAMPLES:
            return
        if len(self._examples.keys() | holders) > _MAX_EXAMPLES:
            self._examples.clear()
        self._examples |= {kind: parsed[row] for kind, row in holders.items()}
        # Ordinary documents outvote an odd one on a field's type.
        spread = range(0, len(parsed), len(parsed) // _FEW)
        examples = {id(example): example for example in self._examples.values()}
        self._schema = schema_of(
            [*(parsed[row] for row in spread if records[row]), *examples.values()]
        )


def _holders(records: list[tuple[int, Flat]], prefix: str) -> dict[tuple[str, type], int]:
    """For each field, also inside lists, and each type that it has: a row in which it does."""
    shapes = {(*record, *map(type, record.values())): (row, record) for row, record in records}
    holders = {
        (prefix + name, type(value)): row
        for row, record in shapes.values()
        for name, value in record.items()
    }
    for name in [name.removeprefix(prefix) for name, kind in holders if kind is list]:
        if len(holders) > _MAX_EXAMPLES:
            break
        elements = [
            (row, as_fields(element))
            for row, record in records
            if type(values := record.get(name)) is list
            for element in values
        ]
        holders |= _holders(elements, prefix + name + EACH)
    return holders


def _parse_each(documents: Sequence[bytes], faults: dict[int, Fault]) -> list[Any]:
    records = []
    for row, document in enumerate(documents):
        try:
            record = orjson.loads(document) if len(document) <= MAX_ROW_BYTES else TOO_LONG
        except orjson.JSONDecodeError as error:
            record = _second_look(document, error)
        if type(record) is Fault:
            faults[row], record = record, {}
        records.append(record)
    for row in _with_long_numbers(documents):
        if row not in faults:
            with suppress(ValueError, RecursionError):
                records[row] = json.loads(documents[row].decode("utf-8-sig"))
    return records


def _second_look(document: bytes, error: orjson.JSONDecodeError) -> Any:
    if document.startswith(codecs.BOM_UTF8):
        try:
            return orjson.loads(document.removeprefix(codecs.BOM_UTF8))
        except orjson.JSONDecodeError as later:
            error = later
    try:
        document.decode()
    except UnicodeDecodeError as bad:
        return Fault("not_utf8", f"not UTF-8, at byte {bad.start + 1}")
    if "depth" in error.msg or b"[" * 1024 in document:
        return TOO_DEEP
    return Fault("bad_json", f"not valid JSON: {error.msg}, at character {error.pos + 1}")


def _with_long_numbers(documents: Sequence[bytes]) -> list[int]:
    """The documents that may hold an integer of more than 64 bits, which orjson rounds."""
    run = b"0" * 20
    if run not in b"\n".join(documents).translate(_DIGITS):
        return []
    return [row for row, document in enumerate(documents) if run in document.translate(_DIGITS)]
