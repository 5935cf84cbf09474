"""Files that hold several tables: a zip archive's members, and an Excel workbook's sheets."""

import csv
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING

from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files.sources import (
    BLOCK_BYTES,
    Meter,
    Source,
    check_expansion,
    in_order,
    is_hidden,
    named_errors,
    open_source,
    source_of,
)
from streamseg_connectors.values import text_of

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
"""The second starts an archive that is empty."""

MAX_ARCHIVE_BYTES = 64 << 30
"""Unpacked. A Parquet member is written to a temporary file, so this bounds the disk's use."""
MAX_MEMBERS = 10_000
MAX_WORKBOOK_BYTES = 2 << 30
"""Unpacked. A sheet that is full, with a million rows of 30 columns, has about half of this."""
MAX_SHEET_CELLS = 50_000_000
"""Rows times columns, empty or not. The reader holds a whole sheet, at 32 bytes a cell."""

_NOT_DATA = re.compile(
    r"(?i)(^|/)(readme[^/]*|(licen[sc]e|notice|changelog)(\.txt|\.rst)?|thumbs\.db|desktop\.ini)$"
    r"|\.(md|pdf|html?|docx?|png|jpe?g)$"
)
"""These are passed over without a word, so a name such as license_sales.csv must not match."""
_FILLED_CELL = re.compile(rb"""r=["']([A-Z]+)(\d+)["'][^>/]*>""")
_FAR_CELL = re.compile(rb"""r=["'](?:[A-Z]{2}|[A-Z]\d{8})""")
"""Beyond column Z or Excel's last row. A sheet with no such cell is within the limit."""


@dataclass(frozen=True)
class Member:
    name: str
    """A path inside the archive, or a sheet's name."""
    size: int
    open: Callable[[Meter], AbstractContextManager[Source]]


@contextmanager
def members_of(source: Source, *, nested: bool) -> Iterator[list[Member]]:
    """The members or sheets that may hold data. Inside an archive, only a workbook is opened."""
    with source.seekable() as file, ExitStack() as stack:
        with named_errors(source.name):
            archive = stack.enter_context(zipfile.ZipFile(file))
        names = set(archive.namelist())
        is_workbook = "xl/workbook.xml" in names
        _check_size(source.name, archive, file.seek(0, 2), is_workbook)
        if is_workbook:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            yield _sheets(source.name, archive, file, folder)
        elif names & {"[Content_Types].xml", "META-INF/manifest.xml"}:
            raise UnusableInputError(f"{source.name}: an office document: save it as .xlsx or CSV")
        elif nested:
            raise UnusableInputError(f"{source.name}: an archive in an archive: unpack the outer")
        else:
            entries = map(archive.getinfo, in_order(filter(_may_be_data, names)))
            yield [
                Member(entry.filename, entry.file_size, partial(_open, source.name, archive, entry))
                for entry in entries
            ]


def _may_be_data(name: str) -> bool:
    return not (name.endswith("/") or is_hidden(Path(name)) or _NOT_DATA.search(name))


def _check_size(name: str, archive: zipfile.ZipFile, packed: int, is_workbook: bool) -> None:
    """The stated sizes can be trusted, since zipfile unpacks no more than they say."""
    entries = archive.infolist()
    if len(entries) > MAX_MEMBERS:
        raise UnusableInputError(
            f"{name}: {len(entries):,} files, and the limit is {MAX_MEMBERS:,}"
        )
    size = sum(entry.file_size for entry in entries)
    limit = MAX_WORKBOOK_BYTES if is_workbook else MAX_ARCHIVE_BYTES
    if size > limit:
        raise UnusableInputError(
            f"{name}: it unpacks to {size / 2**30:,.1f} GiB, and the limit is {limit >> 30} GiB: "
            + ("save its sheets as CSV" if is_workbook else "unpack it first")
        )
    check_expansion(name, packed, size)
    if any(entry.flag_bits & 1 for entry in entries):
        raise UnusableInputError(f"{name}: protected by a password: unpack it first")
    if {entry.compress_type for entry in entries} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise UnusableInputError(f"{name}: not compressed with Deflate: unpack it first")


@contextmanager
def _open(
    outer: str, archive: zipfile.ZipFile, entry: zipfile.ZipInfo, meter: Meter
) -> Iterator[Source]:
    name = f"{outer}/{entry.filename}"
    with named_errors(name):
        file = archive.open(entry)
    with file, source_of(name, file, meter) as source:
        yield replace(source, plain=None)  # To seek backwards in it is to unpack it again.


def _sheets(name: str, archive: zipfile.ZipFile, file: IO[bytes], folder: Path) -> list[Member]:
    """Each visible sheet is written out as CSV, so its title and header are found as usual."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    for entry in archive.namelist():
        if entry.startswith("xl/worksheets/") and entry.endswith(".xml"):
            _check_cells(name, archive, entry)
    members = []
    try:
        file.seek(0)
        workbook = CalamineWorkbook.from_filelike(file)
        for number, sheet in enumerate(workbook.sheets_metadata):
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible:
                path = folder / str(number)
                if size := _write_csv(workbook.get_sheet_by_index(number), path):
                    opener = partial(_open_sheet, f"{name}/{sheet.name}", path)
                    members.append(Member(sheet.name, size, opener))
    except (CalamineError, ValueError, OverflowError) as error:
        raise UnusableInputError(f"{name}: a damaged workbook ({error})") from None
    return members


def _check_cells(name: str, archive: zipfile.ZipFile, entry: str) -> None:
    """One stray value in a sheet's far corner would make the reader ask for 500 GB."""

    def blocks() -> Iterator[bytes]:
        with named_errors(name), archive.open(entry) as sheet:
            tail = b""
            while block := sheet.read(BLOCK_BYTES):
                yield tail + block
                tail = block[-256:]  # A tag may lie across two blocks.

    if not any(map(_FAR_CELL.search, blocks())):
        return
    width = height = 0
    for cells in filter(None, map(_FILLED_CELL.findall, blocks())):
        columns, rows = map(set, zip(*cells, strict=True))
        width, height = max(width, *map(_column_number, columns)), max(height, *map(int, rows))
        if width * height > MAX_SHEET_CELLS:
            raise UnusableInputError(
                f"{name}: a sheet spans {height:,} rows and {width:,} columns, and the limit is "
                f"{MAX_SHEET_CELLS:,} cells: clear any stray cell, or save the sheet as CSV"
            )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**power for power, letter in enumerate(letters[::-1]))


def _write_csv(sheet: "CalamineSheet", path: Path) -> int:
    """Line n holds row n, so a line break inside a cell becomes a space. Returns the size."""
    if sheet.start is None:
        return 0
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(
            [" ".join(cell.splitlines()) if type(cell) is str else text_of(cell) for cell in row]
            for row in sheet.iter_rows()
        )
    return path.stat().st_size


@contextmanager
def _open_sheet(name: str, path: Path, meter: Meter) -> Iterator[Source]:
    with open_source(str(path), meter) as source:
        yield replace(source, name=name, separator=",")
