"""Keeps each user in one shard: only the partition that their id hashes to may count them."""

import logging
import time
import zlib
from typing import Any

import numpy as np
import pyarrow as pa

from streamseg.cluster.options import PARTITIONERS, Partitioner
from streamseg.columnar.arrays import Bools, Bytes, Int32s, Int64s
from streamseg.columnar.arrow import text_buffers
from streamseg.columnar.jit import brief_kernel, inlined, kernel
from streamseg.errors import InputError
from streamseg.events.rejects import quote
from streamseg.storage.folder import Folder

log = logging.getLogger(__name__)

_CONVINCING = 0.5
"""The share of a batch that must fit a partitioner for it to be taken as the producers'."""
_STRAYS = 20
"""Fewer misplaced events than this never stop a worker."""
_REPEAT_AFTER = 60.0
"""Seconds between two warnings about misplaced events."""

_WAY_OUT = (
    "A cluster needs every message keyed by its user's id, as UTF-8 text, and all producers on one "
    "partitioner: Java's (partitioner=murmur2_random in librdkafka) or librdkafka's default. "
    "Copy the events to a topic that is keyed so, or run without --cluster, which takes any keying"
)


def read_partitioner(state: Folder) -> Partitioner | None:
    """The state's partitioner, which is kept as the name of an empty file."""
    names = state.names()
    found = [name for name in PARTITIONERS if f"partitioner-{name}" in names]
    if len(found) > 1:
        raise InputError(f"the producers use two partitioners, which splits users. {_WAY_OUT}")
    return found[0] if found else None


def settle_partitioner(state: Folder, wanted: Partitioner) -> Partitioner:
    """The state's partitioner, which becomes ``wanted`` if it had none.

    Each worker looks again after writing, so of two that differ at least one finds out.
    """
    if found := read_partitioner(state):
        return found
    with state.writing(f"partitioner-{wanted}"):
        pass
    return read_partitioner(state) or wanted


class Partitioning:
    """Which shard each user belongs to, and what to do about events that arrive elsewhere."""

    def __init__(self, state: Folder, shards: int, partitioner: Partitioner | None) -> None:
        self.shards = shards
        self.partitioner = partitioner
        """None until a user has come on whose partition the two disagree."""
        self._state = state
        self._misplaced: dict[int, int] = {}
        self._quiet_until = 0.0

    def home(self, user: str) -> int:
        return partition_of(user, self.partitioner or "java", self.shards)

    def homes(self, users: pa.Array) -> Int32s:
        """Each user's shard. Until the partitioner is known, both agree on all known users."""
        return partitions_of(users, self.partitioner or "java", self.shards)

    def belong(self, users: pa.Array, shard: int) -> Bools:
        """Which users are the shard's, under each partitioner that is still possible."""
        possible = [self.partitioner] if self.partitioner else PARTITIONERS
        fits: Bools = np.all([partitions_of(users, p, self.shards) == shard for p in possible], 0)
        return fits

    def learn(self, partitioner: Partitioner | None) -> None:
        """Take note of what another worker has found."""
        if partitioner and partitioner != self.partitioner:
            self.partitioner = read_partitioner(self._state)

    def misplaced(self, users: pa.Array, shard: int) -> Bools:
        """Which users of a partition's batch are not its own. They may show the partitioner."""
        if self.partitioner is None and not self.belong(users, shard).all():
            share = {
                p: np.mean(partitions_of(users, p, self.shards) == shard) for p in PARTITIONERS
            }
            worse, better = sorted(share, key=lambda name: float(share[name]))
            if share[worse] < share[better] >= _CONVINCING:
                self.partitioner = settle_partitioner(self._state, better)
                log.info("Users are spread by the %s partitioner.", self.partitioner)
            else:
                self.partitioner = read_partitioner(self._state)
        return ~self.belong(users, shard)

    def reject(self, users: pa.Array, wrong: Bools, shard: int, events: int) -> dict[int, str]:
        """A reason for each stray, unless they are so many that the topic is not keyed by user.

        ``events`` is how many the shard has accepted before this batch.
        """
        rows = np.flatnonzero(wrong).tolist()
        count = self._misplaced[shard] = self._misplaced.get(shard, 0) + len(rows)
        seen = events + len(users) - len(rows) + count
        finding = (
            f"{count:,} of the {seen:,} events in partition {shard} are not keyed by their user, "
            f"such as one of user {quote(users[rows[0]].as_py())}"
        )
        if count >= _STRAYS and count > seen / 4:
            raise InputError(f"{finding}. {_WAY_OUT}")
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _REPEAT_AFTER
            log.warning("%s. They go to the dead letters. %s.", finding, _WAY_OUT)
        return dict.fromkeys(rows, "the message is not keyed by its user, which --cluster needs")


# The producers' hashes

_WORD = 0xFFFFFFFF
_MURMUR_SEED = 0x9747B28C
_MURMUR_FACTOR = 0x5BD1E995
# What each byte adds to a CRC-32's register, which zlib inverts on the way in and out.
_CRC_STEPS = np.array([zlib.crc32(bytes([byte]), _WORD) ^ _WORD for byte in range(256)], np.int64)


def partition_of(user: str, partitioner: Partitioner, partitions: int) -> int:
    """One user's partition, in a topic that has so many."""
    key = np.frombuffer(user.encode(errors="replace"), np.uint8)
    return _digest_one(key, partitioner == "java") % partitions


def partitions_of(users: pa.Array, partitioner: Partitioner, partitions: int) -> Int32s:
    """Each user's partition."""
    found = np.empty(len(users), np.int32)
    _partition(*text_buffers(users), partitioner == "java", partitions, found)
    return found


@inlined
def _murmur2(data: Bytes, start: Any, stop: Any) -> Any:
    """The hash of Java's producer. Words are held in 64 bits and cut back after each product."""
    digest = _MURMUR_SEED ^ (stop - start)
    while stop - start >= 4:
        word = np.int64(0)
        for byte in range(4):
            word |= np.int64(data[start + byte]) << 8 * byte
        word = word * _MURMUR_FACTOR & _WORD
        word = (word ^ word >> 24) * _MURMUR_FACTOR & _WORD
        digest = (digest * _MURMUR_FACTOR & _WORD) ^ word
        start += 4
    if start < stop:
        for byte in range(stop - start):
            digest ^= np.int64(data[start + byte]) << 8 * byte
        digest = digest * _MURMUR_FACTOR & _WORD
    digest = (digest ^ digest >> 13) * _MURMUR_FACTOR & _WORD
    return (digest ^ digest >> 15) & 0x7FFFFFFF


@inlined
def _crc32(data: Bytes, start: Any, stop: Any) -> Any:
    """The hash of librdkafka's producer."""
    register = _WORD
    for position in range(start, stop):
        register = _CRC_STEPS[(register ^ np.int64(data[position])) & 0xFF] ^ register >> 8
    return register ^ _WORD


@brief_kernel
def _digest_one(key: Bytes, java: bool) -> int:
    return int(_murmur2(key, 0, len(key)) if java else _crc32(key, 0, len(key)))


@kernel
def _partition(data: Bytes, bounds: Int64s, java: bool, partitions: int, found: Int32s) -> None:
    """``bounds`` is (users + 1,) and cuts ``data`` into ids; ``found`` is (users,)."""
    for row in range(len(found)):
        start, stop = np.int64(bounds[row]), np.int64(bounds[row + 1])
        digest = _murmur2(data, start, stop) if java else _crc32(data, start, stop)
        found[row] = digest % partitions
