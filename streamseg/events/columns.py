"""Which column plays which role: the one that a flag names, or else one with a usual name."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache

from streamseg.events.conditions import parse_conditions
from streamseg.events.fields import Found, serving
from streamseg.events.lists import lists_above
from streamseg.events.rejects import listing, quote
from streamseg.settings import ReadSettings, flag
from streamseg_connectors.rows import EACH, Layout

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
TITLE_NAMES = """itemname productname itemtitle producttitle movietitle booktitle trackname title
    description productdescription itemdescription name"""
LIST_NAMES = """products items lineitems orderitems orderlines cartitems ecommerceitems
    ecommerceproducts orderlineitems orderproducts"""

EVENT_WIDTHS = (3, 4)
"""The columns of a log in MovieLens's layout, without and with its time."""

_ALSO_VALUES = ("liked", "like", "clicked", "click", "purchased", "converted")
_OF_PRODUCTS = ("type", "score", "uid")
"""In a list of products these describe the product, so a field around the list comes first."""
_LONGEST = 1000
"""A longer name is data, and is not worth comparing."""
_SHOWN = 120
"""Characters of a name in a message. Snowplow's have up to a hundred, and differ at their ends."""
_SUFFIX = re.compile(r"( \(column \d+\)|:(token|float)(_seq)?)$")
"""What marks a repeated name in a header, or gives its type in RecBole's files."""
_ENVELOPE = re.compile(
    r"(?:(?:data|payload|properties|event|after|body|value|attributes|_source)\.)+"
)


@dataclass(frozen=True)
class Role:
    setting: str
    given: str | None
    usual: str
    required: bool
    customary: int
    """Its position in a file laid out as MovieLens's are: with ``::`` and no header."""
    exclusive: bool = True
    """Whether a column that is named for it can play no other role."""
    lists: str = ""
    """For the item: the usual names of lists that have an item in each element."""


def event_roles(settings: ReadSettings, *, labelled: bool = True) -> dict[str, Role]:
    roles = {
        "user": Role("user_col", settings.user_col, USER_NAMES, True, 1),
        "item": Role("item_col", settings.item_col, ITEM_NAMES, True, 2, lists=LIST_NAMES),
        "label": Role("label_col", settings.label_col, LABEL_NAMES, True, 3),
        "category": Role("category_col", settings.category_col, CATEGORY_NAMES, False, 0, False),
        "time": Role("time_col", settings.time_col, TIME_NAMES, False, 4),
        "title": Role("title_col", settings.title_col, TITLE_NAMES, False, 0, False),
    }
    if not labelled:
        del roles["label"]
    if settings.anonymous_col:
        roles["anonymous"] = Role("anonymous_col", settings.anonymous_col, "", False, 0)
    for number, column in enumerate(settings.probability_col or (), 1):
        roles[f"probability {number}"] = Role("probability_col", column, "", True, 0)
    for number, condition in enumerate(parse_conditions(settings.where, settings.time_format), 1):
        roles[f"where {number}"] = Role("where", condition.column, "", True, 0, False)
    return {name: role for name, role in roles.items() if role.required or role.given != NONE}


class Columns:
    """Finds the columns of any layout, always in the same way.

    If the item is in a list, the other roles are looked for in its element, and then around it.
    """

    def __init__(self, roles: Mapping[str, Role], customary_widths: tuple[int, ...]) -> None:
        self.roles = roles
        self._widths = customary_widths
        self._ranks = {
            name: {usual: rank for rank, usual in enumerate(role.usual.split())}
            for name, role in roles.items()
        }
        self._given = set(map(_plain, self.asked)) - {""}
        self._times = {*self._ranks["time"], *self._given} if "time" in roles else set()
        self._lists = {*roles["item"].lists.split()}
        self._could_serve = lru_cache(4096)(self._has_role)
        self.find = lru_cache(256)(self._find)

    @property
    def asked(self) -> list[str]:
        """The names and paths that the user gave."""
        return [role.given for role in self.roles.values() if role.given]

    def wants(self, name: str) -> bool:
        """Whether the column with this name or position could play a role."""
        return name in ("1", "2", "3", "4") or (len(name) <= _LONGEST and self._could_serve(name))

    def known(self, name: str) -> bool:
        """Whether a name is a sign of a header."""
        if _plain(name).isdecimal():
            return False
        is_word = _plain(name) in _ALSO_VALUES or _plain(name) in self._ranks.get("title", ())
        return name in self.asked or (self.wants(name) and not is_word)

    def missing(self, layout: Layout) -> list[str]:
        """The roles that are required or were asked for, and that no column plays."""
        found = self.find(layout)
        stood_in = ("user",) if "anonymous" in found else ()
        return [
            name
            for name, role in self.roles.items()
            if name not in found
            and ((role.required and name not in stood_in) or self._asked(role, layout))
        ]

    def explain(self, name: str, layout: Layout) -> str:
        """Why a role is missing, and what settles it."""
        role, width = self.roles[name], len(layout.names)
        option = flag(role.setting)
        if layout.kind == "numbered":
            needed = [
                flag(role.setting) for role in self.roles.values() if role.required and role.usual
            ]
            places = enumerate(needed[: max(width, 2)], 1)
            example = " ".join(f"{option} {place}" for place, option in places)
            asked = f"{option} {quote(role.given)} is not there: " if role.given else ""
            return (
                f"{asked}{width} column{'s' * (width != 1)} and no header was found. "
                f"Give the columns by position, as in {example}, or by name if there is a header"
            )
        word = "field" if layout.kind == "records" else "column"
        there = (
            f"the {word}s are {listing(layout.names, longest=_SHOWN)}"
            if width
            else f"there are no {word}s"
        )
        if role.given and (self._asked(role, layout) or not role.usual):
            near = _nearest(role.given, layout.names)
            guess = f" (did you mean {quote(near, _SHOWN)}?)" if near else ""
            return f"no {word} {quote(role.given, _SHOWN)} for {option}{guess}; {there}"
        return f"no {name} {word} was found; {there}. Name it with {option}"

    def crossed(self, layout: Layout) -> Iterator[tuple[str, str]]:
        """Each setting whose position the header contradicts, with a sentence that says how."""
        if layout.kind != "named":
            return
        names = list(layout.names)
        usual = {name: self._usual(name, names, layout) * (name != "title") for name in self.roles}
        found = self.find(layout)
        for name in filter(found.__contains__, self.roles):
            role, own, column = self.roles[name], usual[name], found[name][0]
            if not (role.given and role.given.isdecimal() and own) or column in own:
                continue
            if any(column in others for others in usual.values()):
                where = f"{flag(role.setting)} {role.given} is the column {quote(column)}"
                yield role.setting, f"{where}, not {quote(own[0])}"

    def ambiguous(self, layout: Layout) -> Iterator[str]:
        """A sentence for each number that was taken for a position, but is a column's name too."""
        found = self.find(layout)
        for name, role in self.roles.items():
            column = _at(role.given, layout) if role.given in layout.names and role.given else None
            if column not in (None, role.given) and found.get(name) == (column,):
                yield (
                    f"the {name}'s column {role.given} is read as a position counted from 1, "
                    f"which is the column named {quote(found[name][0])}"
                )

    def _has_role(self, column: str) -> bool:
        path, each, inner = column.rpartition(EACH)
        if each and not self._is_followed(path):
            return False
        if each and inner in ("", "id"):
            return True
        if column in self.asked:
            return True
        parts = column.split(".")
        endings = {_plain(".".join(parts[start:])) for start in range(len(parts))}
        plain = {_plain(inner), _plain(_unwrapped(inner))}
        if not {_other_half(name) for name in plain}.isdisjoint(self._times):
            return True
        return not (
            endings.isdisjoint(self._given) and all(map(plain.isdisjoint, self._ranks.values()))
        )

    def _is_followed(self, path: str) -> bool:
        """Whether the fields in a list could matter."""
        return self._is_usual_list(path) or any(g.startswith(_plain(path)) for g in self._given)

    def _is_usual_list(self, path: str) -> bool:
        return EACH not in path and _plain(_unwrapped(path)) in self._lists

    def _find(self, layout: Layout) -> Found:
        by_name = self._are_numbers_names(layout)
        asked = {
            name: _named(role.given, layout, by_name=by_name)
            for name, role in self.roles.items()
            if role.given and self._asked(role, layout)
        }
        taken = {
            column for name in asked if self.roles[name].exclusive for column in asked[name][:1]
        }
        free = [column for column in layout.names if column not in taken]
        items = self._items(asked.get("item"), free, layout)
        scopes = self._scopes(items)
        found = {}
        for name, role in self.roles.items():
            if name == "item":
                found[name] = items
            elif role.given and name in asked:
                found[name] = (*_within(scopes, role.given, layout), *asked[name])
            else:
                found[name] = self._usual(name, free, layout, scopes)
        for column in found.get("time", ())[:1]:
            if other := _other_half(_plain(_unwrapped(column))):
                half = "date" if other.endswith("date") else "time of day"
                found[half] = _within([""], other, layout)
        return {name: tuple(dict.fromkeys(columns)) for name, columns in found.items() if columns}

    def _items(
        self, asked: tuple[str, ...] | None, free: list[str], layout: Layout
    ) -> tuple[str, ...]:
        """A message's own item comes before those in its lists, which may be mere suggestions."""
        given = self.roles["item"].given or ""
        plain = self._usual("item", free, layout) if asked is None else asked
        if not self._lists:
            return plain
        lists = dict.fromkeys(path for name in layout.names for path in lists_above(name))
        usual = sorted(path for path in lists if self._is_usual_list(path.removesuffix(EACH)))
        if asked is None:
            listed = [column for path in usual for column in self._in_list(path, free)]
        else:
            whole = [path for path in lists if _plain(path) == _plain(given)]
            listed = [column for path in whole for column in self._in_list(path, free)]
            listed += _within(usual, given, layout)
        return (*plain, *listed)

    def _in_list(self, path: str, columns: list[str]) -> list[str]:
        """The usual item fields of a list's elements. In a list of lines, ``id`` is the line's."""
        ranked = sorted(self._ranked("item", columns, path))
        own = path + "id" in columns and "line" not in path.lower()
        return [*(column for _, column in ranked), *[path + "id"] * own]

    def _scopes(self, items: tuple[str, ...]) -> list[str]:
        """The prefixes under which other roles are looked for before the top, innermost first."""
        listed = [column for column in items if EACH in column and self._lists]
        scopes = [path for column in listed for path in reversed([*lists_above(column)])]
        if listed and self.roles["item"].given:
            scopes += [listed[0][: dot.end()] for dot in re.finditer(r"\.", listed[0])][::-1]
        return list(dict.fromkeys(scopes))

    def _are_numbers_names(self, layout: Layout) -> bool:
        """pandas calls unnamed columns 0, 1 and so on. A 0 can only be meant as such a name."""
        return layout.kind == "named" and any(
            role.given in layout.names and role.given.isdecimal() and not _at(role.given, layout)
            for role in self.roles.values()
            if role.given
        )

    def _asked(self, role: Role, layout: Layout) -> bool:
        """Records have no order, so a position that a state remembers from a table is let go."""
        if role.given and role.given.isdecimal() and layout.kind == "records":
            return False
        return bool(role.given)

    def _usual(
        self, name: str, columns: list[str], layout: Layout, scopes: Sequence[str] = ()
    ) -> tuple[str, ...]:
        if layout.kind == "numbered":
            return self._customary(name, layout)
        lists = [scope for scope in scopes if scope.endswith(EACH)]
        ranked = [
            ((bool(scope) and _plain(column[len(scope) :]) in _OF_PRODUCTS, depth, rank), column)
            for depth, scope in enumerate([*lists, ""])
            for rank, column in self._ranked(name, columns, scope)
        ]
        return tuple(column for _, column in sorted(ranked))

    def _ranked(
        self, name: str, columns: list[str], scope: str
    ) -> Iterator[tuple[tuple[bool, int, bool], str]]:
        """The columns in a scope that have a usual name for a role, each with a key to sort by."""
        ranks, given = self._ranks[name], self.roles[name].given
        for column in columns:
            field = column.removeprefix(scope)
            if not column.startswith(scope) or EACH in field:
                continue
            outer, inner = ranks.get(_plain(field)), ranks.get(_plain(_unwrapped(field)))
            if outer is not None or inner is not None:
                yield (outer is None, outer or inner or 0, field != name), column
            elif column == given:
                yield (True, len(ranks), True), column

    def _customary(self, name: str, layout: Layout) -> tuple[str, ...]:
        width = len(layout.names)
        places = {
            name: str(role.customary if role.customary >= 0 else width)
            for name, role in self.roles.items()
        }
        agrees = all(
            role.given in (None, places[name]) for name, role in self.roles.items() if role.usual
        )
        customary = layout.separator == "::" and width in self._widths and agrees
        return (places[name],) if customary and places[name] in layout.names else ()


def describe_choice(found: Found, layout: Layout) -> str:
    """``user = "userId", item = "movieId"``, with the columns that came second."""
    parts = []
    for role, columns in found.items():
        if role.startswith("where"):
            continue  # The user named it, and it plays no part in the event.
        best, *others = serving(columns, layout)
        shown = f"column {best}" if layout.kind == "numbered" else quote(best, _SHOWN)
        halves = (*found.get("date", ()), *found.get("time of day", ()))
        unread = [column for column in columns[1:] if column not in (*others, *halves)]
        for word, names in (("or else", others), ("not", unread)):
            shown += f" ({word} {listing(names, 5, _SHOWN)})" * bool(names)
        is_further = role.startswith("probability") and role != "probability 1"
        parts.append(shown if is_further else f"{role.removesuffix(' 1')} = {shown}")
    return ", ".join(parts) + " (no header)" * (layout.kind == "numbered")


def _plain(name: str) -> str:
    folded = unicodedata.normalize("NFKC", _SUFFIX.sub("", name)).casefold()
    return "".join(filter(str.isalnum, folded))


def _other_half(plain: str) -> str:
    """``ordertime`` for ``orderdate``, and the other way round; else empty."""
    other = {"date": "time", "time": "date"}.get(plain[-4:])
    return plain[:-4] + other if other and not plain.endswith("datetime") else ""


def _unwrapped(name: str) -> str:
    envelope = _ENVELOPE.match(name.lower())
    return name[envelope.end() :] if envelope else name


def _likeness(given: str, column: str) -> int | None:
    """0 for the same name, 1 if only case or punctuation differ, 2 if it is in an envelope."""
    if given == column:
        return 0
    spellings = [_plain(column), _plain(_unwrapped(column))]
    return 1 + spellings.index(plain) if (plain := _plain(given)) and plain in spellings else None


def _at(given: str, layout: Layout) -> str | None:
    """The column at a position, counted from 1."""
    is_position = given.isdecimal() and len(given) < 6 and 1 <= int(given) <= len(layout.names)
    return layout.names[int(given) - 1] if is_position else None


def _named(given: str, layout: Layout, *, by_name: bool) -> tuple[str, ...]:
    if not by_name and (column := _at(given, layout)) is not None:
        return (column,)
    return _within([""], given, layout)


def _within(scopes: Sequence[str], given: str, layout: Layout) -> tuple[str, ...]:
    """The columns that have the given name after one of these prefixes."""
    alike = [
        (depth, likeness, column)
        for depth, scope in enumerate(scopes)
        for column in layout.names
        if column.startswith(scope)
        and (likeness := _likeness(given, column.removeprefix(scope))) is not None
    ]
    return tuple(column for *_, column in sorted(alike))


def _nearest(given: str, names: Sequence[str]) -> str | None:
    """The name that was probably meant: one that is spelt much alike, or ends so."""
    spellings = {_plain(name.rpartition(".")[2]): name for name in names if len(name) < _LONGEST}
    spellings |= {_plain(name): name for name in names if len(name) < _LONGEST}
    return next(
        (spellings[near] for near in get_close_matches(_plain(given), spellings, 1, 0.7)), None
    )
