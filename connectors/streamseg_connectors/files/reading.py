"""Reads a file as whatever its content shows it to be."""

import logging
from collections.abc import Collection, Generator, Hashable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files.archives import ZIP_MAGIC, Member, members_of
from streamseg_connectors.files.delimited import delimited_rows
from streamseg_connectors.files.jsontext import find_wrapper, json_form, json_rows
from streamseg_connectors.files.parquet import MAGIC, parquet_rows, partition_of
from streamseg_connectors.files.sources import Meter, Source, open_source, parts_of, split_path
from streamseg_connectors.files.text import line_blocks, utf8_blocks
from streamseg_connectors.rows import Rows, Wanted, everything

log = logging.getLogger(__name__)

_LISTED = 8
"""Members that a message names."""


def read_rows(
    path: str | Path,
    known: Wanted,
    *,
    wanted: Wanted = everything,
    meter: Meter | None = None,
    asked: Collection[str] = (),
) -> Iterator[Rows]:
    """The rows of a file, a folder of parts, or standard input (``-``), a few MB at a time.

    A path may go on into an archive or a workbook: ``data.zip/ratings.csv``.
    ``known`` recognizes the names that a header is likely to have, which tells it from a title
    and from data. ``asked`` has the names that the user gave.
    """
    meter, reader = meter or Meter(), _Reader(known, wanted, asked)
    outer, inside = split_path(str(path))
    for part in parts_of(outer):
        with open_source(part, meter) as source:
            yield from reader.rows(source, Path(part).relative_to(outer), meter, inside)


@dataclass(frozen=True)
class _Reader:
    known: Wanted
    wanted: Wanted
    asked: Collection[str]

    def rows(
        self, source: Source, part: Path, meter: Meter, inside: str = "", *, nested: bool = False
    ) -> Iterator[Rows]:
        """``part`` is the file's path within its folder or archive."""
        if source.head.startswith(ZIP_MAGIC):
            yield from self._archive_rows(source, meter, inside, nested)
        elif inside:
            raise UnusableInputError(f"{source.name}: no folder or archive, so it has no {inside}")
        elif source.head.startswith(MAGIC):
            yield from parquet_rows(source, partition_of(part.parts[:-1]), self.wanted, meter)
        else:
            yield from self._text_rows(source)

    def _text_rows(self, source: Source) -> Iterator[Rows]:
        name, rest = source.name, utf8_blocks(source)
        start = next(rest, b"")
        blocks = chain([start], rest)
        if not source.separator and (form := json_form(name, start)):
            wrapper = find_wrapper(name, start, self.known, self.asked)
            return json_rows(name, wrapper or form, blocks, self.wanted)
        lines = line_blocks(name, blocks)
        return delimited_rows(name, lines, self.wanted, self.known, source.separator)

    def _archive_rows(
        self, source: Source, meter: Meter, inside: str, nested: bool
    ) -> Iterator[Rows]:
        with members_of(source, nested=nested) as found:
            members = [m for m in found if not inside or _leads_to(inside, m.name)]
            if not members:
                lack = f"no {inside} in it, only {_names(found)}" if found else "no data in it"
                raise UnusableInputError(f"{source.name}: there is {lack}")
            if len(members) > 1:
                members = self._of_one_table(source.name, members)
            before, unpacked = meter.done, Meter()
            packed = source.plain.seek(0, 2) - len(source.head) if source.plain else 0
            total = max(sum(member.size for member in members), 1)
            for member in members:
                further = inside[len(member.name) + 1 :]
                for rows in self._member_rows(member, unpacked, further):
                    meter.done = before + packed * min(unpacked.done, total) // total
                    yield rows

    def _member_rows(
        self, member: Member, meter: Meter, inside: str = ""
    ) -> Generator[Rows, None, None]:
        with member.open(meter) as source:
            yield from self.rows(source, Path(member.name), meter, inside, nested=True)

    def _of_one_table(self, name: str, members: list[Member]) -> list[Member]:
        """The parts of the table that has the most known names. The others are named, and left."""
        tables: dict[Hashable, list[Member]] = {}
        fit: dict[Hashable, int] = {}
        for member in members:
            with closing(self._member_rows(member, Meter())) as parts:
                first = next(parts, None)
            if first is not None:
                layout = first.layout
                known = frozenset(filter(self.known, layout.names))
                # Records have fields of their own, so theirs say little about the whole file.
                key = "records" if layout.kind == "records" else known or layout.names
                tables.setdefault(key, []).append(member)
                fit[key] = max(fit.get(key, 0), len(known))
        best = [tables[key] for key in tables if fit[key] == max(fit.values())]
        if len(best) > 1:
            raise UnusableInputError(
                f"{name}: it holds different tables ({_names(members)}). "
                f"Name one, as in {name}/{best[0][0].name}"
            )
        if others := [member for table in tables.values() if table not in best for member in table]:
            log.warning(
                "%s: reading %s. Left out for having other columns: %s. To read one, give %s/%s",
                *(name, _names(best[0]), _names(others), name, others[0].name),
            )
        return best[0] if best else []


def _leads_to(inside: str, member: str) -> bool:
    """Whether a path names this member, a folder that it is in, or a sheet of it."""
    return f"{member}/".startswith(f"{inside}/") or inside.startswith(f"{member}/")


def _names(members: list[Member]) -> str:
    more = f" and {len(members) - _LISTED:,} more" if len(members) > _LISTED else ""
    return ", ".join(repr(member.name) for member in members[:_LISTED]) + more
