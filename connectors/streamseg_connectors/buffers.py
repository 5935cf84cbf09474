"""Arrow arrays built from their buffers, and read through them.

``pyarrow.array``, ``pyarrow.scalar`` and ``Array.to_numpy`` import pandas where it is installed,
which takes longer than reading millions of rows.
"""

from collections.abc import Sequence
from itertools import accumulate, chain
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


def strings(values: Sequence[str | None]) -> pa.StringArray:
    """Python strings as an Arrow array."""
    try:
        texts: Sequence[Any] = values
        joined, valid = "".join(texts), None
    except TypeError:
        texts = [value or "" for value in values]
        joined, valid = "".join(texts), _bits([value is not None for value in values])
    if joined.isascii():
        data = joined.encode()
    else:
        texts = [text.encode(errors="backslashreplace") for text in texts]
        data = b"".join(texts)
    buffers = [valid, pa.py_buffer(bounds_of(texts)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(values), buffers)


def string_lists(lists: Sequence[Sequence[str | None]]) -> pa.ListArray:
    """Lists of Python strings as an Arrow array."""
    values = strings(list(chain.from_iterable(lists)))
    return pa.ListArray.from_arrays(from_numpy(bounds_of(lists)), values)


def lists_of(sizes: NDArray[Any], values: pa.Array) -> pa.ListArray:
    """``values`` cut into lists of these sizes."""
    bounds = np.zeros(len(sizes) + 1, np.int32)
    np.cumsum(sizes, out=bounds[1:])
    return pa.ListArray.from_arrays(from_numpy(bounds), values)


def list_sizes(lists: pa.Array) -> NDArray[np.int32]:
    """How many of ``lists.flatten()`` each list has, for any of Arrow's kinds of list."""
    lengths = lists.value_lengths().cast(pa.int32())
    return np.where(present(lengths), numbers(lengths, np.int32), 0)


def bounds_of(pieces: Sequence[Any]) -> NDArray[np.int32]:
    """Where each piece would start if they were joined, and where the last would end."""
    return np.fromiter(accumulate(map(len, pieces), initial=0), np.int32, len(pieces) + 1)


def from_numpy(values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> pa.Array:
    """Numbers or booleans as an Arrow array, null where ``valid`` is false."""
    data = _bits(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    buffers = [None if valid is None else _bits(valid), data]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def numbers(array: pa.Array, dtype: type[np.generic]) -> NDArray[Any]:
    """A view of an array that has this type. Where it is null, the view holds anything."""
    if not len(array):
        return np.zeros(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def present(array: pa.Array) -> NDArray[np.bool_]:
    """Where an array is not null."""
    if array.null_count in (0, len(array)):
        return np.full(len(array), not array.null_count)
    return _unpacked(array, 0)


def truths(array: pa.BooleanArray) -> NDArray[np.bool_]:
    """Where an array is true, and so not null."""
    return _unpacked(array, 1) & present(array) if len(array) else np.zeros(0, bool)


def text_bytes(array: pa.StringArray) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
    """The bytes of all the strings, and the number of bytes in each."""
    if not len(array):
        return np.zeros(0, np.uint8), np.zeros(0, np.int32)
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(array) + 1, 4 * array.offset)
    return np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]], bounds[1:] - bounds[:-1]


def owned(data: bytes) -> pa.Buffer:
    """A copy in Arrow's memory, for its readers.

    They release their input on a thread of their own. Releasing a Python object there needs the
    GIL, and aborts the process if the interpreter is exiting by then.
    """
    buffer = pa.allocate_buffer(len(data))
    np.frombuffer(buffer, np.uint8)[:] = np.frombuffer(data, np.uint8)
    return buffer


def whole(column: pa.ChunkedArray) -> pa.Array:
    """A table's column as one array."""
    if column.num_chunks == 1:
        return column.chunk(0)
    if not column.num_chunks:
        return pa.nulls(0, column.type)
    try:
        return pa.concat_arrays(column.chunks)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        # Dictionaries cannot be unified if they hold nulls, or outgrow their indices together.
        return pa.concat_arrays(list(map(_decoded, column.chunks)))


def taken(array: pa.Array, indices: pa.Array) -> pa.Array:
    """``array.take``, also for the types for which Arrow has none."""
    try:
        return array.take(indices)
    except pa.ArrowNotImplementedError:
        return _decoded(array).take(indices)


def _decoded(array: pa.Array) -> pa.Array:
    """The same values, without dictionaries or views."""
    if pa.types.is_dictionary(array.type):
        return _decoded(array.dictionary).take(array.indices)
    if pa.types.is_struct(array.type):
        fields = list(map(_decoded, array.flatten()))
        return pa.StructArray.from_arrays(fields, array.type.names, mask=array.is_null())
    if hasattr(array, "value_lengths"):
        return lists_of(list_sizes(array), _decoded(array.flatten()))
    plain = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    return array.cast(plain[array.type]) if array.type in plain else array


def _bits(flags: Sequence[bool] | NDArray[np.bool_]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(np.asarray(flags, bool), bitorder="little"))


def _unpacked(array: pa.Array, buffer: int) -> NDArray[np.bool_]:
    packed = np.frombuffer(array.buffers()[buffer], np.uint8)
    first, skip = divmod(array.offset, 8)
    bits = np.unpackbits(packed[first:], count=skip + len(array), bitorder="little")
    return bits[skip:].view(bool)
