"""The one file format: a JSON manifest and named arrays in an uncompressed zip.

Each member carries zip's CRC-32, and each array is a ``.npy`` file, so ``numpy.load`` opens it.
"""

import json
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from streamseg.columnar.arrays import Arrays, growable_zeros
from streamseg.errors import StateError

FORMAT = 2

_MANIFEST = "manifest.json"
_READ = 1 << 18
"""Bytes that are read at a time: few enough to be summed and copied from the processor's cache."""
# What zipfile and numpy raise for bytes that are not what was written.
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    tokenize.TokenError,
    EOFError,
    LookupError,
    MemoryError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class DamagedError(StateError):
    """A file does not hold what was written to it."""


@dataclass(frozen=True)
class Bundle:
    meta: dict[str, Any]
    arrays: Arrays
    format: int = FORMAT
    """Of the file that it was read from."""


class Pieces(NamedTuple):
    """An array that is made a few rows at a time, so that it is never in memory as a whole."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    rows: Iterable[NDArray[Any]]

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Pieces":
        return cls(array.shape, array.dtype, [array])

    def joined(self) -> NDArray[Any]:
        array, start = np.empty(self.shape, self.dtype), 0
        for piece in self.rows:
            array[start : start + len(piece)] = piece
            start += len(piece)
        return array


def check_format(found: int, place: str) -> None:
    """Refuse what a later version wrote."""
    if found > FORMAT:
        raise StateError(
            f"{place} has state format {found}, and this streamseg reads up to format {FORMAT}: "
            "upgrade streamseg"
        )


def write_bundle(file: IO[bytes], bundle: Bundle) -> None:
    write_pieces(file, bundle.meta, {name: Pieces.of(one) for name, one in bundle.arrays.items()})


def write_pieces(file: IO[bytes], meta: dict[str, Any], arrays: dict[str, Pieces]) -> None:
    manifest = {"format": FORMAT, "arrays": list(arrays), "meta": meta}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


def read_bundle(file: IO[bytes], place: str = "the file") -> Bundle:
    with _opened(file, place) as (archive, manifest):
        arrays = {name: _read_array(archive, f"{name}.npy") for name in manifest["arrays"]}
        return Bundle(manifest["meta"], arrays, manifest["format"])


def read_meta(file: IO[bytes], place: str) -> dict[str, Any]:
    with _opened(file, place) as (_, manifest):
        return dict(manifest["meta"])


@contextmanager
def _opened(file: IO[bytes], place: str) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    try:
        with zipfile.ZipFile(file) as archive:
            _check_offsets(archive)
            manifest = json.loads(archive.read(_MANIFEST))
            check_format(manifest["format"], place)
            yield archive, manifest
    except _UNREADABLE as error:
        raise DamagedError(f"{place} is damaged ({error})") from error


def _check_offsets(archive: zipfile.ZipFile) -> None:
    # These would surface as OSError, which must keep meaning that the storage failed.
    for member in archive.infolist():
        if not 0 <= member.header_offset < archive.start_dir or member.compress_type:
            raise zipfile.BadZipFile(f"bad directory entry for {member.filename!r}")


def _write_array(member: IO[bytes], array: Pieces) -> None:
    # numpy's own writer copies to a zip member in large pieces, holding the GIL for each.
    header = {"descr": npy.dtype_to_descr(array.dtype), "fortran_order": False}
    npy.write_array_header_1_0(member, header | {"shape": array.shape})
    for piece in array.rows:
        member.write(np.asarray(piece, order="C").reshape(-1).view(np.uint8).data)


def _read_array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    with archive.open(name) as member:
        npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        array = growable_zeros(shape, dtype)
        data = array.reshape(-1).view(np.uint8)  # which objects refuse, so no pickle is ever read
        for start in range(0, len(data), _READ):
            piece = data[start : start + _READ]
            piece.data[:] = member.read(len(piece))
        # zipfile verifies the checksum only at the member's end.
        if member.read(1):
            raise zipfile.BadZipFile(f"{name!r} is longer than its header says")
    return array
