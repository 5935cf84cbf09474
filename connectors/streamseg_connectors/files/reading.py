"""Reads a file as whatever its content shows it to be."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from streamseg_connectors.files.delimited import delimited_rows
from streamseg_connectors.files.jsontext import json_form, json_rows
from streamseg_connectors.files.parquet import MAGIC, parquet_rows, partition_of
from streamseg_connectors.files.sources import Meter, Source, open_source, parts_of
from streamseg_connectors.files.text import line_blocks, utf8_blocks
from streamseg_connectors.rows import Rows, Wanted, everything


def read_rows(
    path: str | Path, known: Wanted, *, wanted: Wanted = everything, meter: Meter | None = None
) -> Iterator[Rows]:
    """The rows of a file, a folder of parts, or standard input (``-``), a few MB at a time.

    ``known`` recognizes the names that a header is likely to have, which tells it from a title
    and from data.
    """
    meter = meter or Meter()
    for part in parts_of(str(path)):
        with open_source(part, meter) as source:
            if source.head.startswith(MAGIC):
                partition = partition_of(Path(part).relative_to(path).parts[:-1])
                yield from parquet_rows(source, partition, wanted, meter)
            else:
                yield from _text_rows(source, wanted, known)


def _text_rows(source: Source, wanted: Wanted, known: Wanted) -> Iterator[Rows]:
    rest = utf8_blocks(source)
    start = next(rest, b"")
    blocks = chain([start], rest)
    if form := json_form(source.name, start):
        return json_rows(source.name, form, blocks, wanted)
    return delimited_rows(source.name, line_blocks(source.name, blocks), wanted, known)
