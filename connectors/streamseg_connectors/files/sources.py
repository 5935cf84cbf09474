"""From a path to bytes: folders, standard input and compression."""

import io
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, BinaryIO

import pyarrow as pa

from streamseg_connectors.errors import UnusableInputError

STDIN = "-"

BLOCK_BYTES = 2 << 20
"""How much of a file is read and parsed at a time."""

MAX_EXPANSION = 300
"""How many times its own size a zip or xz file may unpack to. Real logs reach 5 to 50, and a file
that was made to exhaust its reader 1,000 or more."""
_ANY_EXPANSION_BYTES = 128 << 20
"""Up to this size, it does not matter how small a file was packed."""

_CODECS = {
    rb"\x1f\x8b": "gzip",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2",
    rb"\xfd7zXZ\x00": "xz",
}
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook, or one with a password: save it as .xlsx or CSV",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive: unpack it",
    rb"(?s).{257}ustar": "a tar archive: unpack it",
    rb"SQLite format 3\x00": "an SQLite database: export the table as CSV",
    rb"Obj\x01|ARROW1\x00|%PDF-": "in a format that is not read: give CSV, JSON, Parquet or .xlsx",
}
_PEEK = 512
_DAMAGE = (
    OSError,
    EOFError,
    NotImplementedError,
    UnicodeError,
    pa.ArrowException,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
)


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
    separator: str | None = None
    """Set if it is known to be delimited text."""

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """For a format that is read from its end, a pipe or a compressed file is written out."""
        if self.plain:
            yield self.plain
            return
        with tempfile.TemporaryFile() as file:
            file.writelines(self.blocks)
            yield file


def split_path(path: str) -> tuple[str, str]:
    """``data.zip/ratings.csv`` as the file and the path inside it, which is empty for most."""
    if not os.path.lexists(path):
        for outer in Path(path).parents:
            if os.path.isfile(outer):  # noqa: PTH113 (Path's raises for a name that is too long)
                return str(outer), Path(path).relative_to(outer).as_posix()
    return path, ""


def parts_of(path: str) -> list[str]:
    """A file, or the files below a folder that are not hidden."""
    folder = Path(path)
    if path == STDIN or not folder.is_dir():
        return [path]
    parts = [
        str(part)
        for part in folder.rglob("*")
        if part.is_file() and not is_hidden(part.relative_to(folder))
    ]
    if not parts:
        raise UnusableInputError(f"{path}: a folder with no files in it")
    return in_order(parts)


def is_hidden(path: Path) -> bool:
    """Such as ``.DS_Store``, Spark's ``_SUCCESS``, and the lock file of an open workbook."""
    return any(step.startswith((".", "_", "~$")) for step in path.parts)


def in_order(parts: Iterable[str]) -> list[str]:
    """With part-2 before part-10."""
    return sorted(parts, key=lambda part: re.sub(r"\d+", lambda run: run[0].zfill(24), part))


def is_read(file: Path, paths: Iterable[str]) -> bool:
    """Whether reading ``paths`` reads this file: by any name, in a folder or as standard input."""
    if not file.exists():
        return False
    for part in _parts_of_all(paths):
        with suppress(OSError):
            if os.path.samestat(file.stat(), os.fstat(0) if part == STDIN else Path(part).stat()):
                return True
    return False


def _parts_of_all(paths: Iterable[str]) -> Iterator[str]:
    return (part for path in paths for part in parts_of(split_path(path)[0]))


def total_size(paths: Iterable[str]) -> int | None:
    """The bytes to be read, or None if some come from a pipe. Fails at once on a missing file."""
    sizes = []
    for part in _parts_of_all(paths):
        with named_errors(part):
            file = Path(part)
            known = part != STDIN and (file.stat().st_size or file.is_file())
            sizes.append(file.stat().st_size if known else -1)
    return None if -1 in sizes else sum(sizes)


def name_of(path: str) -> str:
    return "standard input" if path == STDIN else path


@contextmanager
def open_source(path: str, meter: Meter) -> Iterator[Source]:
    name = name_of(path)
    with named_errors(name):
        # Unbuffered: a thread that waits in a buffered read keeps the process from exiting.
        file = io.FileIO(0 if path == STDIN else path, closefd=path != STDIN)
    with file, source_of(name, file, meter) as source:
        yield source


@contextmanager
def source_of(name: str, file: Any, meter: Meter) -> Iterator[Source]:
    """An open file's content. Its compression is told from its first bytes, not from its name."""
    with ExitStack() as stack:
        with named_errors(name):
            stream = packed = _Peeking(file, meter)
            if codec := _match(_CODECS, stream.head):
                stream = _Peeking(
                    stack.enter_context(lzma.LZMAFile(packed))  # type: ignore[arg-type]
                    if codec == "xz"
                    else pa.CompressedInputStream(pa.PythonFile(packed, "r"), codec)
                )
                stack.callback(stream.release)
        if problem := _match(_UNSUPPORTED, stream.head):
            raise UnusableInputError(f"{name}: {problem}")
        plain = file if file.seekable() and not codec else None
        yield Source(
            name, stream.head, _blocks(name, stream, packed if codec == "xz" else stream), plain
        )


def check_expansion(name: str, packed: int, unpacked: int) -> None:
    if unpacked > max(MAX_EXPANSION * packed, _ANY_EXPANSION_BYTES):
        raise UnusableInputError(
            f"{name}: it unpacks to {unpacked // packed:,} times its size, and the limit is "
            f"{MAX_EXPANSION}. If it is the right file, unpack it first"
        )


class _Peeking(io.RawIOBase):
    """A stream whose first bytes can be looked at, and whose reads are short only at its end."""

    def __init__(self, stream: Any, meter: Meter | None = None) -> None:
        self._stream, self._meter, self._ended = stream, meter or Meter(), False
        self._unread = b""
        self.bytes_read = 0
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
            self.bytes_read += len(pieces[-1])
            self._ended = not pieces[-1]
        return b"".join(filter(None, pieces))

    def release(self) -> None:
        with suppress(OSError):
            self._stream.close()


def _match(patterns: dict[bytes, str], head: bytes) -> str | None:
    return next((value for pattern, value in patterns.items() if re.match(pattern, head)), None)


def _blocks(name: str, stream: _Peeking, packed: _Peeking) -> Iterator[bytes]:
    while True:
        with named_errors(name):
            block = stream.read(BLOCK_BYTES)
        if not block:
            return
        check_expansion(name, packed.bytes_read, stream.bytes_read)
        yield block


@contextmanager
def named_errors(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        reason = getattr(error, "strerror", None) or f"damaged or cut off ({error})"
        raise UnusableInputError(f"{name}: {reason}") from None
