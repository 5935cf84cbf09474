"""User and item ids, and titles. They are text, and only padding is taken from them."""

import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.columnar.arrays import Bools
from streamseg.events.rejects import Faults, quote
from streamseg_connectors.buffers import from_numpy, present, strings, text_bytes, truths
from streamseg_connectors.rows import Fault
from streamseg_connectors.values import as_text, text_of

MAX_ID_BYTES = 2048

MAX_NAME_CHARACTERS = 256
"""Of a label, a category or a title."""

PADDING = " \t\r\n\0\xa0\ufeff"

NULLS = frozenset(
    [
        *("NULL", "null", "\\N", "(null)", "(NULL)", "[NULL]", "[null]", "<null>"),  # databases
        *("None", "NaN", "nan", "NaT", "<NA>", "undefined", "<nil>"),  # Python, JavaScript and Go
        *("#N/A", "N/A", "n/a", "(not set)"),  # spreadsheets and Google Analytics
    ]
)
"""What programs write for a missing value. Case counts, since Nan and Null are people's names,
and NA is left out, since it is Namibia."""

_NULLS = strings(["", *NULLS])
_LONGEST_NULL = max(map(len, NULLS))

# What is left of a long number after a spreadsheet or a float held it. Many ids give the same.
_ROUNDED = r"^-?[0-9]\.[0-9]+[eE]\+[0-9]+$"


def id_text(value: object) -> str | None:
    """The id that one value stands for: ``42``, ``42.0`` and ``" 42"`` are all ``"42"``."""
    text = value if type(value) is str else text_of(value)
    if text and not text.isascii():
        text = text.encode(errors="backslashreplace").decode()
    return (text and text.strip(PADDING)) or None


def other_spellings(text: str) -> dict[str, str]:
    """The ids that a log may have in place of this one, each with the cause and its cure."""
    quoted = {f"'{text}'": "Only double quotes quote a field: export the log with those"}
    if not text.isdecimal():
        accents = "Its accents are written in another Unicode form: normalize the log's ids to NFC"
        forms = {unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)} - {text}
        return quoted | dict.fromkeys(forms, accents)
    as_float = (
        "The log's ids were once floats, as pandas makes them in a column with a gap: "
        'convert the column with .astype("Int64") before it is written, and replay into a new state'
    )
    return quoted | {f"{text}.0": as_float}


def is_sure_id(value: object) -> bool:
    """A quick test that most good ids pass, and no bad one."""
    if type(value) is str:
        text = value.strip(PADDING)
        usable = 0 < len(text) <= MAX_ID_BYTES // 6 and text not in NULLS
        return usable and not ("+" in text and re.match(_ROUNDED, text))
    return type(value) is int and value.bit_length() < 256


def trimmed(values: pa.Array) -> pa.StringArray:
    """Values as text without padding."""
    texts = as_text(values)
    data, _ = text_bytes(texts)
    # As signed bytes, everything that could be padding is at most a space.
    padded = len(data) and data.view(np.int8).min() <= ord(" ")
    return pc.utf8_trim(texts, PADDING) if padded else texts


def known_ids(values: pa.Array) -> pa.StringArray:
    """Values as text without padding, and null where they are empty or one of ``NULLS``."""
    texts = trimmed(values)
    missing = _missing(texts)
    return texts if missing is None else texts.take(from_numpy(np.arange(len(texts)), ~missing))


def read_titles(values: pa.Array) -> pa.StringArray:
    """Items' names for people. A long one is cut, since a title is no reason to lose an event."""
    titles = known_ids(values)
    if text_bytes(titles)[1].max(initial=0) > MAX_NAME_CHARACTERS:
        return pc.utf8_slice_codeunits(titles, 0, MAX_NAME_CHARACTERS)
    return titles


def read_ids(values: pa.Array, role: str, absent: str, faults: Faults) -> pa.StringArray:
    """The ids in a column. ``absent`` is the message for a row that has none."""
    texts = trimmed(values)
    data, lengths = text_bytes(texts)
    if (missing := _missing(texts)) is not None:
        rows, cause = np.flatnonzero(missing), f"no_{role}"
        reasons = {null: Fault(cause, f'the {role} id "{null}" stands for none') for null in NULLS}
        empty = Fault(cause, absent)
        for row, text in zip(rows.tolist(), texts.take(from_numpy(rows)).to_pylist(), strict=True):
            faults.setdefault(row, reasons.get(text, empty))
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


def _missing(texts: pa.StringArray) -> Bools | None:
    """Where trimmed texts are null, empty or one of ``NULLS``; None if that is nowhere."""
    data, lengths = text_bytes(texts)
    shortest = lengths.min(initial=MAX_ID_BYTES)
    # Each of NULLS is short and has an n, which spares most columns the search.
    if shortest <= _LONGEST_NULL and ((data | 0x20) == ord("n")).any():
        missing = ~present(texts) | truths(pc.is_in(texts, _NULLS))
    elif texts.null_count or not shortest:
        missing = ~present(texts) | (lengths == 0)
    else:
        return None
    return missing if missing.any() else None
