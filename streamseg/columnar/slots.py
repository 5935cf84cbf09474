"""The open-addressing index behind ``Ids`` and ``Pairs``.

A slot is 32 bits. Its low bits, as many as address the table, hold an id plus one, so that 0 is an
empty slot. The rest hold bits of the hash, which settle most mismatches without reading the key.
"""

import secrets
from typing import Any

import numpy as np

from streamseg.columnar.arrays import UInt32s, UInt64s
from streamseg.columnar.jit import inlined, kernel, prefetch

AHEAD = 8
"""A batch is hashed first and then probed, fetching for later keys so that cache misses overlap."""

_MAX_LOAD = 0.7


def random_seed() -> int:
    """Ids depend on the order of keys alone, so the hash can be one that no input can aim at."""
    return secrets.randbits(62)


def fits(slots: UInt32s, keys: int) -> bool:
    return keys < _MAX_LOAD * len(slots)


def build_slots(hashes: UInt64s, room: int) -> UInt32s:
    """An index of distinct keys with these hashes, with room for so many keys in all."""
    slots = np.zeros(1 << int(room / _MAX_LOAD + 8).bit_length(), np.uint32)
    _fill(slots, hashes)
    return slots


@inlined
def mix(value: Any) -> Any:
    """Spread every bit of a 64-bit number over all the others."""
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return value ^ (value >> np.uint64(32))


@inlined
def home(slots: UInt32s, digest: Any) -> Any:
    """The slot at which the search for a hash starts."""
    return np.int64(digest & np.uint64(len(slots) - 1))


@inlined
def after(slots: UInt32s, slot: Any) -> Any:
    return (slot + 1) & (len(slots) - 1)


@inlined
def entry(slots: UInt32s, digest: Any, number: Any) -> Any:
    """What a slot holds for the key with this hash and id."""
    return (np.int64(digest >> np.uint64(32)) & -len(slots)) | (number + 1)


@inlined
def candidate(slots: UInt32s, slot: Any, digest: Any) -> Any:
    """The id in a slot if its key may have this hash, or else -1."""
    number = np.int64(slots[slot]) ^ entry(slots, digest, -1)
    return number - 1 if number < len(slots) else -1


@inlined
def likely(slots: UInt32s, digest: Any) -> Any:
    """The first id that a search for a hash would look at, or -1."""
    slot = home(slots, digest)
    while slots[slot] and candidate(slots, slot, digest) < 0:
        slot = after(slots, slot)
    return candidate(slots, slot, digest)


@kernel
def _fill(slots: UInt32s, hashes: UInt64s) -> None:
    for number in range(len(hashes)):
        if number + 2 * AHEAD < len(hashes):
            prefetch(slots, home(slots, hashes[number + 2 * AHEAD]))
        slot = home(slots, hashes[number])
        while slots[slot]:
            slot = after(slots, slot)
        slots[slot] = entry(slots, hashes[number], number)
