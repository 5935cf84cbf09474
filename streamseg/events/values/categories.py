"""Category names, as an event or a catalogue gives them."""

import unicodedata
from functools import lru_cache

import pyarrow as pa

from streamseg.events.rejects import Faults
from streamseg.events.values.dictionary import Coded, interpret
from streamseg.events.values.ids import PADDING
from streamseg.events.values.labels import MAX_NAME_CHARACTERS
from streamseg_connectors.rows import Fault

MAX_CATEGORIES_EACH = 256
"""Of one event or item."""

Names = tuple[str, ...]


def read_categories(column: pa.Array, faults: Faults) -> Coded[Names]:
    return interpret(column, categories_in, (), faults)


def categories_in(text: str) -> Names | Fault:
    """The different names in ``a|b``."""
    return _remembered(text) if len(text) <= MAX_NAME_CHARACTERS else _split(text)


def _split(text: str) -> Names | Fault:
    parts = unicodedata.normalize("NFC", text).split("|")
    names = tuple(filter(None, dict.fromkeys(part.strip(PADDING) for part in parts)))
    if len(names) > MAX_CATEGORIES_EACH:
        return Fault("bad_category", f"more than {MAX_CATEGORIES_EACH} categories for one item")
    if any(len(name) > MAX_NAME_CHARACTERS for name in names):
        return Fault("bad_category", f"a category is longer than {MAX_NAME_CHARACTERS} characters")
    return names


_remembered = lru_cache(1 << 15)(_split)
