"""Which column plays which role: the one that a flag names, or else one with a usual name."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamseg.events.rejects import listing, quote
from streamseg.settings import ReadSettings, flag
from streamseg_connectors.buffers import from_numpy, numbers, present, strings
from streamseg_connectors.rows import Layout, Rows
from streamseg_connectors.values import as_text, is_list

Found = dict[str, tuple[str, ...]]
"""For each role that was found, the columns that could play it, the best first."""

NONE = "none"
"""As a flag's value: use no column for an optional role."""

# Best first, without case or punctuation.
USER_NAMES = """user userid customerid customer uid visitorid visitor clientid memberid buyerid
    shopperid reviewerid accountid distinctid userpseudoid username client member buyer shopper"""
ITEM_NAMES = """item itemid productid product sku movieid movie iid asin parentasin stockcode skuid
    productsku articleid bookid isbn trackid songid videoid contentid listingid businessid"""
LABEL_NAMES = """label rating stars eventtype event action eventname actiontype behaviortype
    behavior behaviour interaction interactiontype feedback response outcome liked like clicked
    click purchased converted overall score type"""
CATEGORY_NAMES = """category categories genres genre categoryname categoryid categorycode
    itemcategory productcategory itemcategories productcategories department"""
TIME_NAMES = """time timestamp eventtime eventtimestamp ts datetime timestampms unixtime
    unixreviewtime occurredat createdat date eventdate invoicedate orderdate"""

EVENT_WIDTHS = (3, 4)
"""The columns of a log in MovieLens's layout, without and with its time."""

_ALSO_VALUES = ("liked", "like", "clicked", "click", "purchased", "converted")
_LONGEST = 1000
_REPEATED = re.compile(r" \(column \d+\)$")
_ENVELOPE = re.compile(r"(?:(?:data|payload|properties|event|after|body|value|attributes)\.)+")


@dataclass(frozen=True)
class Role:
    setting: str
    given: str | None
    usual: str
    required: bool
    customary: int
    """Its position in a file laid out as MovieLens's are: with ``::`` and no header."""


def event_roles(settings: ReadSettings, *, labelled: bool = True) -> dict[str, Role]:
    roles = {
        "user": Role("user_col", settings.user_col, USER_NAMES, True, 1),
        "item": Role("item_col", settings.item_col, ITEM_NAMES, True, 2),
        "label": Role("label_col", settings.label_col, LABEL_NAMES, True, 3),
        "category": Role("category_col", settings.category_col, CATEGORY_NAMES, False, 0),
        "time": Role("time_col", settings.time_col, TIME_NAMES, False, 4),
    }
    if not labelled:
        del roles["label"]
    return {name: role for name, role in roles.items() if role.required or role.given != NONE}


class Columns:
    """Finds the columns of any layout, always in the same way."""

    def __init__(self, roles: Mapping[str, Role], customary_widths: tuple[int, ...]) -> None:
        self.roles = roles
        self._widths = customary_widths
        self._ranks = {
            name: {usual: rank for rank, usual in enumerate(role.usual.split())}
            for name, role in roles.items()
        }
        self._could_serve = lru_cache(4096)(self._has_role)
        self.find = lru_cache(256)(self._find)

    def wants(self, name: str) -> bool:
        """Whether the column with this name or position could play a role."""
        return name in ("1", "2", "3", "4") or (len(name) <= _LONGEST and self._could_serve(name))

    def known(self, name: str) -> bool:
        """Whether a name is a sign of a header."""
        if _plain(name).isdecimal():
            return False
        asked = any(name == role.given for role in self.roles.values())
        return asked or (self.wants(name) and _plain(name) not in _ALSO_VALUES)

    def missing(self, layout: Layout) -> list[str]:
        """The roles that are required or were asked for, and that no column plays."""
        found = self.find(layout)
        return [
            name
            for name, role in self.roles.items()
            if name not in found and (role.required or self._asked(role, layout))
        ]

    def explain(self, name: str, layout: Layout) -> str:
        """Why a role is missing, and what settles it."""
        role, width = self.roles[name], len(layout.names)
        option = flag(role.setting)
        if layout.kind == "numbered":
            needed = [flag(role.setting) for role in self.roles.values() if role.required]
            example = " ".join(f"{option} {place}" for place, option in enumerate(needed, 1))
            asked = f"{option} {quote(role.given)} is not there: " if role.given else ""
            return (
                f"{asked}{width} column{'s' * (width != 1)} and no header was found. "
                f"Give the columns by position, as in {example}, or by name if there is a header"
            )
        word = "field" if layout.kind == "records" else "column"
        there = f"the {word}s are {listing(layout.names)}" if width else f"there are no {word}s"
        if role.given and self._asked(role, layout):
            return f"no {word} {quote(role.given)} for {option}; {there}"
        return f"no {name} {word} was found; {there}. Name it with {option}"

    def crossed(self, layout: Layout) -> Iterator[tuple[str, str]]:
        """Each setting whose position the header gainsays, with a sentence that says how."""
        if layout.kind != "named":
            return
        usual = {name: self._usual(name, list(layout.names), layout) for name in self.roles}
        for name, (column, *_) in self.find(layout).items():
            role, own = self.roles[name], usual[name]
            if not (role.given and role.given.isdecimal() and own) or column in own:
                continue
            if any(column in others for others in usual.values()):
                where = f"{flag(role.setting)} {role.given} is the column {quote(column)}"
                yield role.setting, f"{where}, not {quote(own[0])}"

    def _has_role(self, column: str) -> bool:
        plain = {_plain(column), _plain(_unwrapped(column))}
        return any(
            not plain.isdisjoint(self._ranks[name])
            or (role.given is not None and _likeness(role.given, column) is not None)
            for name, role in self.roles.items()
        )

    def _find(self, layout: Layout) -> Found:
        asked = {
            name: _named(role.given, layout)
            for name, role in self.roles.items()
            if role.given and self._asked(role, layout)
        }
        # The items may well serve as their own categories; no other column has two roles.
        taken = {column for name in asked if name != "category" for column in asked[name][:1]}
        free = [column for column in layout.names if column not in taken]
        found = {
            name: asked[name] if name in asked else self._usual(name, free, layout)
            for name in self.roles
        }
        return {name: columns for name, columns in found.items() if columns}

    def _asked(self, role: Role, layout: Layout) -> bool:
        """Records have no order, so a position that a state remembers from a table is let go."""
        if role.given and role.given.isdecimal() and layout.kind == "records":
            return False
        return bool(role.given)

    def _usual(self, name: str, columns: list[str], layout: Layout) -> tuple[str, ...]:
        if layout.kind == "numbered":
            return self._customary(name, layout)
        ranks, given = self._ranks[name], self.roles[name].given
        ranked = []
        for column in columns:
            outer, inner = ranks.get(_plain(column)), ranks.get(_plain(_unwrapped(column)))
            if outer is not None or inner is not None:
                ranked.append(((outer is None, outer or inner or 0, column != name), column))
            elif column == given:
                ranked.append(((True, len(ranks), True), column))
        return tuple(column for _, column in sorted(ranked))

    def _customary(self, name: str, layout: Layout) -> tuple[str, ...]:
        width = len(layout.names)
        places = {
            name: str(role.customary if role.customary >= 0 else width)
            for name, role in self.roles.items()
        }
        agrees = all(role.given in (None, places[name]) for name, role in self.roles.items())
        customary = layout.separator == "::" and width in self._widths and agrees
        return (places[name],) if customary and places[name] in layout.names else ()


def values_of(rows: Rows, columns: tuple[str, ...], *, lists: bool = False) -> pa.Array:
    """A role's values. In records, each row has those of the best field that it fills.

    With ``lists``, a list is its entries joined by ``|``; otherwise it is no value.
    """
    arrays = []
    for column in columns if rows.layout.kind == "records" else columns[:1]:
        for array in rows.columns.get(column, ()):
            if not is_list(array.type):
                arrays.append(array)
            elif lists:
                arrays.append(_joined(array))
    if len(arrays) > 1:
        return pc.coalesce(*map(as_text, arrays))
    return arrays[0] if arrays else pa.nulls(len(rows), pa.string())


def _joined(lists: pa.Array) -> pa.Array:
    lengths = pc.list_value_length(lists)
    sizes = np.where(present(lengths), numbers(lengths.cast(pa.int32()), np.int32), 0)
    empty, bar = strings(["", "|"])
    values = lists.flatten()
    if pa.types.is_nested(values.type):
        values = pa.nulls(len(values))
    entries = pc.coalesce(as_text(values), empty)
    bounds = from_numpy(np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32))
    joined = pc.binary_join(pa.ListArray.from_arrays(bounds, entries), bar)
    return joined.take(from_numpy(np.arange(len(sizes)), sizes > 0))


def _plain(name: str) -> str:
    folded = unicodedata.normalize("NFKC", _REPEATED.sub("", name)).casefold()
    return "".join(filter(str.isalnum, folded))


def _unwrapped(name: str) -> str:
    envelope = _ENVELOPE.match(name.lower())
    return name[envelope.end() :] if envelope else name


def _likeness(given: str, column: str) -> int | None:
    """0 for the same name, 1 for one that differs only in case, spaces or punctuation."""
    if given == column:
        return 0
    return 1 if _plain(given) and _plain(given) == _plain(column) else None


def _named(given: str, layout: Layout) -> tuple[str, ...]:
    # pandas calls unnamed columns 0, 1 and so on, and a position counts from 1 all the same.
    if given.isdecimal() and len(given) < 6 and 1 <= int(given) <= len(layout.names):
        return (layout.names[int(given) - 1],)
    alike = ((_likeness(given, column), column) for column in layout.names)
    return tuple(column for _, column in sorted(pair for pair in alike if pair[0] is not None))
