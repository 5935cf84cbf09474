"""Arrow's texts and lists as the arrays that kernels read and checkpoints hold, without copies."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamseg.columnar.arrays import Arrays, Bytes, Int32s, Int64s
from streamseg_connectors.buffers import numbers


def text_array(data: Bytes, bounds: Int64s) -> pa.LargeStringArray:
    """The texts ``data[bounds[i]:bounds[i + 1]]``."""
    buffers = [None, pa.py_buffer(bounds), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(bounds) - 1, buffers)


def text_buffers(texts: pa.Array) -> tuple[Bytes, Int64s]:
    """The inverse of ``text_array``, for strings or large strings. The bytes are read-only."""
    _, offsets, data = texts.buffers()
    if not len(texts):
        return _view(None, np.uint8), np.zeros(1, np.int64)
    width = np.int64 if texts.type == pa.large_string() else np.int32
    bounds = _view(offsets, width)[texts.offset : texts.offset + len(texts) + 1]
    return _view(data, np.uint8), bounds.astype(np.int64)


def list_bounds(lists: pa.ListArray) -> Int32s:
    """Where each list starts in ``lists.flatten()``, and where the last one ends."""
    offsets = numbers(lists.offsets, np.int32)
    bounds: Int32s = offsets - offsets[0]
    return bounds


def dump_texts(texts: pa.Array) -> Arrays:
    """Texts in the form in which they are saved."""
    data, bounds = text_buffers(texts)
    return {"text": data[bounds[0] : bounds[-1]], "bounds": bounds - bounds[0]}


def load_texts(arrays: Arrays) -> pa.LargeStringArray:
    return text_array(arrays["text"], arrays["bounds"])


def _view(buffer: pa.Buffer | None, dtype: type[np.generic]) -> NDArray[Any]:
    # Always read-only, since numba would compile a kernel once for each kind.
    memory = memoryview(b"" if buffer is None else buffer).toreadonly()
    return np.frombuffer(memory, dtype, memory.nbytes // np.dtype(dtype).itemsize)
