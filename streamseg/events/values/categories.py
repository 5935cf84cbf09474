"""Category names, as an event or a catalogue gives them."""

import json
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache, partial
from itertools import compress

import numpy as np
import pyarrow as pa

from streamseg.events.rejects import Faults, quote
from streamseg.events.values.dictionary import Coded, interpret
from streamseg.events.values.ids import MAX_NAME_CHARACTERS, NULLS, PADDING
from streamseg_connectors.buffers import from_numpy, strings
from streamseg_connectors.rows import Fault

MAX_CATEGORIES_EACH = 256
"""Of one event or item."""

Names = tuple[str, ...]

_MARKS = dict.fromkeys(("1", "1.0", "true", "yes"), True)
_MARKS |= dict.fromkeys(("0", "0.0", "false", "no", ""), False)

# A list that was written into one cell: by Python, NumPy, JSON or Spark; Postgres; a tuple or R.
_LIST = re.compile(r"""(?s)\[(.*)\]|\{(.*)\}|c?\((\s*['"].*|)\)|(?:set\(\)|character\(0\))()""")
_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ENTRY = re.compile(rf"""{_QUOTED}|[^\s,\[\]{{}}'"][^,\[\]{{}}]*+""")
_NAME_FIELD = re.compile(rf"""['"]name['"]\s*:\s*({_QUOTED})""")


def read_categories(column: pa.Array, faults: Faults) -> Coded[Names]:
    return interpret(column, categories_in, (), faults)


def read_indicators(columns: Mapping[str, pa.Array], faults: Faults) -> Coded[Names]:
    """Categories from columns of 0s and 1s: a row has those in which it has a 1."""
    coded = (
        interpret(values, partial(_is_set, name), False, faults) for name, values in columns.items()
    )
    marks = np.column_stack([np.array(one.values, bool)[one.codes] for one in coded])
    patterns, codes = np.unique(np.packbits(marks, axis=1), axis=0, return_inverse=True)
    texts = strings(["|".join(compress(columns, row)) for row in np.unpackbits(patterns, axis=1)])
    return read_categories(texts.take(from_numpy(codes.ravel())), faults)


def _is_set(column: str, text: str) -> bool | Fault:
    mark = _MARKS.get(text.strip(PADDING).lower())
    if mark is None:
        return Fault("bad_category", f"{quote(column)} has {quote(text)}, where 0 or 1 is needed")
    return mark


def categories_in(text: str) -> Names | Fault:
    """The different names in ``a|b`` or ``['a', 'b']``."""
    return _remembered(text) if len(text) <= MAX_NAME_CHARACTERS else _split(text)


def _split(text: str) -> Names | Fault:
    entries = _entries(text.strip(PADDING))
    parts = unicodedata.normalize("NFC", text if entries is None else "|".join(entries)).split("|")
    distinct = dict.fromkeys(part.strip(PADDING) for part in parts)
    names = tuple(name for name in distinct if name and name not in NULLS)
    if len(names) > MAX_CATEGORIES_EACH:
        return Fault("bad_category", f"more than {MAX_CATEGORIES_EACH} categories for one item")
    if any(len(name) > MAX_NAME_CHARACTERS for name in names):
        return Fault("bad_category", f"a category is longer than {MAX_NAME_CHARACTERS} characters")
    return names


def _entries(text: str) -> list[str] | None:
    """The entries of a list that is written as text, or None if the text is no such list."""
    found = _LIST.fullmatch(text) if text not in NULLS else None
    if not found:
        return None
    inside = found[found.lastindex or 0]
    # TMDB's genres are objects: [{'id': 16, 'name': 'Animation'}].
    entries = _NAME_FIELD.findall(inside)
    if not entries:
        if _ENTRY.sub("", inside).strip(PADDING + ",[]"):
            return None
        entries = _ENTRY.findall(inside)
        if not all(entry[0] in "'\"" for entry in entries) and "]" in inside:
            return None  # such as "[Sale] Shoes [New]"
    return [_unquoted(entry) if entry[0] in "'\"" else entry for entry in entries]


def _unquoted(entry: str) -> str:
    with suppress(ValueError):
        return str(json.loads(entry))
    return re.sub(r"\\(.)", r"\1", entry[1:-1])


_remembered = lru_cache(1 << 15)(_split)
