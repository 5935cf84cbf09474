"""The open-addressing index behind ``Ids`` and ``Pairs``.

A slot is 32 bits. Its low bits, as many as address the table, hold an id plus one, so that 0 is an
empty slot. The rest hold bits of the hash, which settle most mismatches without reading the key.

A hash picks a *bucket* of 16 slots, which are compared all at once, and the search goes on to the
next only if that one is full. Going slot by slot would cost a mispredicted branch for every key.
"""

import secrets
from collections.abc import Callable
from typing import Any

import numpy as np

from streamseg.columnar.arrays import UInt32s, UInt64s, growable_zeros
from streamseg.columnar.intrinsics import LANES, equal_lanes, lowest_bit, prefetch
from streamseg.columnar.jit import inlined, kernel

AHEAD = 16
"""A batch is hashed first and then probed, fetching for later keys so that cache misses overlap."""

# Shares of the slots. Between the two, each new key takes about 20 old ones to the larger index.
# Starting earlier would hold both in memory for longer, and searches slow down in a fuller one.
_GROW_AT, _FULL_AT = 0.7, 0.75
_CLEARING = 0.3
"""The first part of that span, in which the larger index is only paged in."""
_HASHED = 1 << 16
"""Keys that are hashed at a time for that, which keeps their hashes in the processor's cache."""


def random_seed() -> int:
    """Ids depend on the order of keys alone, so the hash can be one that no input can aim at."""
    return secrets.randbits(62)


class Index:
    """A table's slots. A larger set is filled a little with each new key, and then swapped in."""

    def __init__(self) -> None:
        self.slots: UInt32s = np.zeros(0, np.uint32)
        """Empty until the first ``reserve``."""
        self._next: UInt32s | None = None
        self._cleared = self._moved = 0  # the slots of `_next` that are touched, and the ids in it

    def reserve(self, count: int, more: int, hashes: Callable[[int, int], UInt64s]) -> UInt32s:
        """The slots of ``count`` keys, with room for more. ``hashes`` gives a range of ids'."""
        load = (count + more) / len(self.slots) if len(self.slots) else 1.0
        if load < _GROW_AT:
            return self.slots
        if self._next is None or count + more >= _GROW_AT * len(self._next):
            self._next = _empty_slots(1 << int((count + more) / _GROW_AT + 8).bit_length())
            self._cleared = self._moved = 0
        share = (load - _GROW_AT) / (_FULL_AT - _GROW_AT)
        # Keys land all over it, and a fresh MB can cost 2 ms, so its pages are touched first.
        cleared = int(min(share / _CLEARING, 1) * len(self._next))
        self._next[self._cleared : cleared], self._cleared = 0, max(cleared, self._cleared)
        moved = min((share - _CLEARING) / (1 - _CLEARING), 1)
        while self._moved < (due := count if share >= 1 else int(moved * count)):
            stop = min(self._moved + _HASHED, due)
            _fill(self._next, hashes(self._moved, stop), self._moved)
            self._moved = stop
        if share >= 1:
            self.slots, self._next = self._next, None
        return self.slots


def _empty_slots(size: int) -> UInt32s:
    """Each bucket lies in one cache line."""
    slots = growable_zeros((size + LANES,), np.dtype(np.uint32))
    return slots[-slots.ctypes.data // slots.itemsize % LANES :][:size]


@inlined
def mix(value: Any) -> Any:
    """Spread every bit of a 64-bit number over all the others."""
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return value ^ (value >> np.uint64(32))


@inlined
def home(slots: UInt32s, digest: Any) -> Any:
    """The bucket at which the search for a hash starts. A bucket is named by its first slot."""
    return np.int64(digest & np.uint64(len(slots) - LANES))


@inlined
def after(slots: UInt32s, bucket: Any) -> Any:
    return (bucket + LANES) & (len(slots) - 1)


@inlined
def entry(slots: UInt32s, digest: Any, number: Any) -> Any:
    """What a slot holds for the key with this hash and id."""
    return (np.int64(digest >> np.uint64(32)) & -len(slots)) | (number + 1)


@inlined
def free(slots: UInt32s, bucket: Any) -> Any:
    """A bit for each empty slot of a bucket."""
    return equal_lanes(slots, bucket, -1, 0)


@inlined
def first_free(slots: UInt32s, bucket: Any) -> Any:
    return bucket + lowest_bit(free(slots, bucket))


@inlined
def candidates(slots: UInt32s, bucket: Any, digest: Any) -> Any:
    """A bit for each slot of a bucket whose key may have this hash."""
    return equal_lanes(slots, bucket, -len(slots), entry(slots, digest, -1)) & ~free(slots, bucket)


@inlined
def first_id(slots: UInt32s, bucket: Any, bits: Any) -> Any:
    """The id in the first of these slots of a bucket."""
    return (np.int64(slots[bucket + lowest_bit(bits)]) & (len(slots) - 1)) - 1


@inlined
def likely(slots: UInt32s, digest: Any) -> Any:
    """The first id that a search for a hash would look at, or else 0. It takes no branch."""
    bucket = home(slots, digest)
    bits = candidates(slots, bucket, digest)
    return first_id(slots, bucket, bits | 1 << (LANES - 1)) * (bits != 0)


@kernel
def _fill(slots: UInt32s, hashes: UInt64s, first: int) -> None:
    for number in range(len(hashes)):
        if number + 4 * AHEAD < len(hashes):
            prefetch(slots, home(slots, hashes[number + 4 * AHEAD]))
        bucket = home(slots, hashes[number])
        while not free(slots, bucket):
            bucket = after(slots, bucket)
        slots[first_free(slots, bucket)] = entry(slots, hashes[number], first + number)
