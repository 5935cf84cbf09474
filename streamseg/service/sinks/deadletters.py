"""Where messages go that cannot be counted: a topic, or JSON Lines in the state folder."""

import base64
import os
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Protocol

import orjson
from confluent_kafka import Message

from streamseg.storage.folder import Folder
from streamseg_connectors.kafka.connection import Connection
from streamseg_connectors.kafka.writer import Writer

FILE = "dead-letters.jsonl"
MAX_BYTES = 256 << 10
"""A key or value is cut here, so that a message that was too large does not fail again."""
MAX_UNWRITTEN_BYTES = 32 << 20
_LONGEST_LINE = 13 * MAX_BYTES  # JSON spells a control character in six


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


class DeadLetters(Protocol):
    def send(self, letters: Sequence[DeadLetter]) -> None: ...

    def flush(self) -> None:
        """Return once all that was sent is durable. After an ``OSError`` it can be tried again."""


def open_dead_letters(
    topic: str | None, connection: Connection, state: Folder, *, shared: bool
) -> DeadLetters:
    if topic:
        return _ToTopic(connection, topic)
    return _ToParts(state.child("dead-letters")) if shared else _ToFile(Path(state.path, FILE))


class _ToTopic:
    """The key and value as they came, so that they can be sent again; the facts as headers."""

    def __init__(self, connection: Connection, topic: str) -> None:
        self._writer = Writer(connection, topic)

    def send(self, letters: Sequence[DeadLetter]) -> None:
        for letter in letters:
            headers = {f"streamseg.{name}": str(fact) for name, fact in letter.facts().items()}
            self._writer.send_or_shrink(*letter.parts(), headers)

    def flush(self) -> None:
        self._writer.flush()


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
    record = letter.facts()
    for name, data in zip(("key", "value"), letter.parts(), strict=True):
        try:
            record[name] = None if data is None else data.decode()
        except UnicodeDecodeError as error:
            record[f"{name}_base64"] = base64.b64encode(error.object).decode()
    return orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE)


def _drop_torn_line(file: FileIO) -> None:
    """A crash can leave half a line. No checkpoint has passed its message, so it comes again."""
    start = file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_LINE, 0))
    file.truncate(start + file.readall().rfind(b"\n") + 1)
