"""Dense integer ids for pairs of ids."""

from typing import Any, NamedTuple

import numpy as np

from streamseg.columnar.arrays import Int32s, UInt32s, UInt64s, with_room
from streamseg.columnar.intrinsics import prefetch
from streamseg.columnar.jit import inlined, kernel
from streamseg.columnar.slots import (
    AHEAD,
    Index,
    after,
    candidates,
    entry,
    first_free,
    first_id,
    free,
    home,
    likely,
    mix,
    random_seed,
)


class PairTable(NamedTuple):
    slots: UInt32s
    """Empty for a table that is only appended to."""
    keys: UInt64s
    """Each id's pair as one number."""
    seed: int


class Pairs:
    """Numbers pairs 0, 1, 2 and so on, in the order in which they first appear.

    The index is built when it is first needed, so a state that is only read never pays for it.
    """

    def __init__(self, pairs: Int32s | None = None) -> None:
        self._pairs = np.zeros((0, 2), np.int32) if pairs is None else pairs
        self.count = len(self._pairs)
        self._index = Index()
        self._seed = random_seed()

    def __len__(self) -> int:
        return self.count

    @property
    def rows(self) -> Int32s:
        """(ids, 2): the pairs by id. A view, which stays valid since pairs are only appended."""
        return self._pairs[: self.count]

    def intern(self, left: Int32s, right: Int32s) -> Int32s:
        """The id of each pair; new pairs get new ids."""
        return self._probe(left, right, insert=True)

    def find(self, left: Int32s, right: Int32s) -> Int32s:
        """The id of each pair, or -1."""
        return self._probe(left, right, insert=False)

    def append(self, left: Int32s, right: Int32s) -> Int32s:
        """A new id for each pair, seen or not. A table that is filled so cannot be searched."""
        start, self.count = self.count, self.count + len(left)
        self._pairs = with_room(self._pairs, self.count)
        self.rows[start:, 0], self.rows[start:, 1] = left, right
        return np.arange(start, self.count, dtype=np.int32)

    def reserved(self, pairs: int, *, searched: bool = True) -> PairTable:
        """The table, with room for so many more pairs."""
        self._pairs = with_room(self._pairs, self.count + pairs)
        slots = self._index.slots[:0]
        if searched:
            slots = self._index.reserve(self.count, pairs, self._hashes_between)
        return PairTable(slots, _keys(self._pairs), self._seed)

    def _probe(self, left: Int32s, right: Int32s, *, insert: bool) -> Int32s:
        table = self.reserved(insert * len(left))
        left, right = (np.require(ids, np.int32, ("C", "W")) for ids in (left, right))
        found = np.empty(len(left), np.int32)
        self.count = _probe(table, self.count, left, right, insert, found)
        return found

    def _hashes_between(self, start: int, stop: int) -> UInt64s:
        hashes = np.empty(stop - start, np.uint64)
        _hash_all(_keys(self.rows[start:stop]), self._seed, hashes)
        return hashes


def _keys(pairs: Int32s) -> UInt64s:
    return pairs.reshape(-1).view(np.uint64)


@inlined
def _key(left: Any, right: Any) -> Any:
    """As ``_keys`` reads a row."""
    return np.uint64(np.uint32(left)) | np.uint64(np.uint32(right)) << np.uint64(32)


@inlined
def _hash(key: Any, seed: int) -> Any:
    return mix(key ^ np.uint64(seed))


@kernel
def _hash_all(keys: UInt64s, seed: int, hashes: UInt64s) -> None:
    for row in range(len(keys)):
        hashes[row] = _hash(keys[row], seed)


@inlined
def _intern(table: PairTable, count: Any, key: Any, insert: bool) -> tuple[Any, Any]:
    digest = _hash(key, table.seed)
    bucket = home(table.slots, digest)
    while True:
        bits = candidates(table.slots, bucket, digest)
        while bits:
            number = first_id(table.slots, bucket, bits)
            if table.keys[number] == key:
                return number, count
            bits &= bits - 1
        if free(table.slots, bucket):
            break
        bucket = after(table.slots, bucket)
    if not insert:
        return -1, count
    table.keys[count] = key
    table.slots[first_free(table.slots, bucket)] = entry(table.slots, digest, count)
    return count, count + 1


@inlined
def intern_pair(table: PairTable, count: Any, left: Any, right: Any) -> tuple[Any, Any]:
    """For kernels: the id of one pair, and how many ids there are afterwards."""
    if not len(table.slots):
        table.keys[count] = _key(left, right)
        return count, count + 1
    return _intern(table, count, _key(left, right), True)


@kernel
def _probe(
    table: PairTable, count: int, left: Int32s, right: Int32s, insert: bool, found: Int32s
) -> int:
    """Write each pair's id to ``found``, and return how many ids there are afterwards."""
    slots, seed = table.slots, table.seed
    for row in range(len(found)):
        near, far = row + 2 * AHEAD, row + 4 * AHEAD
        if far < len(found):
            prefetch(slots, home(slots, _hash(_key(left[far], right[far]), seed)))
            prefetch(table.keys, likely(slots, _hash(_key(left[near], right[near]), seed)))
        found[row], count = _intern(table, count, _key(left[row], right[row]), insert)
    return count
