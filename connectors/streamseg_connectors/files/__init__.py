"""Files as people have them, in; tables, whole or not at all, out."""

from streamseg_connectors.files.reading import read_rows
from streamseg_connectors.files.sources import Meter, is_read, name_of, total_size
from streamseg_connectors.files.writing import (
    check_writable,
    table_writer,
    whole_file,
    write_csv,
    write_table,
)

__all__ = [
    "Meter",
    "check_writable",
    "is_read",
    "name_of",
    "read_rows",
    "table_writer",
    "total_size",
    "whole_file",
    "write_csv",
    "write_table",
]
