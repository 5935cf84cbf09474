"""Where messages go that cannot be counted: a topic, or JSON Lines in the state folder."""

import base64
import logging
import os
import secrets
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import cast

import orjson
from confluent_kafka import Message

from streamseg.service.options import RunOptions
from streamseg.service.sinks import Sink
from streamseg.storage.folder import Folder
from streamseg_connectors.kafka.connection import Connection, UnavailableError
from streamseg_connectors.kafka.writer import Headers, Writer

log = logging.getLogger(__name__)

FILE = "dead-letters.jsonl"
MAX_BYTES = 256 << 10
"""The key, the value and the headers are each cut here, so that a dead letter fits in a topic."""
MAX_UNWRITTEN_BYTES = 32 << 20
_OVERHEAD = 200
"""About the bytes that a header or a message takes beside its content."""
_LONGEST_LINE = 19 * MAX_BYTES  # JSON spells a control character in six
_PREFIX = "streamseg."


@dataclass(frozen=True)
class DeadLetter:
    message: Message
    cause: str
    reason: str

    def facts(self) -> dict[str, object]:
        message = self.message
        return {
            "topic": message.topic(),
            "partition": message.partition(),
            "offset": message.offset(),
            "cause": self.cause,
            "reason": self.reason[:1000].encode(errors="replace").decode(),
            "bytes": len(message),
        }

    def parts(self) -> tuple[bytes | None, bytes | None]:
        key, value = self.message.key(), self.message.value()
        return key and key[:MAX_BYTES], value and value[:MAX_BYTES]

    def headers(self) -> Headers:
        """The message's own, in order. One that was a dead letter before loses the old facts."""
        try:
            headers = cast(Headers, self.message.headers() or [])
        except (UnicodeDecodeError, SystemError):  # the client cannot read a name that is not UTF-8
            return []
        kept: Headers = []
        room = MAX_BYTES
        for name, value in headers:
            size = len(name) + len(value or b"") + _OVERHEAD
            if size <= room and not name.startswith(_PREFIX):
                kept.append((name, value))
                room -= size
        return kept


DeadLetters = Sink[Sequence[DeadLetter]]


def open_dead_letters(
    options: RunOptions, connection: Connection, cancelled: threading.Event, *, shared: bool
) -> DeadLetters:
    state = Folder(options.state)
    in_state = _ToParts(state.child("dead-letters")) if shared else _ToFile(Path(state.path, FILE))
    if topic := options.dead_letter_topic:
        return _ToTopic(Writer(connection, topic, cancelled=cancelled), in_state)
    return in_state


class _ToTopic:
    """Messages as they came, so that they can be sent again, with the facts as further headers.

    If the topic is deleted, or a stop cannot wait for Kafka, they go to ``fallback`` from then on.
    """

    def __init__(self, writer: Writer, fallback: DeadLetters) -> None:
        self._writer: Writer | None = writer
        self._fallback = fallback
        self._unconfirmed: list[DeadLetter] = []
        self._unconfirmed_bytes = 0

    def send(self, letters: Sequence[DeadLetter]) -> None:
        if self._writer is None:
            self._fallback.send(letters)
            return
        self._unconfirmed += letters
        self._unconfirmed_bytes += sum(len(letter.message) + _OVERHEAD for letter in letters)
        try:
            for letter in letters:
                facts: Headers = [(_PREFIX + k, str(fact)) for k, fact in letter.facts().items()]
                self._writer.send_or_shrink(letter.parts(), letter.headers() + facts, facts)
        except UnavailableError as error:
            self._fall_back(self._writer, error)
        if self._unconfirmed_bytes > MAX_UNWRITTEN_BYTES:
            self.flush()

    def flush(self) -> None:
        if self._writer:
            try:
                self._writer.flush()
            except UnavailableError as error:
                self._fall_back(self._writer, error)
        self._unconfirmed, self._unconfirmed_bytes = [], 0
        self._fallback.flush()

    def _fall_back(self, writer: Writer, error: UnavailableError) -> None:
        log.warning("%s. Until the next start, dead letters go to the state's folder.", error)
        writer.discard()
        self._writer = None
        self._fallback.send(self._unconfirmed)


class _ToFile:
    """Lines that a full disk refuses wait in memory, and fail every flush until it takes them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unwritten = bytearray()
        self._started = self._unsynced = False

    def send(self, letters: Sequence[DeadLetter]) -> None:
        self._unwritten += b"".join(map(_line, letters))
        try:
            self._append(sync=False)
        except OSError:
            if len(self._unwritten) > MAX_UNWRITTEN_BYTES:
                raise

    def flush(self) -> None:
        if self._unwritten or self._unsynced:
            self._append(sync=True)

    def _append(self, *, sync: bool) -> None:
        # Opened each time, so that the file can be rotated or removed.
        with self._path.open("a+b", buffering=0) as file:
            if not self._started:
                _drop_torn_line(file)
            self._started = self._unsynced = True
            while self._unwritten:
                del self._unwritten[: file.write(self._unwritten)]
            if sync:
                os.fsync(file.fileno())
                self._unsynced = False


class _ToParts:
    """For a folder that several workers share: object stores and NFS cannot append safely."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._unwritten = bytearray()

    def send(self, letters: Sequence[DeadLetter]) -> None:
        self._unwritten += b"".join(map(_line, letters))
        if len(self._unwritten) > MAX_UNWRITTEN_BYTES:
            self.flush()

    def flush(self) -> None:
        if self._unwritten:
            moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
            with self._folder.writing(f"{moment}-{secrets.token_hex(4)}.jsonl") as file:
                file.write(self._unwritten)
            self._unwritten.clear()


def _line(letter: DeadLetter) -> bytes:
    key, value = letter.parts()
    record = letter.facts() | _field("key", key) | _field("value", value)
    if headers := letter.headers():
        record["headers"] = [{"key": name, **_field("value", data)} for name, data in headers]
    return orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE)


def _field(name: str, data: bytes | str | None) -> dict[str, str | None]:
    try:
        return {name: data.decode() if isinstance(data, bytes) else data}
    except UnicodeDecodeError as error:
        return {f"{name}_base64": base64.b64encode(error.object).decode()}


def _drop_torn_line(file: FileIO) -> None:
    """A crash can leave half a line. No checkpoint has passed its message, so it comes again."""
    start = file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_LINE, 0))
    file.truncate(start + file.readall().rfind(b"\n") + 1)
