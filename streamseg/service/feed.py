"""Keeps the reader on the partitions for which the host has shards, at those shards' offsets."""

import logging
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping
from functools import partial

from streamseg.service.context import Context
from streamseg.service.host import Host
from streamseg.service.placement import is_recreated, place
from streamseg.service.shard import Shard
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic
from streamseg_connectors.kafka.connection import UnavailableError
from streamseg_connectors.kafka.reader import Reader, Run, offset_of

log = logging.getLogger(__name__)

_RETRY_AFTER = 0.5


class Feed:
    def __init__(self, reader: Reader, host: Host, context: Context) -> None:
        self.shards: dict[Partition, Shard] = {}
        """The partitions being read. Replaced, never changed, so any thread may look."""
        self.waiting: str | None = "waiting for Kafka"
        """Why some partition that the host wants is not being read yet."""
        self._reader, self._host, self._context = reader, host, context
        self._at_start: dict[str, Topic] = {}
        self._retry_at = 0.0

    def follow(self, topics: Mapping[str, Topic]) -> set[Partition]:
        """Catch up with the host. Returns the partitions whose polled messages no longer count."""
        wanted = {
            partition: shard
            for topic in topics.values()
            for partition in self._noted(topic).end
            if (shard := self._host.shard_for(partition))
        }
        dropped = {
            partition
            for partition, shard in self.shards.items()
            if wanted.get(partition) is not shard
            or partition in self._reader.out_of_range
            or is_recreated(shard, topics[partition.topic])
        }
        if dropped:
            self._reader.remove(dropped)
            self.shards = {p: shard for p, shard in self.shards.items() if p not in dropped}
        if topics and len(wanted) == len(self.shards):
            self.waiting = None
        elif topics and time.monotonic() >= self._retry_at:
            self._add({p: shard for p, shard in wanted.items() if p not in self.shards})
        return dropped

    def poll(self) -> dict[Partition, Run]:
        runs = self._reader.poll()
        if self._context.options.until_end:
            for partition, run in runs.items():
                end = self._at_start[partition.topic].end.get(partition, 0)
                del run.messages[bisect_left(run.messages, end, key=offset_of) :]
                run.next_offset = min(run.next_offset, end)
        return runs

    def ends(self) -> Offsets:
        """Where ``--until-end`` stops: each partition's end when its topic was first seen."""
        return {part: end for topic in self._at_start.values() for part, end in topic.end.items()}

    def is_at_end(self) -> bool:
        ends = self.ends()
        return not self.waiting and all(
            shard.offsets[partition] >= ends.get(partition, 0)
            for partition, shard in self.shards.items()
        )

    def _noted(self, topic: Topic) -> Topic:
        if self._at_start.setdefault(topic.name, topic).id != topic.id:
            self._at_start[topic.name] = topic
        return topic

    def _add(self, missing: dict[Partition, Shard]) -> None:
        groups: defaultdict[tuple[Shard, str], list[Partition]] = defaultdict(list)
        for partition, shard in missing.items():
            groups[shard, partition.topic].append(partition)
        try:
            # A stale end would look like a truncated topic.
            fresh = {name: self._context.admin.describe(name) for name in {t for _, t in groups}}
            for (shard, name), partitions in groups.items():
                if not fresh[name].end.keys() >= set(partitions):
                    raise UnavailableError(f"the partitions of topic {name} are changing")
                place(shard, fresh[name], partitions, self._context)
                self._resync(shard)
        except UnavailableError as error:
            self.waiting, self._retry_at = str(error), time.monotonic() + _RETRY_AFTER
            return
        offsets = {partition: shard.offsets[partition] for partition, shard in missing.items()}
        self._reader.add(offsets)
        self.shards, self.waiting = self.shards | missing, None
        log.info("Reading %s.", _listed(offsets))

    def _resync(self, shard: Shard) -> None:
        if shard.output.in_sync:
            return
        done = self._context.outbox.resync(shard.output, partial(self._host.owns, shard))
        self._context.wait(done)


def _listed(offsets: Offsets) -> str:
    named = [f"{partition} from offset {offsets[partition]}" for partition in sorted(offsets)]
    return ", ".join(named[:8]) + (f" and {len(named) - 8} more" if len(named) > 8 else "")
