"""The output topic: each user's segment, and its repair after a crash.

A crash leaves messages that the restored state has not yet sent, and may never send again. So a
checkpoint records where the topic ended, and a restart corrects whatever stands after that.
"""

import logging
import time
from collections.abc import Callable, Iterator
from typing import TypedDict

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.columnar.arrays import Bools
from streamseg.engine.engine import Engine
from streamseg.engine.records import Moves
from streamseg.service.metrics import Metrics
from streamseg_connectors.kafka.admin import Admin, Topic
from streamseg_connectors.kafka.connection import Connection, UnavailableError
from streamseg_connectors.kafka.reader import Reader
from streamseg_connectors.kafka.writer import Record, Writer

log = logging.getLogger(__name__)

_CHUNK = 2000
_SILENCE = 10.0


class Mark(TypedDict):
    """Up to these offsets, the topic agrees with the checkpoint that holds this."""

    topic: str
    id: str | None
    offsets: list[int]


class OutputTopic:
    def __init__(self, name: str, connection: Connection, admin: Admin, metrics: Metrics) -> None:
        self.name = name
        self._connection, self._admin, self._metrics = connection, admin, metrics
        self._writer = Writer(connection, name)
        self._mark: Mark | None = None  # the topic's end, while nothing more has been sent

    def publish(self, moves: Moves) -> None:
        for start in range(0, len(moves.old), _CHUNK):
            rows = slice(start, start + _CHUNK)
            columns = (
                moves.user[rows].to_pylist(),
                moves.old[rows].tolist(),
                moves.new[rows].tolist(),
            )
            changes = zip(*columns, strict=True)
            self._send([_record(*change, moves.model, moves.cause) for change in changes])

    def flush(self) -> Mark | None:
        """Wait for delivery. Returns the topic's end, or None if Kafka would not tell."""
        self._writer.flush()
        if self._mark is None:
            try:
                topic = self._admin.describe(self.name)
            except UnavailableError:
                return None
            self._mark = Mark(topic=self.name, id=topic.id, offsets=list(topic.end.values()))
        return self._mark

    def resync(self, engine: Engine, mark: Mark | None, owns: Callable[[pa.Array], Bools]) -> None:
        """Make each user's last message agree with the engine, which must be at rest."""
        self._writer.flush()
        topic = self._admin.describe(self.name)
        if mark and not _fits(mark, topic):
            mark = None
        published = dict(self._read(topic, mark["offsets"] if mark else []))
        table = engine.users_table()
        if mark:  # users without a later message are known to be right
            table = table.filter(pc.is_in(table["user"], _strings(list(published))))
        held = dict(zip(table["user"].to_pylist(), table["segment"].to_pylist(), strict=True))
        if strangers := list(published.keys() - held.keys()):
            ours = zip(strangers, owns(_strings(strangers)), strict=True)
            held |= {user: None for user, owned in ours if owned}
        corrections = [
            _record(user, published.get(user, -1), now, engine.version, "resync")
            for user, segment in held.items()
            if (now := -1 if segment is None else segment) != published.get(user, -1)
        ]
        if corrections:
            log.info("Bringing %s users in %s up to date.", f"{len(corrections):,}", self.name)
            self._send(corrections)

    def _send(self, records: list[Record]) -> None:
        self._mark = None
        self._writer.send(records)
        self._metrics.published.inc(len(records))

    def _read(self, topic: Topic, starts: list[int]) -> Iterator[tuple[str, int]]:
        """(user, segment) of each message from ``starts`` to the topic's end."""
        offsets = {
            part: max(first, starts[part.number] if part.number < len(starts) else 0)
            for part, first in topic.first.items()
        }
        unread = {part: offset for part, offset in offsets.items() if offset < topic.end[part]}
        if not unread:
            return
        with Reader(self._connection, "streamseg") as reader:
            reader.add(unread)
            heard = time.monotonic()
            while unread:
                if reader.out_of_range or time.monotonic() - heard > _SILENCE:
                    raise UnavailableError(f"topic {self.name} could not be read to its end")
                for part, run in reader.poll().items():
                    heard = time.monotonic()
                    if run.next_offset >= topic.end[part]:
                        unread.pop(part, None)
                    for message in run.messages:
                        if key := message.key():
                            yield key.decode(errors="replace"), _segment_in(message.value())


def _fits(mark: Mark, topic: Topic) -> bool:
    ends = list(topic.end.values())
    same = (mark["topic"], mark["id"], len(mark["offsets"])) == (topic.name, topic.id, len(ends))
    return same and all(offset <= end for offset, end in zip(mark["offsets"], ends, strict=True))


def _record(user: str, old: int, new: int, model: int, cause: str) -> Record:
    if new < 0:
        return user, None
    previous = None if old < 0 else old
    change = {"user": user, "segment": new, "previous": previous, "model": model, "cause": cause}
    return user, orjson.dumps(change)


def _segment_in(value: bytes | None) -> int:
    """-1 for a tombstone, and -2, which no segment equals, for what streamseg did not write."""
    try:
        return -1 if value is None else int(orjson.loads(value)["segment"])
    except (ValueError, LookupError, TypeError):
        return -2


def _strings(names: list[str]) -> pa.Array:
    return pa.array(names, pa.string())
