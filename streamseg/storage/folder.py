"""A folder on a disk or in an object store, in which a file appears whole or not at all."""

import io
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Self

import pyarrow as pa
from pyarrow import fs

from streamseg.errors import InputError
from streamseg.storage.bundle import Bundle, read_bundle, write_bundle

PARTIAL = ".partial"
"""The ending of a local file that is still being written."""

_IN_MEMORY = 40 << 20
"""Bytes of an upload that are held at a time: four of pyarrow's parts, which go side by side."""


class Folder:
    """A path, or an address such as ``s3://bucket/prefix``. It is created by the first write."""

    def __init__(self, address: str | os.PathLike[str]) -> None:
        address = os.fspath(address)
        self._system: fs.FileSystem = fs.LocalFileSystem()
        self.path = Path(address).absolute().as_posix()
        self._shown = address
        if "://" in address:
            # Credentials may stand before the bucket or in the query; messages show neither.
            scheme, rest = address.split("://", 1)
            self._shown = f"{scheme}://{rest.partition('?')[0].rpartition('@')[2]}"
            try:
                self._system, self.path = fs.FileSystem.from_uri(address)
            except pa.ArrowInvalid:
                raise InputError(f"{self} is not a folder or an s3:// address") from None
        self.is_local = isinstance(self._system, fs.LocalFileSystem)

    def __str__(self) -> str:
        return self._shown

    def child(self, name: str) -> Self:
        child = object.__new__(type(self))
        vars(child).update(vars(self), path=self._path(name), _shown=self.place(name))
        return child

    def place(self, name: str) -> str:
        """How messages name a file in this folder."""
        return f"{self._shown.rstrip('/')}/{name}"

    def names(self) -> list[str]:
        """The names of the files and folders in it, sorted."""
        if self.is_local:
            # pyarrow looks at each entry after listing it, and fails if one was just removed.
            path = Path(self.path)
            if path.is_file():
                raise InputError(f"{self} is a file, but a state is a folder")
            return sorted(entry.name for entry in path.iterdir()) if path.exists() else []
        listing = self._system.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        return sorted(entry.base_name for entry in listing)

    def read(self, name: str) -> Bundle:
        with self.reading(name) as file:
            return read_bundle(file, self.place(name))

    def write(self, name: str, bundle: Bundle) -> None:
        with self.writing(name) as file:
            write_bundle(file, bundle)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._system.delete_file(self._path(name))

    def remove_all(self) -> None:
        """Remove the folder and all that is in it, if it exists."""
        with suppress(FileNotFoundError):
            self._system.delete_dir(self.path)

    def reading(self, name: str) -> IO[bytes]:
        """A file that does not exist, or is removed meanwhile, is a ``FileNotFoundError``."""
        path = self._path(name)
        if self.is_local:
            return Path(path).open("rb")
        try:
            # One request for the object, where zipfile would make several for each member.
            with self._system.open_input_file(path) as remote:
                return pa.BufferReader(remote.read_buffer())  # type: ignore[no-any-return]
        except OSError as error:
            # Opening only asks for the size. If the object goes after that, the error is bare.
            if self._system.get_file_info(path).type == fs.FileType.NotFound:
                raise FileNotFoundError(f"{self.place(name)} does not exist") from error
            raise

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """A file that takes its name only if the block succeeds, and is durable by then."""
        if not self.is_local:
            with self._uploading(name) as file:
                yield file
            return
        folder = Path(self.path)
        folder.mkdir(parents=True, exist_ok=True)
        partial = folder / f".{name}.{secrets.token_hex(4)}{PARTIAL}"
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(folder / name)
        finally:
            partial.unlink(missing_ok=True)
        _sync(folder)

    @contextmanager
    def _uploading(self, name: str) -> Iterator[IO[bytes]]:
        # pyarrow completes an upload even after an error, so it starts once all is there.
        with _spool() as file:
            yield file
            file.seek(0)
            with self._system.open_output_stream(self._path(name), compression=None) as remote:
                while part := file.read(_IN_MEMORY):
                    remote.write(part)
                    if len(part) == _IN_MEMORY:
                        remote.flush()  # or pyarrow queues the whole file

    def _path(self, name: str) -> str:
        return f"{self.path.rstrip('/')}/{name}"


def _spool() -> IO[bytes]:
    """Holds a file until it is uploaded: in memory, if it is small or no folder can be written."""
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        return io.BytesIO()
    return tempfile.SpooledTemporaryFile(_IN_MEMORY)


def _sync(folder: Path) -> None:
    """Make a rename outlast a power cut. Windows cannot open a folder, and does not need to."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
