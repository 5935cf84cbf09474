"""Numbers as people write them."""

import math
import re

import numpy as np
import pyarrow as pa

from streamseg.columnar.arrays import Floats
from streamseg.events.values.dictionary import interpret
from streamseg.events.values.ids import PADDING
from streamseg_connectors.buffers import numbers, present
from streamseg_connectors.values import as_text

_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]*,[0-9]+(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(
    r"([-+]?[1-9][0-9]{0,2}([,. '])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]+))?"
)
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


def is_ambiguous(text: str) -> bool:
    """``1,234`` may be a thousand times more or less."""
    return "," in text and _EITHER.fullmatch(text) is not None


def parse_number(text: str) -> float | None:
    """A finite number, or None. A lone point or comma is the decimal mark."""
    if not _PLAIN.fullmatch(text):
        if _DECIMAL_COMMA.fullmatch(text):
            text = text.replace(",", ".")
        elif grouped := _GROUPED.fullmatch(text):
            text = f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"
        else:
            return None
    number = float(text)
    return number if math.isfinite(number) else None


def plain_numbers(column: pa.Array) -> Floats | None:
    """Each row's number or NaN, all at once; None unless every one is plainly written."""
    try:
        exact = column if column.type == pa.float64() else as_text(column).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.where(present(exact), numbers(exact, np.float64), np.nan)


def read_numbers(column: pa.Array) -> Floats:
    """Each row's number, or NaN."""
    if (values := plain_numbers(column)) is not None:
        return values
    coded = interpret(column, lambda text: parse_number(text.strip(PADDING)), None, {})
    return np.array(coded.values, np.float64)[coded.codes]
