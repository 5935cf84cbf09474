"""Python mappings, such as parsed JSON objects or Avro records, as rows."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, TypeGuard

import numpy as np
import pyarrow as pa

from streamseg_connectors.buffers import bounds_of, from_numpy, string_lists, strings
from streamseg_connectors.limits import MAX_COLUMNS, MAX_DEPTH
from streamseg_connectors.rows import (
    EACH,
    TOO_DEEP,
    Describe,
    Fault,
    Layout,
    Rows,
    Wanted,
    everything,
    table_of,
)
from streamseg_connectors.values import text_of

Flat = dict[str, Any]
"""A record whose nested fields have dotted names."""

SCALARS = frozenset({str, int, float, bool, type(None)})
_LISTS = (list, tuple, set, frozenset, np.ndarray)


def record_rows(records: Sequence[object], place: Describe, wanted: Wanted = everything) -> Rows:
    """Rows whose columns are text, or lists of text."""
    faults: dict[int, Fault] = {}
    flat = flatten_all(records, faults)
    table, layout = tabulate(flat, wanted)
    return Rows(table, layout, place, lambda row: repr(records[row]), faults)


def flatten_all(records: Sequence[Any], faults: dict[int, Fault]) -> list[Flat]:
    """Flatten each record. One that cannot be is left empty, and noted in ``faults``."""
    if set(map(type, records)) == {dict} and SCALARS.issuperset(
        map(type, chain.from_iterable(map(dict.values, records)))
    ):
        return list(records)
    flat = []
    for row, record in enumerate(records):
        result = flatten(record)
        if isinstance(result, Fault):
            faults.setdefault(row, result)
            result = {}
        flat.append(result)
    return flat


def flatten(record: object) -> Flat | Fault:
    """``{"user": {"id": 7}}`` as ``{"user.id": 7}``."""
    if type(record) is dict and SCALARS.issuperset(map(type, record.values())):
        return record
    if type(record) is not dict and hasattr(record, "iloc") and getattr(record, "ndim", None) == 1:
        record = dict(record.items())  # type: ignore[attr-defined]  # A row of a pandas frame.
    if type(record) is not dict and not isinstance(record, Mapping):
        kind = "an array" if isinstance(record, _LISTS) else "a single value"
        return Fault("not_an_object", f"{kind}, where an object with named fields is needed")
    flat: Flat = {}
    return flat if _collect(record, "", flat, MAX_DEPTH - 1) else TOO_DEEP


def tabulate(records: Sequence[Flat], wanted: Wanted) -> tuple[pa.Table, Layout]:
    """The wanted fields as columns."""
    names: list[str] = []
    fields = list(_fields(records, "", wanted, names))
    table = table_of([name for name, _ in fields], [column for _, column in fields], len(records))
    return table, Layout("records", tuple(names[:MAX_COLUMNS]))


def _fields(
    records: Sequence[Flat], prefix: str, wanted: Wanted, names: list[str]
) -> Iterator[tuple[str, pa.Array]]:
    """The wanted columns, those in lists last. Every field's name is added to ``names``."""
    keys = {key: f"{prefix}{key}" for key in dict.fromkeys(chain.from_iterable(records))}
    names += keys.values()
    for key, name in keys.items():
        if wanted(name):
            yield from ((name, one) for one in _columns([record.get(key) for record in records]))
    if SCALARS.issuperset(map(type, chain.from_iterable(map(dict.values, records)))):
        return
    pairs = chain.from_iterable(map(dict.items, records))
    examples = {
        key: value
        for key, value in pairs
        if type(value) not in SCALARS and _is_list(value) and len(value)
    }
    for key, example in examples.items():
        inner = keys[key] + EACH
        if not wanted(inner):
            # An error message can then show the path, should it be the one that was needed.
            names += [inner + str(field) for field in as_fields(next(iter(example)))]
            continue
        lists = [value if _is_list(value := record.get(key)) else () for record in records]
        elements = flatten_all(list(chain.from_iterable(lists)), {})
        bounds = from_numpy(bounds_of(lists))
        for name, column in _fields(elements, inner, wanted, names):
            yield name, pa.ListArray.from_arrays(bounds, column)


def _is_list(value: object) -> TypeGuard[Collection[Any]]:
    return isinstance(value, _LISTS)


def as_fields(element: object) -> Flat:
    """A list's element, flattened. One that is no object has no fields."""
    if type(element) in SCALARS:
        return {}
    flat = flatten(element)
    return {} if isinstance(flat, Fault) else flat


def _collect(record: Mapping[Any, Any], prefix: str, flat: Flat, room: int) -> bool:
    """Copy the fields into ``flat``, unless they have more than ``room`` further levels."""
    for key, value in record.items():
        if (kind := type(value)) not in SCALARS:
            if kind is dict or (kind is not list and isinstance(value, Mapping)):
                if not room or not _collect(value, f"{prefix}{key}.", flat, room - 1):
                    return False
                continue
            if not _fits(value, room):
                return False
        flat[f"{prefix}{key}"] = value
    return True


def _fits(value: Any, room: int) -> bool:
    if type(value) is dict or (type(value) is not list and isinstance(value, Mapping)):
        value = value.values()
    elif not isinstance(value, _LISTS):
        return True
    if room > 0:
        for part in value:
            if type(part) not in SCALARS and not _fits(part, room - 1):
                return False
    return room > 0


def _columns(values: list[Any]) -> Iterator[pa.Array]:
    kinds = set(map(type, values))
    if kinds <= {str, type(None)}:
        yield strings(values)
    elif kinds == {int}:
        yield strings(list(map(str, values)))
    elif not any(issubclass(kind, _LISTS) for kind in kinds):
        yield strings(list(map(text_of, values)))
    else:
        yield strings([None if isinstance(value, _LISTS) else text_of(value) for value in values])
        yield string_lists([_texts(value) if isinstance(value, _LISTS) else () for value in values])


def _texts(values: Any) -> list[str | None]:
    texts = [text_of(value) for value in values if not isinstance(value, (Mapping, *_LISTS))]
    return sorted(texts, key=str) if isinstance(values, set | frozenset) else texts
