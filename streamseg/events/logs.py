"""Log files as batches of events, with an account of every row."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing

from streamseg.errors import InputError
from streamseg.events.ahead import read_ahead
from streamseg.events.batch import NO_TIME, Batch
from streamseg.events.checker import Checker
from streamseg.events.columns import values_of
from streamseg.events.doubts import warn_of_doubts
from streamseg.events.fingerprints import Fingerprints
from streamseg.events.rejects import Reject, quote
from streamseg.events.times import disguised_dates
from streamseg.settings import Settings
from streamseg_connectors.files import Meter, name_of, read_rows, total_size
from streamseg_connectors.rows import Layout, Rows

log = logging.getLogger(__name__)

_SHOWN = 5
_HOPELESS = 200_000
"""A run whose first so many rows all fail is given up, without reading the rest."""

_FATAL = ("ambiguous_time", "too_many_labels", "too_many_categories", "unordered_label")
"""These point to a wrong setting, not a bad row: to go on would learn from a slanted part."""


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
        strict: bool = False,
        on_rejects: Callable[[Rows, list[Reject]], None] | None = None,
        fingerprints: Fingerprints | None = None,
    ) -> None:
        """``labels`` and ``categories`` are those of a state that is carried on."""
        self.size = total_size(paths)
        """In bytes, of which ``meter`` counts those read; None if some come from a pipe."""
        self.meter = Meter()
        self.accepted = 0
        self.causes: Counter[str] = Counter()
        self.timed = False
        """Whether any event has a time."""
        self._paths, self._settings, self._strict = paths, settings, strict
        self._checker = Checker(settings, labels, categories)
        self._on_rejects, self._fingerprints = on_rejects, fingerprints
        self._examples: list[Reject] = []

    @property
    def rejected(self) -> int:
        return self.causes.total()

    def __iter__(self) -> Iterator[Batch]:
        with closing(read_ahead(self._checked())) as checked:
            for batch, rows, rejects in checked:
                if rejects:
                    self._account(rows, rejects)
                self.accepted += len(batch)
                if not self.accepted and self.rejected >= _HOPELESS:
                    raise InputError(f"none of the first rows can be used. {self._summary()}")
                if len(batch):
                    self.timed = self.timed or bool((batch.time != NO_TIME).any())
                    yield batch
        self._conclude()

    def _checked(self) -> Iterator[tuple[Batch, Rows, list[Reject]]]:
        for path in self._paths:
            name = name_of(path)
            fingerprint = self._fingerprints and self._fingerprints.start(name)
            for rows in self._rows(path, name):
                try:
                    batch, rejects = self._checker.check(rows)
                except InputError as error:
                    raise InputError(f"{name}: {error}{_first_row(rows)}") from None
                if fingerprint:
                    fingerprint.add(batch)
                yield batch, rows, rejects
            if fingerprint:
                fingerprint.finish()

    def _rows(self, path: str, name: str) -> Iterator[Rows]:
        """A log's rows. A field that no record has is a missing column, as it is in a table."""
        columns = self._checker.columns
        fields: dict[str, None] = {}
        missing: list[str] = []
        count = parsed = 0
        for rows in read_rows(path, columns.known, wanted=columns.wants, meter=self.meter):
            if not count:
                self._question_times(name, rows)
            if rows.layout.kind == "records" and (missing or not parsed):
                parsed += len(rows) - len(rows.faults)
                fields |= dict.fromkeys(rows.layout.names[: 1000 - len(fields)])
                lacking = columns.missing(rows.layout)
                missing = [role for role in missing or lacking if role in lacking] if parsed else []
            count += len(rows)
            if parsed >= _HOPELESS // 2 and any(columns.roles[role].required for role in missing):
                break
            yield rows
        if missing:
            layout = Layout("records", tuple(fields))
            raise InputError(f"{name}: {self._checker.explain(missing[0], layout)}")
        if not count:
            log.warning("warning: %s is empty: it has no events", name)

    def _question_times(self, name: str, rows: Rows) -> None:
        found = self._checker.columns.find(rows.layout).get("time")
        if found and not self._settings.time_format:
            if question := disguised_dates(values_of(rows, found)):
                raise InputError(f"{name}: {question}")

    def _account(self, rows: Rows, rejects: list[Reject]) -> None:
        fatal = next((r for r in rejects if self._strict or r.cause in _FATAL), None)
        if fatal:
            raise InputError(str(fatal))
        if self._on_rejects:
            self._on_rejects(rows, rejects)
        for reject in rejects:
            if len(self._examples) < _SHOWN or reject.cause not in self.causes:
                self._examples.append(reject)
            self.causes[reject.cause] += 1

    def _conclude(self) -> None:
        if self.rejected > self.accepted:
            raise InputError(f"most rows cannot be used. {self._summary()}")
        if self.accepted and self._settings.window and not self.timed:
            raise InputError("--window needs the time of events: name its column with --time-col")
        if self.rejected:
            log.warning("warning: %s", self._summary())
        if self.accepted:
            warn_of_doubts(self._settings, self._checker.vocabulary)

    def _summary(self) -> str:
        causes = ", ".join(f"{cause} {count:,}" for cause, count in self.causes.most_common())
        lines = [
            f"{self.rejected:,} of {self.accepted + self.rejected:,} rows rejected ({causes}):"
        ]
        lines += [f"  {reject}" for reject in self._examples]
        if self.rejected > len(self._examples):
            lines.append(f"  and {self.rejected - len(self._examples):,} more")
        return "\n".join(lines)


def _first_row(rows: Rows) -> str:
    """With no header to list, the first row shows what the columns are."""
    if rows.layout.kind != "numbered" or not len(rows):
        return ""
    return f". The first row is {quote(rows.text(0))}"
