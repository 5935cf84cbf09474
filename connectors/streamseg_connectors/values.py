"""The one spelling of a value as text, whether it came typed or as a Python object.

42, 42.0 and "42" are the same text, so it does not matter which of them a source chose.
"""

import math
from contextlib import suppress
from datetime import date
from decimal import Decimal
from uuid import UUID

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamseg_connectors.buffers import (
    from_numpy,
    list_sizes,
    numbers,
    present,
    strings,
    text_bytes,
)

EXACT = 2**53
"""From here on, a float no longer tells whole numbers apart."""


def text_of(value: object) -> str | None:
    """A single value as text, or None if it stands for a missing one."""
    if isinstance(value, str) or value is None:
        return value
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | np.integer):
        return str(value)
    if isinstance(value, float | np.floating):
        # By way of its digits, or the float32 4.1 would become 4.099999904632568.
        return _float_text(float(value if isinstance(value, float) else str(value)))
    return _other_text(value)


def as_text(array: pa.Array) -> pa.StringArray:
    """``text_of`` for a whole array."""
    kind = array.type
    if kind == pa.string():
        return array
    if pa.types.is_dictionary(kind):
        return as_text(array.dictionary).take(array.indices)
    if kind in (pa.large_string(), pa.large_binary()) and array.offset:
        array = pa.concat_arrays([array])  # A slice keeps its offsets, which may need 64 bits.
    if kind in _CAST_AS_THEY_ARE or pa.types.is_integer(kind) or pa.types.is_temporal(kind):
        return array.cast(pa.string())
    if kind in (pa.binary(), pa.large_binary()):
        with suppress(pa.ArrowInvalid):
            return array.cast(pa.string())
    if kind == pa.float32():
        array = array.cast(pa.string()).cast(pa.float64())
    if array.type == pa.float64():
        return _floats_as_text(array)
    return strings([text_of(value) for value in array.to_pylist()])


def text_sizes(array: pa.Array) -> NDArray[np.int64]:
    """The bytes of text in each row, also inside lists. Values of a fixed size have none."""
    if is_list(array.type):
        sizes = list_sizes(array)
        ends, sums = np.cumsum(sizes), np.cumsum(np.append(0, text_sizes(array.flatten()) + 1))
        return np.asarray(sums[ends] - sums[ends - sizes])
    if pa.types.is_primitive(array.type) or array.type.num_fields:
        return np.zeros(len(array), np.int64)
    return text_bytes(as_text(array))[1].astype(np.int64)


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, _LISTS)


_LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType
_CAST_AS_THEY_ARE = (pa.large_string(), pa.string_view(), pa.bool_(), pa.null())


def _float_text(value: float) -> str | None:
    if math.isnan(value):
        return None
    if abs(value) >= EXACT:
        return np.format_float_scientific(value, trim="0")
    return str(int(value)) if value.is_integer() else repr(value)


def _floats_as_text(array: pa.Array) -> pa.StringArray:
    values = numbers(array, np.float64)
    known = present(array) & ~np.isnan(values)
    values = np.where(known, values, 0.0)
    if (np.abs(values) < EXACT).all() and (values == np.floor(values)).all():
        return from_numpy(values.astype(np.int64), known).cast(pa.string())
    encoded = array.dictionary_encode()
    distinct = strings([_float_text(value) for value in encoded.dictionary.to_pylist()])
    return distinct.take(encoded.indices)


def _other_text(value: object) -> str | None:
    if type(value).__name__ in ("NAType", "NaTType") or (
        isinstance(value, np.datetime64) and np.isnat(value)
    ):
        return None
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Decimal):
        digits = f"{value:f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return str(UUID(bytes=value)) if len(value) == 16 else value.hex()
    return str(value)
