"""From a path to bytes: folders, standard input and compression."""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from streamseg_connectors.errors import UnusableInputError

STDIN = "-"

BLOCK_BYTES = 4 << 20
"""How much of a file is read and parsed at a time."""

_CODECS = {rb"\x1f\x8b": "gzip", rb"\x28\xb5\x2f\xfd": "zstd", rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2"}
_UNSUPPORTED = {
    rb"PK\x03\x04": "a zip archive or an Excel workbook: unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    rb"\xfd7zXZ\x00": "compressed with xz: pipe it through xzcat and read - instead",
    rb"(?s).{257}ustar": "a tar archive: unpack it",
    rb"SQLite format 3\x00": "an SQLite database: export the table as CSV",
    rb"Obj\x01|ARROW1\x00|%PDF-": "in a format that is not read: give CSV, JSON or Parquet",
}
_PEEK = 512


@dataclass
class Meter:
    """Counts bytes as they are on disk, for a progress bar."""

    done: int = 0


@dataclass(frozen=True)
class Source:
    """An open file, decompressed."""

    name: str
    head: bytes
    """Its first bytes, which ``blocks`` gives too."""
    blocks: Iterator[bytes]
    plain: BinaryIO | None
    """The file itself, if it is neither compressed nor a pipe."""


def parts_of(path: str) -> list[str]:
    """A file, or the files below a folder: part-2 before part-10, and none that is hidden."""
    folder = Path(path)
    if path == STDIN or not folder.is_dir():
        return [path]
    parts = [
        str(part)
        for part in folder.rglob("*")
        if part.is_file() and not any(step[0] in "._" for step in part.relative_to(folder).parts)
    ]
    if not parts:
        raise UnusableInputError(f"{path}: a folder with no files in it")
    return sorted(parts, key=lambda part: re.sub(r"\d+", lambda run: run[0].zfill(24), part))


def total_size(paths: Iterable[str]) -> int | None:
    """The bytes to be read, or None if some come from a pipe. Fails at once on a missing file."""
    sizes = []
    for part in (part for path in paths for part in parts_of(path)):
        with _named_errors(part):
            file = Path(part)
            known = part != STDIN and (file.stat().st_size or file.is_file())
            sizes.append(file.stat().st_size if known else -1)
    return None if -1 in sizes else sum(sizes)


def name_of(path: str) -> str:
    return "standard input" if path == STDIN else path


@contextmanager
def open_source(path: str, meter: Meter) -> Iterator[Source]:
    """Open a file. Its compression is told from its first bytes, whatever it is called."""
    name = name_of(path)
    with ExitStack() as stack:
        with _named_errors(name):
            # Unbuffered: a thread that waits in a buffered read keeps the process from exiting.
            file: Any = stack.enter_context(
                io.FileIO(0 if path == STDIN else path, closefd=path != STDIN)
            )
            stream = _Peeking(file, meter)
            codec = _match(_CODECS, stream.head)
            if codec:
                stream = _Peeking(pa.CompressedInputStream(pa.PythonFile(stream, "r"), codec))
                stack.callback(stream.release)
        if problem := _match(_UNSUPPORTED, stream.head):
            raise UnusableInputError(f"{name}: {problem}")
        plain = file if file.seekable() and not codec else None
        yield Source(name, stream.head, _blocks(name, stream), plain)


class _Peeking(io.RawIOBase):
    """A stream whose first bytes can be looked at, and whose reads are short only at its end."""

    def __init__(self, stream: Any, meter: Meter | None = None) -> None:
        self._stream, self._meter, self._ended = stream, meter or Meter(), False
        self._unread = b""
        self.head = self._unread = self.read(_PEEK)

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        pieces, self._unread = [self._unread[:size]], self._unread[size:]
        size -= len(pieces[0])
        while size > 0 and not self._ended:
            pieces.append(self._stream.read(size))
            size -= len(pieces[-1])
            self._meter.done += len(pieces[-1])
            self._ended = not pieces[-1]
        return b"".join(filter(None, pieces))

    def release(self) -> None:
        with suppress(OSError):
            self._stream.close()


def _match(patterns: dict[bytes, str], head: bytes) -> str | None:
    return next((value for pattern, value in patterns.items() if re.match(pattern, head)), None)


def _blocks(name: str, stream: _Peeking) -> Iterator[bytes]:
    while True:
        with _named_errors(name):
            block = stream.read(BLOCK_BYTES)
        if not block:
            return
        yield block


@contextmanager
def _named_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        reason = getattr(error, "strerror", None) or f"damaged or cut off ({error})"
        raise UnusableInputError(f"{name}: {reason}") from None
