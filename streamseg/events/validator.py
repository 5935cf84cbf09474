"""Turns raw rows into events, and says of each other row where it is and what is wrong.

The steps, for a log, a topic and a frame alike:

1. Find the column of each role (``columns``).
2. Select: apply ``--where``, and make a row of each element of a list (``selection``).
3. Read each role's values (``values``), and note each row's first fault.
4. Keep the rows without one, within the limits on labels and categories (``vocabulary``).
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.columnar.arrays import Int64s
from streamseg.errors import InputError
from streamseg.events.batch import NO_LABEL, NO_TIME, Batch, Links
from streamseg.events.columns import EVENT_WIDTHS, Columns, describe_choice, event_roles
from streamseg.events.fields import Found, best_of_each_list, time_values, values_of
from streamseg.events.lists import Unnested
from streamseg.events.probabilities import check_probability_settings, read_probabilities
from streamseg.events.rejects import Faults, Reject, RejectSummary, quote, refuse_fatal, rejects_of
from streamseg.events.selection import Selector, links_in, user_values
from streamseg.events.values.categories import read_categories
from streamseg.events.values.dictionary import Coded, as_dictionary, as_lists
from streamseg.events.values.ids import known_ids, read_ids, read_titles
from streamseg.events.values.labels import LabelReader, is_labelled
from streamseg.events.values.times import TimeReader
from streamseg.events.vocabulary import Vocabulary
from streamseg.settings import Settings
from streamseg_connectors.buffers import from_numpy, numbers, present
from streamseg_connectors.rows import EACH, Layout, Rows

log = logging.getLogger(__name__)

_MAX_SAID = 100
"""Different remarks about one stream. Messages with ever new fields would flood the log."""


@dataclass(frozen=True)
class Checked:
    """What became of some rows. Each row, or each element of its list, is counted once."""

    batch: Batch
    origins: Int64s
    """The row behind each event."""
    rejects: list[Reject]
    skipped: int
    """How many failed ``--where``."""
    link_origins: Int64s
    """The row behind each of the batch's links."""
    newcomers: tuple[set[str], set[str]]
    """The labels and categories that no earlier event had."""


class Validator:
    """Checks the rows of one stream.

    What becomes of a row depends on the row and its layout alone, with two exceptions. The limits
    on labels and categories count those that a state already has and those accepted since. And
    where the settings leave it open, the first events decide whether the stream has labels.
    """

    def __init__(
        self,
        settings: Settings,
        labels: Iterable[str] = (),
        categories: Iterable[str] = (),
        agree: Callable[[bool], bool] = bool,
    ) -> None:
        """``agree`` is told whether the first events have labels, and has the last word on it."""
        check_probability_settings(settings)
        self.settings = settings
        """Settled, once the first events have shown whether there are labels."""
        self.columns = Columns(event_roles(settings, labelled=is_labelled(settings)), EVENT_WIDTHS)
        self.labels = LabelReader(settings)
        self.times = TimeReader(settings.time_format)
        self.vocabulary = Vocabulary(labels, categories)
        self._selector, self._agree = Selector(settings), agree
        self._unseen = {name for name, role in self.columns.roles.items() if role.given}
        self._said: set[str] = set()
        self._absent = lru_cache(256)(self._explain_absent)
        self._announce = lru_cache(256)(self._announce_once)

    @property
    def labelled(self) -> bool | None:
        """Whether events need a label; None until that is settled."""
        return None if self.settings.awaits_labels else is_labelled(self.settings)

    def check(
        self, rows: Rows, *, user: pa.Array | None = None, time: pa.Array | None = None
    ) -> Checked:
        """``user`` and ``time`` (int64 microseconds) serve the rows that have none of their own.

        Only a table that lacks a column raises; among records, that is a reject like any other.
        """
        found = self.columns.find(rows.layout)
        if rows.layout.kind != "records" and (missing := self.missing(rows.layout)):
            raise InputError(self.explain(missing[0], rows.layout))
        self._warn_of_unseen(rows)
        if self.labelled is None:
            self._settle(rows, found, user)
        checked = self._read(rows, found, user, time, labelled=bool(self.labelled))
        self.vocabulary.add(*checked.newcomers)
        if len(checked.batch):
            self._announce(rows.layout, checked.batch.labelled)
        return checked

    def check_all(self, pieces: Iterable[Rows], *, strict: bool = True) -> list[Checked]:
        """As ``check``, for the pieces of one input. If it raises, they leave no trace.

        With ``strict`` any reject raises, and otherwise one that points to a wrong setting.
        """
        before, done = self.settings, list[Checked]()
        try:
            for rows in pieces:
                done.append(self.check(rows))
            rejects = [reject for checked in done for reject in checked.rejects]
            if strict and len(rejects) > 1:
                summary = RejectSummary()
                summary.count(sum(len(checked.batch) for checked in done), rejects)
                first = f"{rejects[0]} ({len(rejects):,} rows have faults)"
                raise InputError("\n".join([first, *summary.advice * summary.mostly_rejected]))
            refuse_fatal(rejects, strict=strict)
        except BaseException:
            self.settings = before
            for checked in done:
                self.vocabulary.remove(*checked.newcomers)
            raise
        return done

    def missing(self, layout: Layout) -> list[str]:
        """The roles that need a column and have none."""
        return [role for role in self.columns.missing(layout) if role != "label" or self.labelled]

    def explain(self, role: str, layout: Layout) -> str:
        """Why no column plays a role, and what to do."""
        message = self.columns.explain(role, layout)
        if role == "label":
            message += "; for events with no labels, use --by choices --pool choice"
        return message

    def _settle(self, rows: Rows, found: Found, user: pa.Array | None) -> None:
        """One label field among the first events is enough, so a few that lack it do no harm."""
        if rows.layout.kind == "records":
            has_events = len(self._read(rows, found, user, None, labelled=False).batch)
        else:
            has_events = len(rows)
        if has_events:
            self.settings = self.settings.settled(labelled=self._agree("label" in found))

    def _read(
        self,
        rows: Rows,
        found: Found,
        user: pa.Array | None,
        time: pa.Array | None,
        *,
        labelled: bool,
    ) -> Checked:
        everything, kept = self._selector.select(rows, found)
        selected = everything if kept is None else everything.take(kept)
        faults = dict(selected.rows.faults)
        batch, newcomers = self._events(selected, found, user, time, labelled, faults)
        good = np.arange(len(batch))
        if faults:
            good = np.delete(good, list(faults))
            batch = batch.take(good)
        link_origins = good[:0]
        if "anonymous" in found:
            linking, device, customer = links_in(everything, found, user)
            position = np.searchsorted(good if kept is None else kept[good], linking)
            link_origins = everything.origins[linking]
            if len(linking):
                moments = self._times(everything.take(linking), found, time, {})
                batch = replace(batch, links=Links(position, device, customer, moments))
        skipped = len(everything.rows) - len(selected.rows)
        rejects = _rejects(selected, faults)
        return Checked(batch, selected.origins[good], rejects, skipped, link_origins, newcomers)

    def _events(
        self,
        selected: Unnested,
        found: Found,
        user: pa.Array | None,
        time: pa.Array | None,
        labelled: bool,
        faults: Faults,
    ) -> tuple[Batch, tuple[set[str], set[str]]]:
        """An event for each row. Those of the rows in ``faults`` mean nothing."""
        rows, layout = selected.rows, selected.rows.layout

        def values(role: str) -> pa.Array:
            return values_of(rows, found.get(role, ()), lists=role == "category")

        users, anonymous = user_values(selected, found, user)
        users = read_ids(users, "user", self._absent("user", layout), faults)
        items = read_ids(values("item"), "item", self._absent("item", layout), faults)
        labels = Coded(np.zeros(len(rows), np.int32), [NO_LABEL])
        if labelled:
            absent = self._absent("label", layout)
            labels = self.labels.read(values("label"), absent, layout.separator == ";", faults)
        times = self._times(selected, found, time, faults)
        categories = read_categories(values("category"), faults) if "category" in found else None
        given = enumerate(self.settings.probability_col or (), 1)
        expected = [(name, values(f"probability {number}")) for number, name in given]
        batch = Batch(
            users,
            items,
            as_dictionary(labels),
            times,
            categories and as_lists(categories),
            title=self._titles(selected, found["title"]) if "title" in found else None,
            probabilities=read_probabilities(expected, faults) if expected else None,
            anonymous=anonymous,
            labelled=labelled,
        )
        return batch, self.vocabulary.newcomers(labels, categories, faults)

    def _times(
        self, selected: Unnested, found: Found, fallback: pa.Array | None, faults: Faults
    ) -> Int64s:
        times = np.full(len(selected.rows), NO_TIME)
        if "time" in found:
            times = self.times.read(time_values(selected.rows, found), faults)
        if fallback is None:
            return times
        others = np.where(present(fallback), numbers(fallback, np.int64), NO_TIME)
        return np.where(times == NO_TIME, others[selected.origins], times)

    def _titles(self, selected: Unnested, columns: tuple[str, ...]) -> pa.Array:
        titles = values_of(selected.rows, columns)
        if selected.steps and not self.settings.title_col:
            # The name of an order is not that of its products.
            inside = tuple(column for column in columns if EACH in column)
            elements = from_numpy(selected.are_elements)
            own = known_ids(values_of(selected.rows, inside))
            titles = pc.if_else(elements, own, known_ids(titles))
        return read_titles(titles)

    def _explain_absent(self, role: str, layout: Layout) -> str:
        """The message for a row that has no value for a role."""
        found = self.columns.find(layout)
        columns = found.get(role, ())
        if role == "user":
            columns = (*columns[:1], *found.get("anonymous", ())[:1])
        elif role == "item":
            columns = best_of_each_list(columns)
        else:
            columns = columns[:1]
        if not columns:
            return self.explain(role, layout)
        names = " or ".join(columns if layout.kind == "numbered" else map(quote, columns))
        return (
            f"no {role} in field {names}"
            if layout.kind == "records"
            else f"no value in column {names}"
        )

    def _warn_of_unseen(self, rows: Rows) -> None:
        """Records may lack any field, so a misspelt name would go unnoticed. Say so once."""
        if self._unseen and len(rows.faults) < len(rows):
            unseen, self._unseen = self._unseen, set()
            # Without these, each record is a reject that says the same.
            unseen -= {"item", "label"} if "anonymous" in unseen else {"user", "item", "label"}
            for role in self.columns.missing(rows.layout):
                if role in unseen:
                    log.warning("so far there is %s", self.explain(role, rows.layout))

    def _announce_once(self, layout: Layout, labelled: bool) -> None:
        found = self.columns.find(layout)
        used = {role: columns for role, columns in found.items() if labelled or role != "label"}
        if self._say(logging.INFO, f"Columns: {describe_choice(used, layout)}"):
            crossed = (warning for _, warning in self.columns.crossed(layout))
            for warning in (*crossed, *self.columns.ambiguous(layout)):
                log.warning("%s", warning)
        if labelled or "label" not in self.columns.roles:
            return
        if "label" in found:
            self._say(
                logging.WARNING,
                f"the first events had no label, so {quote(found['label'][0])} is not read. "
                "To use it, start again with --label-col",
            )
        else:
            self._say(
                logging.INFO,
                "No label was found, so users are segmented by what they choose (--by choices).",
            )

    def _say(self, level: int, text: str) -> bool:
        is_new = text not in self._said and len(self._said) < _MAX_SAID
        if is_new:
            self._said.add(text)
            log.log(level, "%s", text)
        return is_new


def _rejects(unnested: Unnested, faults: Faults) -> list[Reject]:
    """Each names its row of the input, and its element if it is one."""
    rejects = rejects_of(unnested.rows, faults)
    for reject, origin in zip(rejects, unnested.origins[sorted(faults)].tolist(), strict=True):
        if unnested.steps and (element := unnested.element(reject.row)):
            reject.message = f"{element}: {reject.message}"
        reject.row = origin
    return rejects
