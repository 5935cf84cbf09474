"""A chain of checkpoints: one that is full, and then deltas, each on top of the one before.

A delta holds each array in one of three ways: not at all if it is unchanged, whole, or as a patch.
A patch is the rows that ``rows/AXIS`` lists, followed by the rows that were appended.
"""

import math
import secrets
from dataclasses import dataclass, field, replace
from typing import IO, Any, Self

import numpy as np
from numpy.typing import NDArray

from streamseg.columnar.arrays import (
    Int32s,
    growable_zeros,
    lengthened,
    prefixed,
    runs,
    under,
    with_room,
)
from streamseg.storage.bundle import Bundle, Pieces, write_pieces
from streamseg.storage.frozen import Frozen, Rows

_IN_MANIFEST = ("id", "parent", "builds_on", "fallback", "erasing", "level")
_NO_ROWS = np.zeros(0, np.int32)
_PACKED = 1 << 14
"""Runs that are packed at a time, which keeps the list of their rows in the processor's cache."""


@dataclass(frozen=True)
class Change:
    """How one state differs from an earlier one, apart from the rows that were appended."""

    rows: dict[str, Rows] = field(default_factory=dict)
    """For each axis, in rising order."""
    whole: frozenset[str] = frozenset()
    """The arrays that were replaced."""

    def __or__(self, other: "Change") -> "Change":
        both = {
            axis: np.union1d(self.rows[axis], other.rows[axis])
            for axis in self.rows.keys() & other.rows.keys()
        }
        return Change(self.rows | other.rows | both, self.whole | other.whole)


@dataclass(frozen=True)
class Link:
    """One checkpoint's file, and its place in a chain."""

    name: str
    id: str = ""
    """Random, so that files of the same name from two states cannot be mixed up."""
    parent: str | None = None
    """The id of the last that it builds on."""
    builds_on: list[str] = field(default_factory=list)
    """The files to read before it, oldest first. A full checkpoint has none."""
    fallback: list[str] = field(default_factory=list)
    """The files of the chain before, which is kept in case this chain's first file is damaged."""
    erasing: bool = False
    """Whether the fallback holds users who have been forgotten."""
    level: int = 0
    """How many merges of deltas have gone into it."""
    size: int = 0
    """Bytes in its arrays."""
    shapes: dict[str, list[int]] = field(default_factory=dict)
    """Of all the state's arrays."""
    change: Change = field(default_factory=Change)

    @classmethod
    def of(cls, name: str, bundle: Bundle) -> Self:
        """Format 1 has no entry for the chain: each of its checkpoints is full."""
        saved, arrays = bundle.meta.get("chain", {}), bundle.arrays
        return cls(
            name,
            **{key: saved[key] for key in _IN_MANIFEST if key in saved},
            size=sum(array.nbytes for array in arrays.values()),
            shapes=saved.get("shapes") or {key: list(one.shape) for key, one in arrays.items()},
            change=Change(under("rows", arrays), frozenset(saved.get("whole", ()))),
        )

    @property
    def files(self) -> list[str]:
        return [*self.builds_on, self.name]


class Draft:
    """A checkpoint that is ready to be written: a delta on ``parent``, or with none a full one."""

    def __init__(self, state: Frozen, parent: Link | None, change: Change) -> None:
        self._state, self.parent = state, parent
        self._shapes = {name: state.shape(name) for name in state.columns}
        self._arrays: dict[str, Pieces] = {}
        self._patches: dict[str, tuple[str | None, str | None]] = {}
        before, whole = parent.shapes if parent else {}, set()
        listed: dict[str, Rows] = {}
        for name, (_, axis, sizes, *_) in state.columns.items():
            if change.whole & {name, sizes} or not self._has_grown(name, before):
                self._arrays[name] = state.read(name)
                whole.add(name)
                continue
            start = before[sizes or name][0]
            rows = _below(change.rows.get(axis or "", _NO_ROWS), start)
            if len(rows) or self._shapes[name][0] > start:
                self._arrays[name] = state.read(name, rows, start)
                self._patches[name] = axis, sizes
            if axis and len(rows) > len(listed.get(axis, ())):
                listed[axis] = rows
        self._change = Change(listed, frozenset(whole))
        self._arrays |= {name: Pieces.of(one) for name, one in prefixed("rows", listed).items()}
        self.size = sum(math.prod(one.shape) * one.dtype.itemsize for one in self._arrays.values())

    def write(self, file: IO[bytes], link: Link) -> Link:
        """Returns ``link``, completed."""
        link = replace(link, id=secrets.token_hex(8), size=self.size, shapes=self._shapes)
        chain: dict[str, Any] = {}
        if parent := self.parent:
            link = replace(link, parent=parent.id, builds_on=parent.files, change=self._change)
            whole = sorted(self._change.whole)
            chain = {"shapes": self._shapes, "whole": whole, "patches": self._patches}
        chain |= {key: getattr(link, key) for key in _IN_MANIFEST}
        write_pieces(file, self._state.meta | {"chain": chain}, self._arrays)
        return link

    def _has_grown(self, name: str, before: dict[str, list[int]]) -> bool:
        """Whether the array had rows of the same shape, and has at least as many now."""
        counted = self._state.columns[name].sizes or name
        if not (before.get(name) and before.get(counted)):
            return False
        shape = self._shapes[name]
        return shape[1:] == before[name][1:] and shape[0] >= before[counted][0]


def assemble(bundles: list[Bundle]) -> Bundle:
    """The state at the end of a chain. It uses the bundles' arrays up."""
    arrays = bundles[0].arrays
    shapes = {name: list(array.shape) for name, array in arrays.items()}
    ragged: dict[str, _Runs] = {}
    for delta in bundles[1:]:
        chain = delta.meta["chain"]
        before, shapes = shapes, chain["shapes"]
        for name in chain["whole"]:
            arrays[name] = delta.arrays.pop(name)
            ragged.pop(name, None)
        for name, (_, sizes) in chain["patches"].items():
            if sizes and name not in ragged:
                ragged[name] = _Runs(arrays.pop(name), sizes, arrays[sizes][: before[sizes][0]])
        # Runs come last, since they need their new sizes.
        for name, (axis, sizes) in sorted(chain["patches"].items(), key=lambda p: bool(p[1][1])):
            values, start, stop = delta.arrays.pop(name), before[sizes or name][0], shapes[name][0]
            rows = _below(delta.arrays.get(f"rows/{axis}", _NO_ROWS), start)
            if sizes:
                ragged[name].put(np.append(rows, np.arange(start, stop)), arrays[sizes], values)
            else:
                array = arrays[name] = lengthened(arrays[name], stop)
                if array.size and len(rows):
                    _whole_rows(array).put(rows, _whole_rows(values[: len(rows)]))
                array[start:stop] = values[len(rows) :]
    while ragged:
        name, patched = ragged.popitem()
        if name in shapes:
            arrays[name] = patched.packed(arrays[patched.sizes])
    meta = {key: value for key, value in bundles[-1].meta.items() if key != "chain"}
    return Bundle(meta, {name: arrays[name] for name in shapes}, bundles[-1].format)


class _Runs:
    """An array with a run of rows for each entry. A new run goes to the end until all are in."""

    def __init__(self, rows: NDArray[Any], sizes: str, size: Int32s) -> None:
        self.sizes = sizes
        self._rows, self._start = rows, np.cumsum(size, dtype=np.int64) - size

    def put(self, entries: Rows, size: Int32s, rows: NDArray[Any]) -> None:
        size, end = size[entries], len(self._rows)
        self._start = with_room(self._start, int(entries[-1]) + 1)
        self._start[entries] = end + np.cumsum(size, dtype=np.int64) - size
        self._rows = lengthened(self._rows, end + len(rows))
        self._rows[end:] = rows

    def packed(self, size: Int32s) -> NDArray[Any]:
        packed, end = growable_zeros((int(size.sum()), *self._rows.shape[1:]), self._rows.dtype), 0
        for first in range(0, len(size), _PACKED):
            some = slice(first, min(first + _PACKED, len(size)))
            rows = runs(self._start[some], size[some])
            self._rows.take(rows, axis=0, out=packed[end : end + len(rows)], mode="clip")
            end += len(rows)
        return packed


def _whole_rows(array: NDArray[Any]) -> NDArray[Any]:
    """A view with each row as one value, which numpy scatters several times faster."""
    return array.reshape(len(array), -1).view(f"V{array.nbytes // len(array)}")


def _below(rows: Rows, stop: int) -> Rows:
    return rows[: np.searchsorted(rows, stop)]
