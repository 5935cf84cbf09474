"""A shard in this worker's memory."""

import time
from dataclasses import dataclass, field

from streamseg.cluster.checkpoints import ShardStore
from streamseg.engine.engine import Engine
from streamseg.engine.sharding import PoolShare
from streamseg.service.shard import Shard
from streamseg_connectors.kafka.admin import Offsets


@dataclass(eq=False)
class Held:
    number: int
    store: ShardStore
    shard: Shard
    pool: PoolShare
    backlog: Offsets
    """Where its partitions ended at the takeover. The last holder may have read that far."""
    active: bool = True
    """False once Kafka has taken the partition away: no more reading, saving or fitting."""
    pooled: int = 0
    """The last snapshot under whose pool it was rescored."""
    sampled_at: float = field(default_factory=time.monotonic)

    @property
    def ticket(self) -> int:
        """Confirmed by Kafka when the shard was taken over."""
        return self.store.ticket

    @property
    def engine(self) -> Engine:
        return self.shard.engine

    @property
    def is_caught_up(self) -> bool:
        offsets = self.shard.offsets
        return all(offsets.get(partition, 0) >= end for partition, end in self.backlog.items())
