"""Dense integer ids for pairs of ids."""

import numpy as np

from streamseg.columnar.arrays import Int32s, UInt32s, UInt64s, with_room
from streamseg.columnar.jit import kernel, prefetch
from streamseg.columnar.slots import (
    AHEAD,
    after,
    build_slots,
    candidate,
    entry,
    fits,
    home,
    likely,
    mix,
    random_seed,
)


class Pairs:
    """Numbers pairs 0, 1, 2 and so on, in the order in which they first appear.

    The index is built when it is first needed, so a state that is only read never pays for it.
    """

    def __init__(self, pairs: Int32s | None = None) -> None:
        self._pairs = np.zeros((0, 2), np.int32) if pairs is None else pairs
        self._count = len(self._pairs)
        self._slots = np.zeros(0, np.uint32)
        self._seed = random_seed()

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> Int32s:
        """(ids, 2): the pairs by id. A view, which stays valid since pairs are only appended."""
        return self._pairs[: self._count]

    def intern(self, left: Int32s, right: Int32s) -> Int32s:
        """The id of each pair; new pairs get new ids."""
        self._pairs = with_room(self._pairs, self._count + len(left))
        return self._probe(left, right, insert=True)

    def find(self, left: Int32s, right: Int32s) -> Int32s:
        """The id of each pair, or -1."""
        return self._probe(left, right, insert=False)

    def append(self, left: Int32s, right: Int32s) -> Int32s:
        """A new id for each pair, seen or not. A table that is filled so cannot be searched."""
        start, self._count = self._count, self._count + len(left)
        self._pairs = with_room(self._pairs, self._count)
        self.rows[start:, 0], self.rows[start:, 1] = left, right
        return np.arange(start, self._count, dtype=np.int32)

    def _probe(self, left: Int32s, right: Int32s, *, insert: bool) -> Int32s:
        room = self._count + insert * len(left)
        if not fits(self._slots, room):
            self._slots = build_slots(self._hashes(self.rows), room)
        wanted = np.empty((len(left), 2), np.int32)
        wanted[:, 0], wanted[:, 1] = left, right
        found = np.empty(len(left), np.int32)
        self._count = _probe(
            self._slots,
            _keys(self._pairs),
            self._count,
            _keys(wanted),
            self._hashes(wanted),
            insert,
            found,
        )
        return found

    def _hashes(self, pairs: Int32s) -> UInt64s:
        hashes = np.empty(len(pairs), np.uint64)
        _hash_all(_keys(pairs), self._seed, hashes)
        return hashes


def _keys(pairs: Int32s) -> UInt64s:
    return pairs.reshape(-1).view(np.uint64)


@kernel
def _hash_all(keys: UInt64s, seed: int, hashes: UInt64s) -> None:
    for row in range(len(keys)):
        hashes[row] = mix(keys[row] ^ np.uint64(seed))


@kernel
def _probe(
    slots: UInt32s,
    keys: UInt64s,
    count: int,
    wanted: UInt64s,
    hashes: UInt64s,
    insert: bool,
    found: Int32s,
) -> int:
    """Write each wanted key's id to ``found``, and return how many ids there are afterwards."""
    for row in range(len(found)):
        if row + 3 * AHEAD < len(found):
            prefetch(slots, home(slots, hashes[row + 3 * AHEAD]))
            prefetch(keys, likely(slots, hashes[row + AHEAD]))
        slot, number = home(slots, hashes[row]), -1
        while slots[slot]:
            number = candidate(slots, slot, hashes[row])
            if number >= 0 and keys[number] == wanted[row]:
                break
            slot, number = after(slots, slot), -1
        if number < 0 and insert:
            number, count = count, count + 1
            keys[number] = wanted[row]
            slots[slot] = entry(slots, hashes[row], number)
        found[row] = number
    return count
