"""Keeps the fetcher on the partitions for which the host has shards, at those shards' offsets."""

import logging
import time
from collections import defaultdict
from collections.abc import Mapping
from functools import partial

from streamseg.service.consumer.fetcher import Cursor, Fetcher
from streamseg.service.consumer.host import Host
from streamseg.service.consumer.offsets import is_recreated, place
from streamseg.service.context import Context
from streamseg.service.shard import Shard
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic
from streamseg_connectors.kafka.connection import UnavailableError

log = logging.getLogger(__name__)

_RETRY_AFTER = 0.5


class Assignment:
    def __init__(self, fetcher: Fetcher, host: Host, context: Context) -> None:
        self.waiting: str | None = "waiting for Kafka"
        """Why some partition that the host wants is not being read yet."""
        self._fetcher, self._host, self._context = fetcher, host, context
        self._at_start: dict[str, Topic] = {}
        self._retry_at = 0.0

    def follow(self, topics: Mapping[str, Topic]) -> None:
        """Catch up with the host and the topics."""
        wanted = {
            partition: shard
            for topic in topics.values()
            for partition in self._noted(topic).end
            if (shard := self._host.shard_for(partition))
        }
        plan = self._fetcher.plan
        # A parcel may span a shard's partitions, so they all start again if one must.
        broken = {
            cursor.shard
            for partition, cursor in plan.items()
            if wanted.get(partition) is not cursor.shard
            or cursor.out_of_range
            or is_recreated(cursor.shard, topics[partition.topic])
        }
        if broken:
            plan = self._fetcher.plan = {p: c for p, c in plan.items() if c.shard not in broken}
        if topics and len(wanted) == len(plan):
            self.waiting = None
        elif topics and time.monotonic() >= self._retry_at:
            self._add({part: shard for part, shard in wanted.items() if part not in plan})

    def shards(self) -> set[Shard]:
        """Those being read for. Any thread may ask."""
        return {cursor.shard for cursor in self._fetcher.plan.values()}

    def offsets(self) -> Offsets:
        return {part: cursor.shard.offsets[part] for part, cursor in self._fetcher.plan.items()}

    def ends(self) -> Offsets:
        """Where ``--until-end`` stops: each partition's end when its topic was first seen."""
        return {part: end for topic in self._at_start.values() for part, end in topic.end.items()}

    def is_at_end(self) -> bool:
        ends = self.ends()
        return not self.waiting and all(at >= ends.get(p, 0) for p, at in self.offsets().items())

    def _noted(self, topic: Topic) -> Topic:
        if self._at_start.setdefault(topic.name, topic).id != topic.id:
            self._at_start[topic.name] = topic
        return topic

    def _add(self, missing: dict[Partition, Shard]) -> None:
        try:
            self._prepare(missing)
        except UnavailableError as error:
            self.waiting, self._retry_at = str(error), time.monotonic() + _RETRY_AFTER
            return
        ends = self.ends() if self._context.options.until_end else None
        cursors = {
            part: Cursor(part, shard, shard.offsets[part], ends.get(part, 0) if ends else None)
            for part, shard in sorted(missing.items())
        }
        self._fetcher.plan, self.waiting = {**self._fetcher.plan, **cursors}, None
        named = [f"{part} from offset {cursor.start}" for part, cursor in cursors.items()]
        more = f" and {len(named) - 8} more" if len(named) > 8 else ""
        log.info("Reading %s%s.", ", ".join(named[:8]), more)

    def _prepare(self, missing: dict[Partition, Shard]) -> None:
        """Give the shards offsets that exist, and put their part of the output topic right."""
        groups: defaultdict[tuple[Shard, str], list[Partition]] = defaultdict(list)
        for partition, shard in missing.items():
            groups[shard, partition.topic].append(partition)
        # A stale end would look like a truncated topic.
        names = {name for _, name in groups}
        fresh = {name: self._noted(self._context.admin.describe(name)) for name in names}
        for (shard, name), partitions in groups.items():
            if not fresh[name].end.keys() >= set(partitions):
                raise UnavailableError(f"the partitions of topic {name} are changing")
            place(shard, fresh[name], partitions, self._context)
            if not shard.output.in_sync:
                owns = partial(self._host.owns, shard)
                self._context.wait(self._context.outbox.resync(shard.output, owns))
