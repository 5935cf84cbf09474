"""Where reading starts in a partition, and what to say when the saved offset is gone."""

import logging
from collections.abc import Sequence
from datetime import datetime

from streamseg.errors import StreamsegError
from streamseg.service.context import Context
from streamseg.service.shard import Shard
from streamseg_connectors.kafka.admin import Offsets, Partition, Topic

log = logging.getLogger(__name__)


def place(shard: Shard, topic: Topic, partitions: Sequence[Partition], context: Context) -> None:
    """Give the shard an offset that exists in each of these partitions of the topic."""
    before = dict(shard.offsets)
    if topic.name not in shard.topic_ids:
        start = _chosen_start(topic, context)
    else:
        # Everything in a partition that was added later is news.
        start = topic.first
        if gaps := _gaps(shard, topic, partitions):
            _accept(gaps, context)
            for partition in gaps:
                del shard.offsets[partition]
    shard.topic_ids[topic.name] = topic.id
    for partition in partitions:
        shard.offsets.setdefault(partition, start[partition])
    if shard.offsets != before:
        # Or else a crash would look for "the end" again, and miss what came in between.
        shard.checkpoint_soon()


def is_recreated(shard: Shard, topic: Topic) -> bool:
    saved = shard.topic_ids.get(topic.name)
    return bool(saved and topic.id and saved != topic.id)


def _chosen_start(topic: Topic, context: Context) -> Offsets:
    start = context.options.start_from
    if isinstance(start, datetime):
        return context.admin.offsets_at(topic, int(start.timestamp() * 1000))
    return topic.end if start == "end" else topic.first


def _gaps(shard: Shard, topic: Topic, partitions: Sequence[Partition]) -> dict[Partition, str]:
    saved = {part: at for part, at in shard.offsets.items() if part.topic == topic.name}
    if is_recreated(shard, topic) or saved.keys() - topic.end.keys():
        return {
            part: f"{part} was read up to offset {offset}, but the topic has been recreated since"
            for part, offset in saved.items()
        }
    gaps = {}
    for part in saved.keys() & partitions:
        offset, first, end = saved[part], topic.first[part], topic.end[part]
        if offset < first:
            gaps[part] = (
                f"{part} was read up to offset {offset}, but now begins at {first}: "
                f"{first - offset:,} offsets were deleted unread"
            )
        elif offset > end:
            gaps[part] = (
                f"{part} was read up to offset {offset}, but now ends at {end}: "
                "it was truncated or recreated"
            )
    return gaps


def _accept(gaps: dict[Partition, str], context: Context) -> None:
    told = [gaps[partition] for partition in sorted(gaps)]
    if not context.options.accept_gap:
        more = f" (and so for {len(told) - 5} more partitions)" if len(told) > 5 else ""
        raise StreamsegError(
            f"{'; '.join(told[:5])}{more}. Add --accept-gap to go on from the first message "
            "that is there, or start a new state"
        )
    for gap in told:
        log.warning("%s. Going on from its first message (--accept-gap).", gap)
