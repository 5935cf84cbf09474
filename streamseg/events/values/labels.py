"""Labels: one spelling for each, classes for numbers, and their order."""

import re
import unicodedata
from bisect import bisect_right
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise, permutations

import numpy as np
import pyarrow as pa

from streamseg.errors import InputError
from streamseg.events.batch import NO_LABEL
from streamseg.events.rejects import Faults, listing, quote
from streamseg.events.values.dictionary import Coded, interpret
from streamseg.events.values.ids import MAX_NAME_CHARACTERS, PADDING
from streamseg.events.values.numbers import is_ambiguous, parse_number, plain_numbers
from streamseg.model.pools.kinds import POOLS
from streamseg.settings import Settings, spell
from streamseg_connectors.rows import Fault
from streamseg_connectors.values import text_of

# What databases, data frames and spreadsheets write for a value that is missing.
_MISSING = re.compile(
    r"|nan|<?na>?|#?n/a|[(<\[]?null[)>\]]?|\\n|undefined|\(not set\)|[-+]?inf(inity)?|#[a-z/0]+[!?]"
)


def is_labelled(settings: Settings) -> bool:
    """Whether a label column is read. The ``choice`` pool needs none."""
    asked = settings.label_col or settings.labels or settings.label_bins
    return POOLS[settings.pool].predicts_labels or bool(asked)


def declared_labels(settings: Settings) -> list[str] | None:
    """The labels that the settings fix, weakest first."""
    if settings.labels:
        return [label.strip() for label in settings.labels]
    if not settings.label_bins:
        return None
    cuts = [spell(cut) for cut in settings.label_bins]
    return [f"<{cuts[0]}", *(f"{low}..{high}" for low, high in pairwise(cuts)), f">={cuts[-1]}"]


def label_order(settings: Settings, names: Iterable[str]) -> list[str]:
    """``names``, weakest first: as declared, or else by value, or else alphabetically."""
    declared = {name: rank for rank, name in enumerate(declared_labels(settings) or ())}

    def key(name: str) -> tuple[int, bool, float, str]:
        number = parse_number(name)
        return declared.get(name, len(declared)), number is None, number or 0.0, name

    return sorted(names, key=key)


def canonical(text: str) -> str:
    """``Click``, `` click`` and ``click`` are one label, and so are 4, 4.0 and 4,0."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    text = unicodedata.normalize("NFKC", folded).strip(PADDING)
    number = parse_number(text)
    return text if number is None else text_of(number) or text


class LabelReader:
    """Turns what a label column holds into labels."""

    def __init__(self, settings: Settings) -> None:
        self._cuts = settings.label_bins
        self._declared = declared_labels(settings) or []
        self._spelling = {canonical(label): label for label in self._declared}
        if len(self._spelling) < len(self._declared):
            raise InputError(f"--labels: {listing(self._declared)} names one label twice")
        self._spelling |= _other_truths(self._spelling)
        self._needs_order = settings.repeats == "strongest" and not self._declared
        self.label_of = lru_cache(1 << 14)(self._label_of)

    def read(self, column: pa.Array, absent: str, comma: bool, faults: Faults) -> Coded[str]:
        """``absent`` is the message for no label; ``comma`` says that 1,234 is below 2."""
        # Prices are too many to take one by one.
        values = plain_numbers(column) if self._cuts else None
        if self._cuts and values is not None and np.isfinite(values).all():
            classes = np.searchsorted(self._cuts, values, side="right")
            return Coded(classes.astype(np.int32), self._declared)

        def meaning(text: str) -> str | Fault:
            # Long texts stay out of the cache.
            read = self.label_of if len(text) <= MAX_NAME_CHARACTERS else self._label_of
            return read(text, comma) or Fault("no_label", absent)

        return interpret(column, meaning, NO_LABEL, faults)

    def _label_of(self, text: str, comma: bool) -> str | Fault | None:
        text = text.strip(PADDING)
        if len(text) > MAX_NAME_CHARACTERS:
            return Fault("bad_label", f"the label is longer than {MAX_NAME_CHARACTERS} characters")
        if is_ambiguous(text) and not comma:
            spellings = f"{text.replace(',', '')} or {text.replace(',', '.')}"
            return Fault("bad_label", f"the label {quote(text)} is ambiguous: write {spellings}")
        label = canonical(text)
        number = parse_number(label)
        if self._cuts and number is not None:
            return self._declared[bisect_right(self._cuts, number)]
        if label in self._spelling:
            return self._spelling[label]
        if _MISSING.fullmatch(label):
            return Fault("no_label", f"the label {quote(text)} stands for none") if label else None
        return (
            self._objection(text, ordered=number is not None or label in ("false", "true")) or label
        )

    def _objection(self, text: str, *, ordered: bool) -> Fault | None:
        label = f"the label {quote(text)}"
        if self._cuts:
            return Fault("bad_label", f"{label} is not a number, which --label-bins needs")
        if self._declared:
            known = listing(self._declared, 8)
            return Fault("unknown_label", f"{label} is not one of --labels ({known})")
        if self._needs_order and not ordered:
            return Fault(
                "unordered_label",
                f"{label} has no rank, which --repeats strongest needs: "
                "give --labels, weakest first, as in --labels skip,click,buy",
            )
        return None


def _other_truths(spelling: dict[str, str]) -> dict[str, str]:
    """Where the labels are just 0 and 1, false and true mean them too, and the other way round."""
    for declared, others in permutations([("0", "1"), ("false", "true")]):
        if spelling.keys() == set(declared):
            return dict(zip(others, map(spelling.__getitem__, declared), strict=True))
    return {}
