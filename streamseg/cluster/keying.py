"""Keeps each user in one shard: only the partition that their id hashes to may count them."""

import logging
import time

import numpy as np
import pyarrow as pa

from streamseg.cluster.options import PARTITIONERS, Partitioner
from streamseg.cluster.partitioners import partition_of, partitions_of
from streamseg.columnar.arrays import Bools, Int32s
from streamseg.errors import InputError
from streamseg.storage.folder import Folder

log = logging.getLogger(__name__)

_CONVINCING = 0.5
"""The share of a batch that must fit a partitioner for it to be taken as the producers'."""
_STRAYS = 20
"""Fewer misplaced events than this never stop a worker."""
_REPEAT_AFTER = 60.0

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


class Keying:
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
            f'such as one of user "{users[rows[0]]}"'
        )
        if count >= _STRAYS and count > seen / 4:
            raise InputError(f"{finding}. {_WAY_OUT}")
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _REPEAT_AFTER
            log.warning("%s. They go to the dead letters. %s.", finding, _WAY_OUT)
        return dict.fromkeys(rows, "the message is not keyed by its user, which --cluster needs")
