"""Keeps the fetcher on the partitions for which the host has shards, at offsets that exist.

Each partition starts as soon as its own leader answers. Kafka is asked on another thread, so one
that is offline holds up no other.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import Future
from datetime import datetime
from functools import partial

from streamseg.errors import StreamsegError
from streamseg.service.background import Background
from streamseg.service.consumer.fetcher import Fetcher
from streamseg.service.context import Context
from streamseg.service.shard import Host, Shard
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic
from streamseg_connectors.kafka.connection import UnavailableError
from streamseg_connectors.kafka.reader import Cursor, Phase, Position

log = logging.getLogger(__name__)

_RETRY_AFTER = 0.5
"""Seconds until Kafka is asked again: about as long as its brokers take to agree on a change."""
_NAMED = 5
"""Partitions that a message names."""

_Answer = tuple[dict[str, Topic], Offsets]
"""Topics, and the offsets of the partitions that start at a time."""
_Gap = tuple[str, int | None]
"""What became of a saved offset, and where to go on; None is the first message."""


class Assignment:
    def __init__(self, fetcher: Fetcher, host: Host, context: Context) -> None:
        self.waiting: str | None = "waiting for Kafka"
        """Why some partition that the host wants is not being read yet."""
        self.ends: dict[Partition, int] = {}
        """Where ``--until-end`` stops: each partition's end when it was first seen."""
        self._fetcher, self._host, self._context = fetcher, host, context
        self._at_start: dict[str, Topic] = {}
        self._seen: Mapping[str, Topic] = {}
        self._thread = Background("offsets")
        self._asking: tuple[dict[Partition, Shard], Future[_Answer]] | None = None
        self._ask_at = 0.0
        self._truncated: dict[Partition, int] = {}
        self._suspected: set[Partition] = set()

    def follow(self, topics: Mapping[str, Topic]) -> None:
        """Catch up with the host and the topics."""
        if topics is not self._seen:
            self._note(topics)
            self._seen = topics
        wanted = {
            partition: shard
            for topic in topics.values()
            for partition in topic.partitions
            if (shard := self._host.shard_for(partition))
        }
        self._stop_broken(wanted, topics)
        if self._asking and self._asking[1].done():
            (asked, answer), self._asking = self._asking, None
            self._start({p: shard for p, shard in asked.items() if wanted.get(p) is shard}, answer)
        if topics and len(wanted) == len(self._fetcher.plan):
            self.waiting = None
        elif topics and not self._asking and time.monotonic() >= self._ask_at:
            read = {cursor.partition for cursor in self._fetcher.plan}
            missing = {part: shard for part, shard in wanted.items() if part not in read}
            self.waiting = self.waiting or f"waiting for the offsets of {listing(list(missing))}"
            times = {p: s.start_times[p] for p, s in missing.items() if p in s.start_times}
            names = {partition.topic for partition in missing}
            self._asking = missing, self._thread.submit(partial(self._ask, names, times))

    def shards(self) -> set[Shard]:
        """Those being read for. Any thread may ask."""
        return set(self._fetcher.plan.values())

    def offsets(self) -> Offsets:
        return {c.partition: shard.offsets[c.partition] for c, shard in self._fetcher.plan.items()}

    def is_at_end(self) -> bool:
        return (
            not self.waiting
            and all(p in self.ends for topic in self._at_start.values() for p in topic.partitions)
            and all(cursor.phase is Phase.READING for cursor in self._fetcher.plan)
            and all(at >= self.ends.get(part, 0) for part, at in self.offsets().items())
        )

    def _note(self, topics: Mapping[str, Topic]) -> None:
        for name, topic in topics.items():
            if self._at_start.setdefault(name, topic).id != topic.id:
                self._at_start[name] = topic
                self.ends = {part: end for part, end in self.ends.items() if part.topic != name}
            for partition in topic.end.keys() & self._at_start[name].partitions:
                self.ends.setdefault(partition, topic.end[partition])

    def _stop_broken(self, wanted: dict[Partition, Shard], topics: Mapping[str, Topic]) -> None:
        """A batch may span a shard's partitions, so they all start again if one must."""
        plan, broken = self._fetcher.plan, set()
        for cursor, shard in plan.items():
            partition = cursor.partition
            if (
                wanted.get(partition) is not shard
                or cursor.phase is Phase.LOST
                or _is_recreated(shard, topics[partition.topic])
            ):
                broken.add(shard)
                if cursor.truncated_at is not None and wanted.get(partition) is shard:
                    self._truncated[partition] = cursor.truncated_at
        if broken:
            self._fetcher.plan = {c: shard for c, shard in plan.items() if shard not in broken}
            self.waiting = "some partitions are starting again"

    def _ask(self, names: set[str], times: Mapping[Partition, int]) -> _Answer:
        """Afresh, since an end from before a shard was restored would look like a truncation."""
        admin = self._context.admin
        topics = {name: admin.describe(name) for name in names}
        return topics, {
            partition: offset
            for topic in topics.values()
            for partition, offset in admin.offsets_at(topic, times).items()
        }

    def _start(self, missing: dict[Partition, Shard], answer: Future[_Answer]) -> None:
        try:
            topics, timed = answer.result()
        except UnavailableError as error:
            self.waiting, self._ask_at = str(error), time.monotonic() + _RETRY_AFTER
            return
        self._note(topics)
        groups: defaultdict[tuple[Shard, str], list[Partition]] = defaultdict(list)
        for partition, shard in sorted(missing.items()):
            groups[shard, partition.topic].append(partition)
        cursors = {
            self._cursor(partition, shard): shard
            for (shard, name), partitions in groups.items()
            for partition in self._place(shard, topics[name], partitions, timed)
        }
        if cursors:
            self._fetcher.plan = {**self._fetcher.plan, **cursors}
            starts = [f"{c.partition} from offset {c.position.offset}" for c in cursors]
            log.info("Reading %s.", listing(starts))
        if left := missing.keys() - {cursor.partition for cursor in cursors}:
            self.waiting = f"waiting for the offsets of {listing(sorted(left))}"
            self._ask_at = time.monotonic() + _RETRY_AFTER

    def _cursor(self, partition: Partition, shard: Shard) -> Cursor:
        stop = self.ends.get(partition, 0) if self._context.options.until_end else None
        return Cursor(
            partition, Position(shard.offsets[partition], shard.epochs.get(partition)), stop
        )

    def _place(
        self, shard: Shard, topic: Topic, partitions: list[Partition], timed: Offsets
    ) -> list[Partition]:
        """Give the shard offsets that exist. Returns the partitions that now have one."""
        before = dict(shard.offsets), dict(shard.start_times)
        online = [partition for partition in partitions if partition in topic.end]
        if topic.name not in shard.topic_ids:
            self._choose_starts(shard, topic, partitions)
        elif gaps := self._gaps(shard, topic, online):
            # A broker that has just lost its leadership answers as it was, so ask twice.
            if not gaps.keys() <= self._suspected:
                self._suspected |= gaps.keys()
                return []
            self._accept(shard, gaps)
            self._suspected -= gaps.keys()
        self._suspected.difference_update(online)
        shard.topic_ids[topic.name] = topic.id
        for partition in online:
            self._truncated.pop(partition, None)
            if partition not in shard.start_times:
                # Everything in a partition that was added later is news.
                shard.offsets.setdefault(partition, topic.first[partition])
            elif partition in timed:
                shard.offsets[partition] = timed[partition]
                del shard.start_times[partition]
        if (shard.offsets, shard.start_times) != before:
            # Or else a crash would look for "the end" again, and miss what came in between.
            shard.checkpoint_soon()
        return [partition for partition in online if partition in shard.offsets]

    def _choose_starts(self, shard: Shard, topic: Topic, partitions: list[Partition]) -> None:
        """For a partition that is offline, ``--start-from end`` means from this moment."""
        start = self._context.options.start_from
        for partition in partitions:
            if isinstance(start, datetime):
                shard.start_times[partition] = int(start.timestamp() * 1000)
            elif start == "end" and partition in topic.end:
                shard.offsets[partition] = topic.end[partition]
            elif start == "end":
                shard.start_times[partition] = int(time.time() * 1000)

    def _gaps(self, shard: Shard, topic: Topic, online: list[Partition]) -> dict[Partition, _Gap]:
        saved = {part: at for part, at in shard.offsets.items() if part.topic == topic.name}
        if _is_recreated(shard, topic) or saved.keys() - topic.partitions:
            return dict.fromkeys(saved, ("the topic has been recreated since", None))
        gaps: dict[Partition, _Gap] = {}
        for part in saved.keys() & online:
            offset, first, end = saved[part], topic.first[part], topic.end[part]
            cut = self._truncated.get(part, offset)
            if offset < first:
                gaps[part] = (
                    f"now begins at {first}: {first - offset:,} offsets were deleted unread",
                    None,
                )
            elif cut < offset:
                place = f" at {cut}" if cut >= 0 else ""
                told = f"its log was truncated{place}, as by an unclean leader election"
                gaps[part] = told, max(cut, first) if cut >= 0 else min(offset, end)
            # With an epoch, the reader will find out just where the log was cut.
            elif offset > end and not (topic.id and part in shard.epochs):
                gaps[part] = (
                    f"now ends at {end}: it was truncated or recreated",
                    end if topic.id else None,
                )
        return gaps

    def _accept(self, shard: Shard, gaps: dict[Partition, _Gap]) -> None:
        told = {
            part: f"{part} was read up to offset {shard.offsets[part]}, but {gaps[part][0]}"
            for part in sorted(gaps)
        }
        if not self._context.options.accept_gap:
            raise StreamsegError(
                f"{listing(list(told.values()), '; ')}. Add --accept-gap to go on with the "
                "messages that are there, or start a new state"
            )
        for partition, (_, start) in gaps.items():
            place = "its first message" if start is None else f"offset {start}"
            log.warning("%s. Going on from %s (--accept-gap).", told[partition], place)
            shard.epochs.pop(partition, None)
            del shard.offsets[partition]
            if start is not None:
                shard.offsets[partition] = start


def listing(things: list[Partition] | list[str], separator: str = ", ") -> str:
    """The first few, for a message."""
    more = f" and {len(things) - _NAMED:,} more" if len(things) > _NAMED else ""
    return separator.join(map(str, things[:_NAMED])) + more


def _is_recreated(shard: Shard, topic: Topic) -> bool:
    saved = shard.topic_ids.get(topic.name)
    return bool(saved and topic.id and saved != topic.id)
