"""Keeps the number of labels and categories within the limits."""

from collections.abc import Iterable

import numpy as np

from streamseg.columnar.arrays import Int32s
from streamseg.events.rejects import Faults, quote
from streamseg.events.values.categories import Names
from streamseg.events.values.dictionary import Coded
from streamseg.settings import MAX_CATEGORIES, MAX_LABELS
from streamseg_connectors.rows import Fault

NO_ROOM = ("too_many_labels", "too_many_categories")
"""The causes with which a full vocabulary rejects."""


class Vocabulary:
    """The labels and categories of accepted events. The first to come are the ones admitted."""

    def __init__(self, labels: Iterable[str], categories: Iterable[str]) -> None:
        self.reset(labels, categories)

    def newcomers(
        self, labels: Coded[str], categories: Coded[Names] | None, faults: Faults
    ) -> tuple[set[str], set[str]]:
        """The labels and categories that the good rows would add. A row with no room is a fault."""
        lists = categories or Coded(np.zeros(len(labels.codes), np.int32), [()])
        if self.labels.issuperset(labels.values) and all(
            map(self.categories.issuperset, lists.values)
        ):
            return set(), set()
        good = np.ones(len(labels.codes), bool)
        good[list(faults)] = False
        new_labels = {labels.values[code] for code in _used(labels.codes[good])} - self.labels
        new_names = {name for code in _used(lists.codes[good]) for name in lists.values[code]}
        new_names -= self.categories
        if self._has_room(len(new_labels), len(new_names)):
            return new_labels, new_names
        return self._in_turn(labels, lists, faults)

    def add(self, labels: set[str], categories: set[str]) -> None:
        self.labels |= labels
        self.categories |= categories

    def reset(self, labels: Iterable[str], categories: Iterable[str]) -> None:
        """Know only these, once an engine has freed those that nothing uses any more."""
        self.labels, self.categories = set(labels), set(categories)

    def remove(self, labels: set[str], categories: set[str]) -> None:
        self.labels -= labels
        self.categories -= categories

    def _has_room(self, labels: int, categories: int) -> bool:
        return (not labels or len(self.labels) + labels <= MAX_LABELS) and (
            not categories or len(self.categories) + categories <= MAX_CATEGORIES
        )

    def _in_turn(
        self, labels: Coded[str], lists: Coded[Names], faults: Faults
    ) -> tuple[set[str], set[str]]:
        new_labels: set[str] = set()
        new_names: set[str] = set()
        for row, codes in enumerate(zip(labels.codes.tolist(), lists.codes.tolist(), strict=True)):
            if row in faults:
                continue
            label = {labels.values[codes[0]]} - self.labels - new_labels
            names = set(lists.values[codes[1]]) - self.categories - new_names
            if label and not self._has_room(len(new_labels) + 1, 0):
                faults[row] = _too_many_labels(min(label))
            elif names and not self._has_room(0, len(new_names) + len(names)):
                faults[row] = too_many_categories(min(names))
            else:
                new_labels |= label
                new_names |= names
        return new_labels, new_names


def _used(codes: Int32s) -> list[int]:
    return [int(code) for code in np.flatnonzero(np.bincount(codes))]


def _too_many_labels(label: str) -> Fault:
    return Fault(
        "too_many_labels",
        f"with {quote(label)} there are more than {MAX_LABELS} different labels. If the label is "
        "a price or another amount, cut it into classes with --label-bins; if it is an id, "
        "choose another column with --label-col",
    )


def too_many_categories(name: str) -> Fault:
    return Fault(
        "too_many_categories",
        f"with {quote(name)} there are more than {MAX_CATEGORIES:,} different categories: "
        "is that column an id or a title? Choose another with --category-col, or with "
        "--items-category-col in a catalogue",
    )
