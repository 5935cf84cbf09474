"""Log files as batches of events, with a count of what became of each row."""

import logging
import threading
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from streamseg.errors import InputError
from streamseg.events.batch import NO_TIME, Batch
from streamseg.events.catalogue import Catalogue
from streamseg.events.fields import time_values
from streamseg.events.fingerprints import Fingerprints
from streamseg.events.prefetch import prefetched
from streamseg.events.rejects import RejectSummary, quote, refuse_fatal, rejects_writer
from streamseg.events.validator import Checked, Validator
from streamseg.events.values.times import disguised_dates
from streamseg.events.vocabulary import NO_ROOM
from streamseg.events.warnings import LogWarnings
from streamseg.settings import Settings, flag
from streamseg_connectors.files import Meter, name_of, read_rows, total_size
from streamseg_connectors.rows import Layout, Rows

log = logging.getLogger(__name__)

_GIVE_UP_ROWS = 200_000
"""A run whose first so many rows all fail is given up, without reading the rest."""

_OCCASIONAL = ("where", "anonymous", "title")
"""Roles whose field one log of several may well lack, such as an hour with only page views."""

_Piece = tuple[Rows, Checked] | None
"""With None, the reading thread waits until all before it is learnt and names have been freed."""


class Logs:
    """Iterating reads the logs in order, on a thread of its own, a few batches ahead.

    It raises ``InputError`` if the logs cannot be used, which may be known only at their end. So
    nothing that was learnt from them should be kept before that.
    """

    def __init__(
        self,
        paths: Sequence[str],
        settings: Settings,
        *,
        labels: Iterable[str] = (),
        categories: Iterable[str] = (),
        remembered: Container[str] = (),
        catalogue: Catalogue | None = None,
        strict: bool = False,
        rejects_file: Path | None = None,
        fingerprints: Fingerprints | None = None,
        free_names: Callable[[], tuple[list[str], list[str]]] | None = None,
    ) -> None:
        """``labels`` and ``categories`` are those of a state that is carried on, and ``remembered``
        names the settings that came from it and not from the user.

        ``catalogue`` serves only to warn if it does not fit the logs.

        ``free_names`` is called between batches when there is no room for a label or category. It
        drops those that have left the window, and returns the ones that remain.
        """
        self.size = total_size(paths)
        """In bytes, of which ``meter`` counts those read; None if some come from a pipe."""
        self.meter = Meter()
        self.timed = False
        """Whether any event has a time."""
        self.finished = False
        self._paths, self._strict = paths, strict
        self._rejects_file, self._fingerprints = rejects_file, fingerprints
        self._validator, self._remembered = Validator(settings, labels, categories), remembered
        self._summary, self._warnings = RejectSummary(), LogWarnings(catalogue)
        self._free_names = free_names if settings.window else None
        self._freed = threading.Semaphore(0)

    @property
    def accepted(self) -> int:
        return self._summary.accepted

    @property
    def skipped(self) -> int:
        return self._summary.skipped

    @property
    def rejected(self) -> int:
        return self._summary.rejected

    @property
    def causes(self) -> Counter[str]:
        return self._summary.causes

    def __iter__(self) -> Iterator[Batch]:
        """A batch may have links and no events."""
        with (
            rejects_writer(self._rejects_file) as keep,
            closing(prefetched(self._checked())) as ahead,
            ExitStack() as leaving,
        ):
            leaving.callback(self._freed.release)  # or the reading thread could wait for ever
            for piece in ahead:
                if piece is None:
                    assert self._free_names
                    self._validator.vocabulary.reset(*self._free_names())
                    self._freed.release()
                    continue
                rows, checked = piece
                self._count(checked)
                keep(rows, checked.rejects)
                if len(batch := checked.batch) or batch.links:
                    self.timed = self.timed or bool((batch.time != NO_TIME).any())
                    self._warnings.add(batch)
                    yield batch
        self.finished = True
        self._conclude()

    def _checked(self) -> Iterator[_Piece]:
        fields: dict[str, None] = {}
        for path in self._paths:
            own: dict[str, None] = {}
            yield from self._check_log(path, own)
            fields |= own
        self._require(fields, "", lambda role: role.startswith(_OCCASIONAL))

    def _check_log(self, path: str, fields: dict[str, None]) -> Iterator[_Piece]:
        """One log's rows. The names of its records' fields are added to ``fields``."""
        name, columns = name_of(path), self._validator.columns
        fingerprint = self._fingerprints and self._fingerprints.start(name)
        count = kept = 0
        for rows in read_rows(
            path, columns.known, wanted=columns.wants, meter=self.meter, asked=columns.asked
        ):
            if not count:
                self._check_positions(name, rows.layout)
                self._check_times(name, rows)
            if rows.layout.kind == "records":
                fields |= dict.fromkeys([*(() if fields else rows.layout.names), *rows.columns])
            count += len(rows)
            for piece in self._check_rows(name, rows):
                if piece is not None:
                    _, checked = piece
                    kept += len(checked.batch) + len(checked.rejects)
                    if fingerprint:
                        fingerprint.add(checked.batch)
                yield piece
        if kept:
            self._require(fields, f"{name}: ", lambda role: not role.startswith(_OCCASIONAL))
        if not count:
            log.warning("%s is empty: it has no events", name)
        if fingerprint:
            fingerprint.finish()

    def _check_rows(self, name: str, rows: Rows) -> Iterator[_Piece]:
        """The rows are cut before one that finds no room, which gets a second chance."""
        validator, has_freed = self._validator, False
        while True:
            try:
                checked = validator.check(rows)
            except InputError as error:
                raise InputError(f"{name}: {error}{_first_row(rows)}") from None
            full = next((one.row for one in checked.rejects if one.cause in NO_ROOM), None)
            if full is None or not self._free_names or (has_freed and full == 0):
                yield rows, checked
                return
            validator.vocabulary.remove(*checked.newcomers)
            if full:
                head, rows = rows.take(np.arange(full)), rows.take(np.arange(full, len(rows)))
                yield head, validator.check(head)
            yield None
            has_freed = self._freed.acquire()

    def _require(self, fields: Iterable[str], place: str, needed: Callable[[str], bool]) -> None:
        """A field that no record has is a missing column, as it is in a table."""
        layout = Layout("records", tuple(filter(None, fields)))
        for role in filter(needed, self._validator.missing(layout) if layout.names else ()):
            raise InputError(place + self._validator.explain(role, layout))

    def _check_positions(self, name: str, layout: Layout) -> None:
        """A position that fitted an earlier log must not swap the columns of this one."""
        for setting, warning in self._validator.columns.crossed(layout):
            if setting in self._remembered:
                raise InputError(
                    f"{name}: the state's {warning}. Give {flag(setting)} to say which is meant"
                )

    def _check_times(self, name: str, rows: Rows) -> None:
        found = self._validator.columns.find(rows.layout)
        if "time" not in found or self._validator.settings.time_format:
            return
        if question := disguised_dates(time_values(rows, found)):
            raise InputError(f"{name}: {question}")

    def _count(self, checked: Checked) -> None:
        refuse_fatal(checked.rejects, strict=self._strict)
        self._summary.count(len(checked.batch), checked.rejects, checked.skipped)
        if not self.accepted and self.rejected >= _GIVE_UP_ROWS:
            raise self._summary.failure("none of the first rows can be used")

    def _conclude(self) -> None:
        self._summary.conclude()
        settings = self._validator.settings
        if self.accepted and settings.window and not self.timed:
            raise InputError("--window needs the time of events: name its column with --time-col")
        if self.accepted:
            self._warnings.warn(settings, self._validator.vocabulary)


def _first_row(rows: Rows) -> str:
    """With no header to list, the first row shows what the columns are."""
    if rows.layout.kind != "numbered" or not len(rows):
        return ""
    return f". The first row is {quote(rows.text(0))}"
