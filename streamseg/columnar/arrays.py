"""Array types, and growth by doubling."""

import math
import sys
import weakref
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Int16s = NDArray[np.int16]
Int32s = NDArray[np.int32]
Int64s = NDArray[np.int64]
UInt32s = NDArray[np.uint32]
UInt64s = NDArray[np.uint64]
Float32s = NDArray[np.float32]
Floats = NDArray[np.float64]

Arrays = dict[str, NDArray[Any]]
"""Named arrays: the form in which a value is saved."""

T = TypeVar("T", bound=np.generic)

_LARGE = 4 << 20
"""Bytes from which an array has space to grow into. A smaller one is copied in a millisecond."""
_SPACE = 8
"""That space as a multiple of the array, or of 32 MB. It costs addresses, but no memory."""

# Both are keyed by the id of the array that owns the memory.
_lineages: dict[int, object] = {}
_growing: weakref.WeakValueDictionary[int, NDArray[Any]] = weakref.WeakValueDictionary()


def with_room(array: NDArray[T], rows: int, fill: int = 0) -> NDArray[T]:
    """``array`` if it has that many rows, or else an equal one with at least twice its room."""
    if rows <= len(array):
        return array
    grown = lengthened(array, max(rows, 2 * len(array)))
    if fill:
        grown[len(array) :] = fill
    return grown


def lengthened(array: NDArray[T], rows: int) -> NDArray[T]:
    """``array`` with zeros up to so many rows. It is copied only if it has no space for them."""
    owner = _owner(array)
    if _growing.get(id(owner)) is array and rows <= len(owner):
        grown = _growing[id(owner)] = owner[:rows]
        return grown
    grown = growable_zeros((rows, *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    if (token := _lineages.get(id(owner))) is not None:
        _join_lineage(_owner(grown), token)
    return grown


def growable_zeros(shape: tuple[int, ...], dtype: np.dtype[T]) -> NDArray[T]:
    """Zeros that can be ``lengthened`` with no copy, and so with no pause and no peak in memory."""
    size = math.prod(shape) * dtype.itemsize
    if size >= _LARGE and _addresses_are_free():
        with suppress(MemoryError):
            rows = _SPACE * shape[0] * max(size, 32 << 20) // size
            owner = np.zeros((rows, *shape[1:]), dtype)
            array = _growing[id(owner)] = owner[: shape[0]]
            return array
    return np.zeros(shape, dtype)


@cache
def _addresses_are_free() -> bool:
    """Whether zeroed pages count against no limit until they are written."""
    if sys.platform != "linux":
        return False
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    with suppress(OSError):
        is_strict = Path("/proc/sys/vm/overcommit_memory").read_text().strip() == "2"
        return not is_strict and set(limits) == {resource.RLIM_INFINITY}
    return False


def lineage(array: NDArray[Any]) -> object:
    """A token that an array shares with its views, and with what ``with_room`` makes of it.

    Checkpoints tell by it an array that has only grown from one that was swapped for another.
    """
    owner = _owner(array)
    return _lineages.get(id(owner)) or _join_lineage(owner, object())


def _owner(array: NDArray[Any]) -> NDArray[Any]:
    return array.base if isinstance(array.base, np.ndarray) else array


def _join_lineage(owner: NDArray[Any], token: object) -> object:
    _lineages[id(owner)] = token
    weakref.finalize(owner, _lineages.pop, id(owner), None).atexit = False
    return token


def runs(starts: Int64s, sizes: Int32s) -> Int64s:
    """The rows of all these runs, one after the other: 4, 5, 9 for starts 4, 9 and sizes 2, 1."""
    ends = np.cumsum(sizes, dtype=np.int64)
    rows: Int64s = np.repeat(starts - ends + sizes, sizes)
    rows += np.arange(len(rows))
    return rows


def widened(array: NDArray[T], columns: int) -> NDArray[T]:
    """``array`` if it has that many columns, or else a copy with zeros on the right."""
    if columns <= array.shape[1]:
        return array
    wide = np.zeros((len(array), columns), array.dtype)
    wide[:, : array.shape[1]] = array
    return wide


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays under names that start with ``prefix/``."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of ``prefixed``; arrays under other names are left out."""
    start = f"{prefix}/"
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}
