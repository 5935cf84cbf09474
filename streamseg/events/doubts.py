"""Warnings of logs that can be read, but are probably not what was meant."""

import logging
import unicodedata
from collections.abc import Iterator

import numpy as np

from streamseg.columnar.arrow import list_bounds, to_arrow
from streamseg.events.batch import NO_CATEGORY, Batch
from streamseg.events.catalogue import Catalogue
from streamseg.events.labels import declared_labels, is_labelled
from streamseg.events.numerals import parse_number
from streamseg.events.rejects import listing, quote
from streamseg.events.vocabulary import Vocabulary
from streamseg.settings import Settings

log = logging.getLogger(__name__)

_MANY_LABELS = 12
"""More than a scale from 0 to 10 has."""


class Coverage:
    """Estimates the share of events that the catalogue knows, among those that need it.

    Ids that lost their leading zeros on one side would otherwise go unnoticed.
    """

    def __init__(self, catalogue: Catalogue | None) -> None:
        self._catalogue = catalogue
        self._asked = self._unknown = 0
        self._example = ""

    def add(self, batch: Batch) -> None:
        if self._catalogue is None:
            return
        rows = np.arange(0, len(batch), 1 + len(batch) // 1000)
        if batch.categories is not None:
            rows = rows[np.diff(list_bounds(batch.categories))[rows] == 0]
        unknown = rows[self._catalogue.find(batch.item.take(to_arrow(rows))) < 0]
        self._asked, self._unknown = self._asked + len(rows), self._unknown + len(unknown)
        if len(unknown) and not self._example:
            self._example = batch.item[int(unknown[0])].as_py()

    def warn(self) -> None:
        if self._catalogue is not None and self._unknown > self._asked / 10:
            log.warning(
                "warning: about %.0f%% of the events have an item that is not in the catalogue, "
                "such as %s, and count as %s. The catalogue has ids such as %s",
                100 * self._unknown / self._asked,
                quote(self._example),
                quote(NO_CATEGORY),
                listing(self._catalogue.item[:3].to_pylist()),
            )


def warn_of_doubts(settings: Settings, vocabulary: Vocabulary) -> None:
    for doubt in (*_of_labels(settings, vocabulary.labels), *_of_names(vocabulary.categories)):
        log.warning("warning: %s", doubt)


def _of_labels(settings: Settings, labels: set[str]) -> Iterator[str]:
    if len(labels) == 1 and settings.pool != "choice":
        yield (
            f"every event has the label {quote(min(labels))}, so labels cannot tell users apart. "
            "To segment by which items they choose, use --pool choice"
        )
    if declared_labels(settings) or not is_labelled(settings):
        return
    words = sorted(label for label in labels if parse_number(label) is None)
    if len(labels) > _MANY_LABELS:
        yield (
            f"there are {len(labels)} different labels, such as {listing(sorted(labels)[:3])}. "
            "If the label is a price or another amount, cut it into classes with --label-bins; "
            "if it is an id, choose another column with --label-col"
        )
    elif 0 < len(words) < len(labels):
        yield (
            f"the labels are numbers, but also {listing(words, 5)}. "
            "--labels or --label-bins rejects those that are not meant"
        )
    elif twins := _twins(labels):
        yield f"{listing(twins)} are different labels. --labels rejects those that are not meant"


def _of_names(categories: set[str]) -> Iterator[str]:
    if twins := _twins(categories):
        yield f"{listing(twins)} are spelt differently, and so are different categories"


def _twins(names: set[str]) -> list[str]:
    """Two names that differ only in case, width or closing punctuation, if there are any."""
    seen: dict[str, str] = {}
    for name in sorted(names):
        twin = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip(".!,;"), name)
        if twin != name:
            return [twin, name]
    return []
