"""What the consumer loop asks of whoever keeps the engines: one worker, or a cluster's member.

The loop never joins a group. It reads exactly the partitions for which its host has a shard, each
from that shard's offset. Calls come from the thread that changes the engines, but for ``owns``.
"""

from collections.abc import Mapping
from typing import Protocol

import pyarrow as pa

from streamseg.columnar.arrays import Bools
from streamseg.service.shard import Shard
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic


class Host(Protocol):
    def tick(self, topics: Mapping[str, Topic]) -> None:
        """Between batches, and many times a second when idle: take or drop shards, and refit.

        ``topics`` is at most a few seconds old, and empty until Kafka has first answered.
        """

    def shard_for(self, partition: Partition) -> Shard | None:
        """Who takes this partition's messages now. The loop also paces its checkpoints."""

    def screen(self, shard: Shard, users: pa.StringArray) -> Mapping[int, str]:
        """The rows of a checked batch that the shard must not count, each with the reason.

        They become dead letters. An exception stops the service before the batch counts.
        """

    def owns(self, shard: Shard, users: pa.StringArray) -> Bools:
        """Which of the output topic's users the shard answers for."""

    def finished(self, ends: Offsets) -> bool:
        """With ``--until-end``, while every shard here is at its ends: may the loop stop?"""

    def close(self, *, at_end: bool) -> None:
        """Leave in order, with a checkpoint. Not called after an error, which acts as a crash."""
