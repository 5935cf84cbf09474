"""The output topic: each user's segment, and its repair.

A crash leaves messages that the restored state has not yet sent, and may never send again. So a
checkpoint holds a mark, the topic's end at some moment before it, and a restart corrects whatever
stands after that mark. If the topic has lost messages, no mark holds, and all of it is compared.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypedDict

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.columnar.arrays import Bools
from streamseg.engine.records import Moves
from streamseg.service.metrics import Metrics
from streamseg_connectors.buffers import strings
from streamseg_connectors.kafka.admin import Admin, Topic
from streamseg_connectors.kafka.connection import Connection, MissingTopicError, UnavailableError
from streamseg_connectors.kafka.reader import Cursor, Phase, Position, Reader
from streamseg_connectors.kafka.writer import Record, Writer

log = logging.getLogger(__name__)

Owns = Callable[[pa.StringArray], Bools]
"""Which of the topic's users an engine answers for."""

_CHUNK = 2000
"""Moves that become Python objects at once, which holds the GIL for under a millisecond."""
_SILENCE = 10.0
"""Seconds without a message after which a resync is given up, to be tried again."""
_STALE_MARK = 10_000
"""Messages after the mark. A restart reads fewer than these too quickly to matter."""
_NO_SEGMENT, _FOREIGN = -1, -2
"""What a tombstone says, and a message that streamseg did not write."""


class Mark(TypedDict):
    """Up to these offsets, the topic agrees with the checkpoint that holds this."""

    topic: str
    id: str | None
    offsets: list[int]


class OutputTopic:
    """A sink of moves. Any thread may call ``refresh``."""

    def __init__(
        self,
        name: str,
        connection: Connection,
        admin: Admin,
        metrics: Metrics,
        cancelled: threading.Event,
    ) -> None:
        self.name = name
        self.losses = 0
        """Rises whenever the topic may have lost messages, or some were not sent."""
        self.is_online = False
        """Whether every partition answered when last asked."""
        self._connection, self._admin, self._metrics = connection, admin, metrics
        self._cancelled = cancelled
        self._writer = Writer(connection, name, cancelled=cancelled)
        self._refreshing = threading.Lock()
        self._mark: Mark | None = None
        self._sent_since_mark = 0
        self._is_gone = False

    def send(self, moves: Moves) -> None:
        for start in range(0, len(moves.old), _CHUNK):
            rows = slice(start, start + _CHUNK)
            users, old, new = moves.user[rows].to_pylist(), moves.old[rows], moves.new[rows]
            changes = zip(users, old.tolist(), new.tolist(), strict=True)
            self._send([_record(*change, moves.model, moves.cause) for change in changes])

    def flush(self) -> None:
        with self._counting_losses():
            self._writer.flush()

    def mark(self) -> Mark | None:
        """A recent end of the topic. An earlier one only makes a restart read more."""
        if self._sent_since_mark > _STALE_MARK and self.is_online and not self._cancelled.is_set():
            with suppress(UnavailableError):
                self.refresh()
        return self._mark

    def refresh(self) -> Topic:
        """Ask where the topic ends, and notice if it was recreated or truncated."""
        with self._refreshing:
            try:
                topic = self._admin.describe(self.name)
            except UnavailableError as error:
                self.is_online = False
                self._is_gone |= isinstance(error, MissingTopicError)
                raise
            if self._mark and not _holds(self._mark, topic):
                log.warning("Topic %s was recreated or changed, and is checked in full.", self.name)
                self.losses += 1  # first, so that whoever sees the new mark sees this too
                self._mark = None
            if not topic.offline:
                self._mark = Mark(topic=self.name, id=topic.id, offsets=list(topic.end.values()))
                self._sent_since_mark = 0
            self.is_online, self._is_gone = not topic.offline, False
            return topic

    def resync(self, users: pa.Table, model: int, mark: Mark | None, owns: Owns) -> None:
        """Make each user's last message agree with a table of users and segments."""
        self.flush()
        if self._cancelled.is_set() or (topic := self.refresh()).offline:
            raise UnavailableError(f"topic {self.name} cannot be read in full")
        starts = mark["offsets"] if mark and _holds(mark, topic) else None
        published = dict(self._read(topic, starts))
        if starts:  # users without a later message are known to be right
            users = users.filter(pc.is_in(users["user"], strings(list(published))))
        held = dict(zip(users["user"].to_pylist(), users["segment"].to_pylist(), strict=True))
        if strangers := list(published.keys() - held.keys()):
            ours = zip(strangers, owns(strings(strangers)), strict=True)
            held |= {user: None for user, owned in ours if owned}
        corrections = []
        for user, segment in held.items():
            old, new = published.get(user, _NO_SEGMENT), _NO_SEGMENT if segment is None else segment
            if old != new:
                corrections.append(_record(user, old, new, model, "resync"))
        if corrections:
            log.info("Bringing %s users in %s up to date.", f"{len(corrections):,}", self.name)
            self._send(corrections)

    def _send(self, records: list[Record]) -> None:
        if self._is_gone or self._cancelled.is_set():
            self.losses += 1
            return
        with self._counting_losses():
            self._writer.send(records)
            self._sent_since_mark += len(records)
            self._metrics.published.inc(len(records))

    @contextmanager
    def _counting_losses(self) -> Iterator[None]:
        """The topic was deleted, or the service is stopping: a resync will make up for it."""
        try:
            yield
        except UnavailableError as error:
            log.warning("%s. The whole topic will be checked when it is next reached.", error)
            self.losses += 1
            self._writer.discard()
            self._writer = Writer(self._connection, self.name, cancelled=self._cancelled)

    def _read(self, topic: Topic, starts: list[int] | None) -> Iterator[tuple[str, int]]:
        """(user, segment) of each message from ``starts`` to the topic's end."""
        cursors = [
            Cursor(
                part, Position(max(first, starts[part.number] if starts else 0)), topic.end[part]
            )
            for part, first in topic.first.items()
        ]
        if not (unread := {c for c in cursors if c.position.offset < topic.end[c.partition]}):
            return
        with Reader(self._connection, "streamseg") as reader:
            reader.follow(unread)
            heard = time.monotonic()
            while unread:
                is_lost = any(cursor.phase is Phase.LOST for cursor in unread)
                if is_lost or time.monotonic() - heard > _SILENCE or self._cancelled.is_set():
                    raise UnavailableError(f"topic {self.name} could not be read to its end")
                for cursor, messages in reader.poll().items():
                    heard = time.monotonic()
                    if cursor.position.offset == cursor.stop:
                        unread.discard(cursor)
                    for message in messages:
                        if key := message.key():
                            yield key.decode(errors="replace"), _segment_in(message.value())


def _holds(mark: Mark, topic: Topic) -> bool:
    """Whether the topic still has all that it had at the mark, as far as can be seen."""
    marked = mark["offsets"]
    is_same = (mark["topic"], mark["id"], len(marked)) == (
        topic.name,
        topic.id,
        len(topic.partitions),
    )
    return is_same and all(marked[part.number] <= end for part, end in topic.end.items())


def _record(user: str, old: int, new: int, model: int, cause: str) -> Record:
    if new < 0:
        return user, None
    previous = None if old < 0 else old
    change = {"user": user, "segment": new, "previous": previous, "model": model, "cause": cause}
    return user, orjson.dumps(change)


def _segment_in(value: bytes | None) -> int:
    try:
        return _NO_SEGMENT if value is None else int(orjson.loads(value)["segment"])
    except (ValueError, LookupError, TypeError):
        return _FOREIGN
