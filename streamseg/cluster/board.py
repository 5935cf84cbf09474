"""The folder in which each worker keeps its note, and what the notes add up to."""

import io
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from streamseg.cluster.notes import Ends, Note, Report
from streamseg.storage.bundle import DamagedError, read_bundle
from streamseg.storage.folder import Folder

_FRESH_FOR = 5.0


@dataclass(frozen=True)
class View:
    """The cluster as last read. Of several reports on a shard, the highest ticket's counts."""

    notes: tuple[Note, ...] = ()
    reports: Mapping[int, Report] = field(default_factory=dict)
    """A shard that is moving keeps its last one."""
    holders: Mapping[int, Note] = field(default_factory=dict)
    """A shard that is moving has none."""

    def updated(self, notes: tuple[Note, ...]) -> "View":
        reports, holders = dict(self.reports), {}
        for note in notes:
            for report in note.reports:
                if report.ticket >= reports.get(report.number, report).ticket:
                    reports[report.number], holders[report.number] = report, note
        return View(notes, reports, holders)

    @property
    def users(self) -> int:
        return sum(report.users for report in self.reports.values())

    @property
    def held(self) -> set[int]:
        """The shards whose last holder has not left."""
        return {number for number, note in self.holders.items() if not note.has_left}

    def ticket(self, shard: int) -> int:
        report = self.reports.get(shard)
        return report.ticket if report else 0

    def has_saved(self, ends: Ends) -> bool:
        """Whether every shard has a checkpoint that reaches these ends."""
        shards = max(map(len, ends.values()))
        reports = [self.reports.get(number) for number in range(shards)]
        return all(report and report.has_saved(ends) for report in reports)


class Board:
    """One thread calls ``exchange``. Any may set ``note`` or read ``view``."""

    def __init__(self, state: Folder) -> None:
        self.note: Note | None = None
        self.view = View()
        """A new object only when something has changed."""
        self._folder = state.child("workers")
        self._posted: Note | None = None
        self._parsed: dict[str, tuple[bytes, Note]] = {}
        self._read_at = -_FRESH_FOR

    @property
    def is_fresh(self) -> bool:
        """False after a pause of this process, in which any of its shards may have moved."""
        return time.monotonic() - self._read_at < _FRESH_FOR

    def exchange(self) -> None:
        self.post()
        started = time.monotonic()
        names = [name for name in self._folder.names() if name.endswith(".npz")]
        self._parsed = {name: read for name in names if (read := self._read(name))}
        notes = tuple(note for _, note in self._parsed.values())
        if notes != self.view.notes:
            self.view = self.view.updated(notes)
        posted = self._posted
        if posted and not posted.is_blank and f"{posted.worker}.npz" not in names:
            self._posted = None
        self._read_at = started

    def post(self) -> None:
        if (note := self.note) is None or note == self._posted:
            return
        if note.is_blank:
            self._folder.remove(f"{note.worker}.npz")
        else:
            self._folder.write(f"{note.worker}.npz", note.dump())
        self._posted = note

    def tidy(self, served: Collection[str]) -> None:
        """Remove the notes that say nothing any more. A live worker posts its note again."""
        view = self.view
        holding = {note.worker for note in view.holders.values()}
        for note in view.notes:
            if note.worker not in holding and (note.ends is None or note.worker in served):
                self._folder.remove(f"{note.worker}.npz")

    def _read(self, name: str) -> tuple[bytes, Note] | None:
        known = self._parsed.get(name)
        # An object that is replaced between the two requests that fetch it reads as damaged.
        with suppress(FileNotFoundError, DamagedError):
            with self._folder.reading(name) as file:
                content = file.read()
            if known is None or content != known[0]:
                return content, Note.load(read_bundle(io.BytesIO(content)))
        return known
