"""User and item ids. They are text, and only padding is taken from them."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.events.rejects import Faults, quote
from streamseg_connectors.buffers import present, text_bytes, truths
from streamseg_connectors.rows import Fault
from streamseg_connectors.values import as_text, text_of

MAX_ID_BYTES = 2048

PADDING = " \t\r\n\0\xa0\ufeff"

# What is left of a long number after a spreadsheet or a float held it. Many ids give the same.
_ROUNDED = r"^-?[0-9]\.[0-9]+[eE]\+[0-9]+$"


def id_text(value: object) -> str | None:
    """The id that one value stands for: ``42``, ``42.0`` and ``" 42"`` are all ``"42"``."""
    text = value if type(value) is str else text_of(value)
    if text and not text.isascii():
        text = text.encode(errors="backslashreplace").decode()
    return (text and text.strip(PADDING)) or None


def is_sure_id(value: object) -> bool:
    """A quick test that most good ids pass, and no bad one."""
    if type(value) is str:
        short = len(value) <= MAX_ID_BYTES // 6
        return short and bool(value.strip(PADDING)) and not ("+" in value and _rounded(value))
    return type(value) is int and value.bit_length() < 256


def trimmed(values: pa.Array) -> pa.StringArray:
    """Values as text without padding."""
    texts = as_text(values)
    data, _ = text_bytes(texts)
    # As signed bytes, everything that could be padding is at most a space.
    padded = len(data) and data.view(np.int8).min() <= ord(" ")
    return pc.utf8_trim(texts, PADDING) if padded else texts


def read_ids(values: pa.Array, role: str, absent: str, faults: Faults) -> pa.StringArray:
    """The ids in a column. ``absent`` is the message for a row that has none."""
    texts = trimmed(values)
    data, lengths = text_bytes(texts)
    if texts.null_count or not lengths.all():
        fault = Fault(f"no_{role}", absent)
        for row in np.flatnonzero(~present(texts) | (lengths == 0)).tolist():
            faults.setdefault(row, fault)
    if len(data) > MAX_ID_BYTES:
        fault = Fault("id_too_long", f"the {role} id is longer than {MAX_ID_BYTES:,} bytes")
        for row in np.flatnonzero(lengths > MAX_ID_BYTES).tolist():
            faults.setdefault(row, fault)
    if (data == ord("+")).any():
        for row in np.flatnonzero(truths(pc.match_substring_regex(texts, _ROUNDED))).tolist():
            message = (
                f"the {role} id {quote(texts[row].as_py())} has lost its last digits in a "
                "spreadsheet or a float: export the column as text"
            )
            faults.setdefault(row, Fault("rounded_id", message))
    return texts


def _rounded(text: str) -> bool:
    return re.match(_ROUNDED, text.strip(PADDING)) is not None
