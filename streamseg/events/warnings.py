"""Warnings of logs that can be read, but are probably not what was meant."""

import logging
import unicodedata
from collections.abc import Iterator

import numpy as np

from streamseg.columnar.arrow import list_bounds
from streamseg.events.batch import NO_CATEGORY, Batch
from streamseg.events.catalogue import Catalogue
from streamseg.events.rejects import listing, quote
from streamseg.events.values.labels import declared_labels, is_labelled
from streamseg.events.values.numbers import parse_number
from streamseg.events.vocabulary import Vocabulary
from streamseg.model.pools.kinds import POOLS
from streamseg.settings import Settings

log = logging.getLogger(__name__)

_SAMPLED = 200
"""Events of each batch."""

_MANY_LABELS = 12
"""More than a scale from 0 to 10 has."""


class LogWarnings:
    """Looks at a sample of the events for ids that will not match as their owner expects."""

    def __init__(self, catalogue: Catalogue | None) -> None:
        self._catalogue = catalogue
        self._asked = self._unknown = 0
        self._first_unknown = ""
        self._of_ids: dict[str, str] = {}

    def add(self, batch: Batch) -> None:
        sample = batch.take(np.arange(0, len(batch), 1 + len(batch) // _SAMPLED))
        for text in (*sample.user.to_pylist(), *sample.item.to_pylist()):
            if text.endswith(".0") and text[:-2].isdecimal():
                self._of_ids.setdefault("float", text)
            elif len(text) > 2 and text[0] == text[-1] == "'":
                self._of_ids.setdefault("quoted", text)
            elif text.startswith(("[{", '["', "['", '{"')):
                self._of_ids.setdefault("json", text)
            elif not unicodedata.is_normalized("NFC", text):
                self._of_ids.setdefault("accents", text)
        if self._catalogue is not None:
            own = sample.categories
            needy = np.ones(len(sample), bool) if own is None else np.diff(list_bounds(own)) == 0
            unknown = np.flatnonzero(needy & (self._catalogue.find(sample.item) < 0))
            self._asked += int(needy.sum())
            self._unknown += len(unknown)
            if len(unknown) and not self._first_unknown:
                self._first_unknown = sample.item[int(unknown[0])].as_py()

    def warn(self, settings: Settings, vocabulary: Vocabulary) -> None:
        warn_of_vocabulary(settings, vocabulary)
        for warning in self._found():
            log.warning("%s", warning)

    def _found(self) -> Iterator[str]:
        if text := self._of_ids.get("float"):
            yield f"ids are text, so {quote(text)} is not {quote(text[:-2])}. Was it once a float?"
        if text := self._of_ids.get("quoted"):
            yield f"only double quotes quote a field, so the id {quote(text)} keeps its single ones"
        if text := self._of_ids.get("json"):
            yield (
                f"the id {quote(text)} is a list or object written as text, and counts as one id. "
                "To read inside it, export the log as JSON or Parquet with that field nested"
            )
        if text := self._of_ids.get("accents"):
            yield (
                f"the id {quote(text)} has accents as separate characters (Unicode NFD). "
                "Ids are kept exact, so it is not the same as one typed in the usual way"
            )
        if self._catalogue is not None and self._unknown > self._asked / 10:
            share, examples = self._unknown / self._asked, self._catalogue.item[:3].to_pylist()
            yield (
                f"about {share:.0%} of the events have an item that is not in the catalogue, such "
                f"as {quote(self._first_unknown)}, and count as {quote(NO_CATEGORY)}. "
                f"The catalogue has ids such as {listing(examples)}"
            )


def warn_of_vocabulary(settings: Settings, vocabulary: Vocabulary) -> None:
    for warning in (*_of_labels(settings, vocabulary.labels), *_of_names(vocabulary.categories)):
        log.warning("%s", warning)


def _of_labels(settings: Settings, labels: set[str]) -> Iterator[str]:
    if len(labels) == 1 and POOLS[settings.pool].predicts_labels and settings.by == "labels":
        yield (
            f"every event has the label {quote(min(labels))}, so labels cannot tell users apart. "
            "To segment by which items they choose, use --by choices. "
            "--pool choice scores how usual those items are"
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
