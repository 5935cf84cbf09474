"""Parquet files as rows."""

from collections.abc import Iterator
from dataclasses import replace
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from streamseg_connectors.buffers import from_numpy, strings
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files.sources import Meter, Source
from streamseg_connectors.frames import frame_rows, leaves
from streamseg_connectors.rows import EACH, Describe, Layout, Rows, Wanted, picked

MAGIC = b"PAR1"
_BATCH_ROWS = 1 << 17


def parquet_rows(
    source: Source, partition: dict[str, str | None], wanted: Wanted, meter: Meter
) -> Iterator[Rows]:
    """The rows of one file, each with the values that its folder's name holds."""
    import pyarrow.parquet  # Slow to load, and most runs read text.

    with source.seekable() as file:
        try:
            parquet = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            sources = _sources(parquet.schema_arrow)
            partition = {k: v for k, v in partition.items() if k not in sources.values()}
            names = sorted([*sources, *partition], key=lambda name: EACH in name)
            layout = Layout("named", tuple(names))
            kept = {names[index] for index in picked(names, wanted)}
            columns = list(dict.fromkeys(sources[name] for name in sources if name in kept))
            total, done = parquet.metadata.num_rows, 0
            size = file.seek(0, 2) if source.plain else 0
            for batch in parquet.iter_batches(_BATCH_ROWS, columns=columns, use_threads=False):
                batch.validate(full=True)  # Parquet's reader does not look at the encoding.
                table = _with_constants(pa.Table.from_batches([batch]), partition)
                rows = frame_rows(table, _places(source.name, done), kept.__contains__)
                yield replace(rows, layout=layout)
                done += len(batch)
                meter.done += size * len(batch) // total
        except (OSError, pa.ArrowException) as error:
            raise UnusableInputError(f"{source.name}: damaged Parquet ({error})") from None


def partition_of(folders: tuple[str, ...]) -> dict[str, str | None]:
    """The columns that Spark, Hive and Arrow move into folder names such as ``category=shoes``."""
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


def _sources(schema: pa.Schema) -> dict[str, str]:
    """For each name that ``frame_rows`` will give, the file's column that it comes from."""
    return {
        name: field.name
        for field in schema
        for name, _ in leaves(field.name, pa.chunked_array([], field.type))
    }


def _with_constants(table: pa.Table, values: dict[str, str | None]) -> pa.Table:
    for name, value in values.items():
        table = table.append_column(
            name, strings([value]).take(from_numpy(np.zeros(len(table), np.int8)))
        )
    return table


def _places(name: str, before: int) -> Describe:
    return lambda row: f"{name} row {before + row + 1}"
