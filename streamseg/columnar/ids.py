"""Dense integer ids for texts, with no Python object for any of them."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamseg.columnar.arrays import Bytes, Int32s, Int64s, UInt32s, UInt64s, with_room
from streamseg.columnar.arrow import text_array, text_buffers
from streamseg.columnar.intrinsics import prefetch, word_at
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
from streamseg_connectors.buffers import from_numpy, numbers


class IdTable(NamedTuple):
    """Id ``i`` stands for ``text[bounds[i]:bounds[i + 1]]``."""

    slots: UInt32s
    text: Bytes
    bounds: Int64s
    seed: int


class Ids:
    """Numbers texts 0, 1, 2 and so on, in the order in which they first appear."""

    def __init__(self, texts: pa.Array | None = None) -> None:
        self._index = Index()
        empty = self._index.slots, np.zeros(0, np.uint8), np.zeros(1, np.int64)
        self.table = IdTable(*empty, random_seed())
        self.count = 0
        self.reserved(0, 0)
        if texts is not None:
            self.intern(texts)

    def __len__(self) -> int:
        return self.count

    def intern(self, texts: pa.Array) -> Int32s:
        """The id of each text; new texts get new ids."""
        if isinstance(texts, pa.DictionaryArray):
            if len(texts.dictionary) < len(texts):
                known = self.find(texts.dictionary).take(numbers(texts.indices, np.int32))
                if known.min() >= 0:
                    return known
            # New texts are numbered by their first row, not by their place in the dictionary.
            texts = texts.dictionary_decode()
        data, bounds = text_buffers(texts)
        self.reserved(len(texts), int(bounds[-1] - bounds[0]))
        return self._probe(data, bounds, insert=True)

    def find(self, texts: pa.Array) -> Int32s:
        """The id of each text, or -1."""
        return self._probe(*text_buffers(texts), insert=False)

    def names(self) -> pa.LargeStringArray:
        """The texts by id: a view, which stays valid because texts are only ever appended."""
        count = self.count  # first, since on another thread the table may be growing
        _, text, bounds, _ = self.table
        return text_array(text, bounds[: count + 1])

    def name_of(self, number: int) -> str:
        _, text, bounds, _ = self.table
        return text[bounds[number] : bounds[number + 1]].tobytes().decode()

    def names_of(self, ids: NDArray[np.integer]) -> pa.LargeStringArray:
        return self.names().take(from_numpy(ids))

    def hashes(self, seed: int) -> UInt64s:
        """A hash of each text that is the same in every process."""
        return _hashes(*text_buffers(self.names()), seed)

    def _probe(self, data: Bytes, bounds: Int64s, *, insert: bool) -> Int32s:
        found, hashes = np.zeros(len(bounds) - 1, np.int32), np.empty(len(bounds) - 1, np.uint64)
        count = _probe(self.table, self.count, data, bounds, hashes, insert, found)
        if insert:
            self.count = count
        return found

    def reserved(self, texts: int, size: int) -> IdTable:
        """The table, with room for so many more texts and bytes."""
        _, text, bounds, seed = self.table
        count = self.count + texts
        slots = self._index.reserve(
            self.count,
            texts,
            lambda start, stop: _hashes(*text_buffers(self.names()[start:stop]), seed),
        )
        text = with_room(text, int(bounds[self.count]) + size)
        self.table = IdTable(slots, text, with_room(bounds, count + 1), seed)
        return self.table


def _hashes(data: Bytes, bounds: Int64s, seed: int) -> UInt64s:
    hashes = np.empty(len(bounds) - 1, np.uint64)
    _hash_all(data, bounds, seed, hashes)
    return hashes


@inlined
def _hash(data: Bytes, start: Any, stop: Any, seed: int) -> Any:
    digest = np.uint64(seed) + np.uint64(stop - start) * np.uint64(0x9E3779B97F4A7C15)
    if stop - start >= 8:
        for position in range(start, stop - 8, 8):
            digest = mix(digest ^ word_at(data, position))
        return mix(digest ^ word_at(data, stop - 8))
    word = np.uint64(0)
    for position in range(start, stop):
        word = (word << np.uint64(8)) | np.uint64(data[position])
    return mix(digest ^ word)


@kernel
def _hash_all(data: Bytes, bounds: Int64s, seed: int, hashes: UInt64s) -> None:
    for row in range(len(hashes)):
        hashes[row] = _hash(data, bounds[row], bounds[row + 1], seed)


@inlined
def _is(table: IdTable, number: Any, data: Bytes, start: Any, stop: Any) -> Any:
    # A reader's table may be from before it grew, with slots that point past its other arrays.
    if number + 1 >= len(table.bounds) or table.bounds[number + 1] > len(table.text):
        return False
    shift = table.bounds[number] - start
    if table.bounds[number + 1] != stop + shift:
        return False
    difference = np.uint64(0)
    if stop - start >= 8:
        for position in range(start, stop, 8):
            word = min(position, stop - 8)  # the last word overlaps the one before
            difference |= word_at(data, word) ^ word_at(table.text, word + shift)
    else:
        for position in range(start, stop):
            difference |= np.uint64(data[position] ^ table.text[position + shift])
    return difference == 0


@inlined
def _search(table: IdTable, data: Bytes, start: Any, stop: Any, digest: Any) -> tuple[Any, Any]:
    """The id of ``data[start:stop]``; or -1, and the slot where it would go."""
    bucket = home(table.slots, digest)
    while True:
        bits = candidates(table.slots, bucket, digest)
        while bits:
            number = first_id(table.slots, bucket, bits)
            if _is(table, number, data, start, stop):
                return number, -1
            bits &= bits - 1
        if free(table.slots, bucket):
            return -1, first_free(table.slots, bucket)
        bucket = after(table.slots, bucket)


@inlined
def _fetch_ahead(table: IdTable, hashes: UInt64s, row: int, found: Int32s) -> None:
    """A search reads a slot, then its bounds, then the text: fetch each a stage before its use.

    The entries of ``found`` that are still to come carry the likely id from stage to stage.
    """
    prefetch(table.slots, home(table.slots, hashes[row + 3 * AHEAD]))
    found[row + 2 * AHEAD] = likely(table.slots, hashes[row + 2 * AHEAD])
    prefetch(table.bounds, found[row + 2 * AHEAD])
    start = table.bounds[found[row + AHEAD]]
    prefetch(table.text, start)
    prefetch(table.text, start + 16)


@inlined
def _append(table: IdTable, number: Any, data: Bytes, start: Any, stop: Any) -> None:
    end = table.bounds[number]
    table.bounds[number + 1] = end + stop - start
    source, target = data[start:stop], table.text[end:]
    for offset in range(len(source)):
        target[offset] = source[offset]


@inlined
def _intern(
    table: IdTable, count: Any, data: Bytes, start: Any, stop: Any, digest: Any, insert: bool
) -> tuple[Any, Any]:
    number, slot = _search(table, data, start, stop, digest)
    if number >= 0 or not insert:
        return number, count
    _append(table, count, data, start, stop)
    table.slots[slot] = entry(table.slots, digest, count)
    return count, count + 1


@inlined
def id_of(table: IdTable, text: Bytes) -> Any:
    """For kernels: the id of one text, or -1."""
    return _search(table, text, 0, len(text), _hash(text, 0, len(text), table.seed))[0]


@inlined
def intern_one(table: IdTable, count: Any, data: Bytes, start: Any, stop: Any) -> tuple[Any, Any]:
    """For kernels: the id of ``data[start:stop]``, and how many ids there are afterwards."""
    return _intern(table, count, data, start, stop, _hash(data, start, stop, table.seed), True)


@kernel
def _probe(
    table: IdTable,
    count: int,
    data: Bytes,
    bounds: Int64s,
    hashes: UInt64s,
    insert: bool,
    found: Int32s,
) -> int:
    """Write each text's id to ``found`` (texts,), and return how many ids there are afterwards."""
    _hash_all(data, bounds, table.seed, hashes)
    for row in range(len(found)):
        if row + 3 * AHEAD < len(found):
            _fetch_ahead(table, hashes, row, found)
        start, stop = bounds[row], bounds[row + 1]
        found[row], count = _intern(table, count, data, start, stop, hashes[row], insert)
    return count
