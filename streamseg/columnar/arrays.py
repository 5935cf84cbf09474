"""Array types, and growth by doubling."""

import weakref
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

_lineages: dict[int, object] = {}  # by the id of an array that owns its memory


def with_room(array: NDArray[T], rows: int, fill: int = 0) -> NDArray[T]:
    """``array`` if it has that many rows, or else a copy with at least twice its room."""
    if rows <= len(array):
        return array
    # Zeroed pages cost no memory until they are written.
    grown = np.zeros((max(rows, 2 * len(array)), *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    if fill:
        grown[len(array) :] = fill
    if (token := _lineages.get(id(_owner(array)))) is not None:
        _join_lineage(grown, token)
    return grown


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
