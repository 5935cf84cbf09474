"""Writes files whole or not at all."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamseg_connectors.buffers import text_bytes, whole
from streamseg_connectors.errors import ConnectorError, UnusableInputError

Write = Callable[[pa.Table], None]

_ROWS_AT_ONCE = 1 << 16
_FORMULA = r"^([=+\-@\t\r])"
_NEGATIVE_NUMBER = r"^-\d+(\.\d+)?$"
_IS_FORMULA_START = np.isin(np.arange(256), list(b"=+-@\t\r"))
_NEEDS_QUOTES = np.isin(np.arange(256), list(b',"\n\r'))


def check_writable(path: str | Path, *, table: bool = True) -> None:
    """Fail now, not after the work is done, if ``path`` cannot be written."""
    path = Path(path)
    if table and path.suffix.lower() not in _FORMATS:
        raise UnusableInputError(f"{path}: give a name that ends in .csv, .parquet or .jsonl")
    folder = path.resolve().parent
    if path.exists() and not path.is_file():
        raise UnusableInputError(f"{path}: exists, and is not a file")
    if not folder.is_dir():
        raise UnusableInputError(f"{path}: there is no folder {path.parent}")
    if not os.access(folder, os.W_OK):
        raise UnusableInputError(f"{path}: its folder cannot be written to")


@contextmanager
def whole_file(path: str | Path) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` only if the block ends without an error."""
    check_writable(path, table=False)
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise ConnectorError(f"{path}: not written: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def table_writer(path: str | Path, schema: pa.Schema) -> Iterator[Write]:
    """A function that adds rows to a ``whole_file``, in the format that its name ends in.

    With any other ending, it is JSON Lines.
    """
    encode = _FORMATS.get(Path(path).suffix.lower(), _jsonl)
    with whole_file(path) as file, encode(file, schema) as write:
        yield write


def write_table(tables: pa.Table | Iterable[pa.Table], path: str | Path) -> None:
    """Write a table, or its parts, of which there must be at least one."""
    check_writable(path)
    parts = iter([tables] if isinstance(tables, pa.Table) else tables)
    first = next(parts)
    with table_writer(path, first.schema) as write:
        write(first)
        for part in parts:
            write(part)


def write_csv(table: pa.Table, file: BinaryIO) -> None:
    """Write a table to an open stream."""
    with _csv(file, table.schema) as write:
        write(table)


@contextmanager
def _csv(file: BinaryIO, schema: pa.Schema) -> Iterator[Write]:
    def write(table: pa.Table) -> None:
        for part in _slices(table):
            columns = [_as_cells(whole(column)) for column in part.columns]
            texts = [text_bytes(column)[0] for column in columns if column.type == pa.string()]
            # Arrow quotes either every text or none.
            style = "needed" if any(_NEEDS_QUOTES[data].any() for data in texts) else "none"
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=style)
            buffer = pa.BufferOutputStream()
            pyarrow.csv.write_csv(pa.Table.from_arrays(columns, schema.names), buffer, options)
            file.write(buffer.getvalue())

    file.write(",".join(schema.names).encode() + b"\n")
    yield write


def _as_cells(column: pa.Array) -> pa.Array:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which keeps it text."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.type not in (pa.string(), pa.large_string()):
        return column
    column = column.cast(pa.string())
    data, lengths = text_bytes(column)
    if not _IS_FORMULA_START[data[(np.cumsum(lengths) - lengths)[lengths > 0]]].any():
        return column
    marked = pc.replace_substring_regex(column, _FORMULA, r"'\1")
    return pc.if_else(pc.match_substring_regex(column, _NEGATIVE_NUMBER), column, marked)


@contextmanager
def _jsonl(file: BinaryIO, _schema: pa.Schema) -> Iterator[Write]:
    def write(table: pa.Table) -> None:
        for part in _slices(table):
            rows = part.to_pylist()
            file.write(b"".join([orjson.dumps(row) + b"\n" for row in rows]))

    yield write


@contextmanager
def _parquet(file: BinaryIO, schema: pa.Schema) -> Iterator[Write]:
    import pyarrow.parquet  # Slow to load, and most runs write text.

    with pyarrow.parquet.ParquetWriter(file, schema, compression="zstd") as writer:
        yield writer.write_table


def _slices(table: pa.Table) -> Iterator[pa.Table]:
    return (table.slice(start, _ROWS_AT_ONCE) for start in range(0, len(table), _ROWS_AT_ONCE))


_FORMATS: dict[str, Callable[[BinaryIO, pa.Schema], AbstractContextManager[Write]]] = {
    ".csv": _csv,
    ".jsonl": _jsonl,
    ".parquet": _parquet,
}
