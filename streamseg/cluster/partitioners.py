"""The partition that a producer gives to a message whose key is a user's id."""

import zlib
from typing import Any

import numpy as np
import pyarrow as pa

from streamseg.cluster.options import Partitioner
from streamseg.columnar.arrays import Bytes, Int32s, Int64s
from streamseg.columnar.arrow import text_buffers
from streamseg.columnar.jit import brief_kernel, inlined, kernel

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
