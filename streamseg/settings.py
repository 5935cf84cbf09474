"""Settings, each declared once: a field here is a flag, a TOML key, a variable and a keyword."""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import timedelta
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    field_validator,
    model_validator,
)

from streamseg.errors import InputError

MAX_SEGMENTS = 100
MAX_LABELS = 64
MAX_CATEGORIES = 100_000

_SECONDS = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1, "ms": 0.001}


def flag(name: str) -> str:
    """The command-line spelling of a setting."""
    return "--" + name.replace("_", "-")


def parse_duration(value: object) -> timedelta:
    """Read a span such as ``90d`` or ``1.5h``."""
    if not isinstance(value, timedelta):
        match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?(ms|[wdhms])", str(value).strip())
        if not match:
            raise ValueError("give a number and a unit (ms, s, m, h, d or w), such as 10m or 90d")
        value = timedelta(seconds=min(float(match[1]) * _SECONDS[match[2]], 1e12))
    if value <= timedelta(0):
        raise ValueError("must be longer than zero")
    return value


def spell(value: object) -> str:
    """A setting's value as one would type it."""
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
        unit = next((unit for unit in "dhm" if seconds % _SECONDS[unit] == 0), "s")
        return f"{seconds / _SECONDS[unit]:f}".rstrip("0").rstrip(".") + unit
    if isinstance(value, tuple):
        return ",".join(map(spell, value))
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _split(value: object) -> object:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return list(value) if isinstance(value, Iterable) else [value]


def _listed(value: object) -> object:
    return [] if value is None else [value] if isinstance(value, str) else value


def _whole(value: object) -> int | None:
    text = str(value).strip().replace("_", "")
    return int(text) if text.isdecimal() else None


Duration = Annotated[timedelta, BeforeValidator(parse_duration), PlainSerializer(spell)]
Numbers = Annotated[tuple[float, ...], BeforeValidator(_split)]
Names = Annotated[tuple[str, ...], BeforeValidator(_split)]


def option(default: Any, metavar: str, description: str) -> Any:
    """Declare a setting. ``...`` as the default makes it required."""
    return Field(default, title=metavar, description=description)


class Options(BaseModel):
    """A group of settings, shown under one heading of ``--help``."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", coerce_numbers_to_str=True, defer_build=True
    )
    heading: ClassVar[str]

    @classmethod
    def parse(cls, values: Mapping[str, object]) -> Self:
        """Check values from any source, and name the setting that is wrong."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            first = error.errors()[0]
            reason = first["msg"].removeprefix("Value error, ")
            if not first["loc"]:
                raise InputError(reason) from None
            name = flag(str(first["loc"][0]))
            if first["type"] == "missing":
                raise InputError(f"{name} is required") from None
            raise InputError(f"{name}: {reason[0].lower()}{reason[1:]}") from None


_COLUMN = "a name, a dotted path into JSON or a 1-based position. Usual names are found without it."


class ReadSettings(Options):
    """How a row becomes an event."""

    heading: ClassVar[str] = "Reading events"

    user_col: str | None = option(None, "COLUMN", f"The user's column: {_COLUMN}")
    item_col: str | None = option(None, "COLUMN", "The item's column.")
    label_col: str | None = option(None, "COLUMN", "The label's column.")
    category_col: str | None = option(None, "COLUMN", "The category's column, or none.")
    time_col: str | None = option(None, "COLUMN", "The time's column, or none.")
    time_format: str | None = option(
        None,
        "FORMAT",
        "A strptime pattern such as %d/%m/%Y, an epoch unit (s, ms, us, ns) or excel.",
    )
    title_col: str | None = option(None, "COLUMN", "The column of the item's name, or none.")
    anonymous_col: str | None = option(
        None, "COLUMN", "The device's id, for events that have no user. A login links the two."
    )
    probability_col: Names | None = option(
        None, "COLUMN,...", "For --pool given: the stronger label's probability, or each label's."
    )
    where: Annotated[list[str], BeforeValidator(_listed)] = option(
        [], "CONDITION", "Keep only events that meet this, such as Quantity>0. Repeatable."
    )


class Settings(ReadSettings):
    """Everything that decides what a stream of events turns into."""

    heading: ClassVar[str] = "Segmenting"

    items: Path | None = option(None, "FILE", "A catalogue of items and their categories (a|b).")
    items_id_col: str | None = option(None, "COLUMN", "The catalogue's item column.")
    items_category_col: str | None = option(
        None, "COLUMN", "The catalogue's category column, or a range of 0/1 columns such as 6-24."
    )
    items_title_col: str | None = option(None, "COLUMN", "The catalogue's column of item names.")
    label_bins: Numbers | None = option(
        None, "CUTS", "Cut a numeric label into classes: 4, or 2.5,4. A cut belongs above."
    )
    labels: Names | None = option(
        None, "A,B,C", "The labels, weakest first. Without it they are discovered."
    )
    segments: int | Literal["auto"] = option("auto", "K|auto", "The number of segments.")
    by: Literal["labels", "choices", "both"] = option(
        "labels",
        "labels|choices|both",
        "What sets users apart: how they respond, which items they choose, or both. "
        "A log without labels gets choices.",
    )
    pool: Literal["category", "item", "choice", "given"] = option(
        "category", "category|item|choice|given", "The model that users are compared with."
    )
    smoothing: Annotated[float, Field(ge=0, allow_inf_nan=False)] = option(
        10.0, "S", "Pseudo-observations that steady rare items and categories."
    )
    repeats: Literal["latest", "strongest", "all"] = option(
        "latest", "latest|strongest|all", "What counts when a user meets an item again."
    )
    normalize: Literal["entropy", "degree"] = option(
        "entropy", "entropy|degree", "What a score's negative log-likelihood is divided by."
    )
    rank: Annotated[int, Field(ge=1, le=MAX_SEGMENTS)] | None = option(
        None, "R", "The factorization's rank. Without it, it is chosen from the data."
    )
    refine: bool = option(False, "", "Always assign by latent classes, fixed between snapshots.")
    seed: Annotated[int, Field(ge=0, lt=2**32)] = option(0, "N", "The seed of all random choices.")
    snapshot_every: int | Duration | Literal["auto"] | None = option(
        "auto", "N|10m|auto|never", "Refit after so many events, or so much time."
    )
    window: Duration | None = option(None, "SPAN", "Drop observations older than this: 90d.")

    @field_validator("segments", mode="before")
    @classmethod
    def _check_segments(cls, value: object) -> object:
        if value == "auto":
            return value
        if not 1 <= (count := _whole(value) or 0) <= MAX_SEGMENTS:
            raise ValueError(f"give auto or a number from 1 to {MAX_SEGMENTS}, not {value!r}")
        return count

    @field_validator("snapshot_every", mode="before")
    @classmethod
    def _check_schedule(cls, value: object) -> object:
        if value in ("auto", "never", None):
            return None if value == "never" else value
        try:
            return _whole(value) or parse_duration(value)
        except ValueError:
            raise ValueError(
                f"give a number of events, a span such as 10m, auto or never, not {value!r}"
            ) from None

    @field_validator("label_bins")
    @classmethod
    def _check_cuts(cls, cuts: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if cuts is None:
            return None
        if not 0 < len(cuts) < MAX_LABELS or not all(map(math.isfinite, cuts)):
            raise ValueError(f"give 1 to {MAX_LABELS - 1} finite numbers")
        if any(low >= high for low, high in pairwise(cuts)):
            raise ValueError("the cuts must rise, as in 2.5,4")
        return cuts

    @model_validator(mode="after")
    def _check_labels(self) -> Self:
        if self.labels is None:
            return self
        distinct = {label.strip().casefold() for label in self.labels} - {""}
        if len(distinct) != len(self.labels) or not 0 < len(distinct) <= MAX_LABELS:
            raise ValueError(
                f"--labels: give 1 to {MAX_LABELS} different names, none of them empty"
            )
        if self.label_bins and len(self.labels) != len(self.label_bins) + 1:
            raise ValueError(
                f"--label-bins makes {len(self.label_bins) + 1} classes, "
                f"but --labels names {len(self.labels)}"
            )
        return self

    @property
    def awaits_labels(self) -> bool:
        """Whether the first events decide the pool, by having labels or not: see ``settled``."""
        needs_labels = "by" in self.model_fields_set and self.by != "choices"
        named = self.label_col or self.labels or self.label_bins
        return not (needs_labels or named or "pool" in self.model_fields_set)

    def settled(self, *, labelled: bool) -> "Settings":
        """These settings for events that have labels, or for those that have none."""
        if not self.awaits_labels:
            return self
        by, pool = (self.by, self.pool) if labelled else ("choices", "choice")
        return self.model_copy(update={"by": by, "pool": pool})

    def saved(self) -> dict[str, Any]:
        """The values for a state to keep, but for those that its first events will decide."""
        undecided = {"by", "pool"} - self.model_fields_set if self.awaits_labels else set()
        return self.model_dump(mode="json", exclude=undecided)

    def continuing(self, saved: "Settings", *, retune: bool = False) -> "Settings":
        """These settings, completed by those that a state was saved with.

        One that was given and contradicts the state is refused by name. With ``retune``, those
        that the stored observations do not depend on may change.
        """
        given = {name: getattr(self, name) for name in self.model_fields_set}
        for name in _FIXED if retune else _FIXED + _TUNABLE:
            before = getattr(saved, name)
            is_open = saved.awaits_labels and name in ("by", "pool")
            if given.get(name, before) != before and not is_open:
                built = f"without {flag(name)}"
                if before is not None and before is not False:
                    built = f"with {flag(name)} {spell(before)}".removesuffix(" True")
                way_out = "start a new state" if name in _FIXED else "add --retune to change it"
                raise InputError(
                    f"{flag(name)} contradicts the state, which was built {built}: "
                    f"leave it out, or {way_out}"
                )
        return saved.model_copy(update=given)


_FIXED = ("pool", "repeats", "label_bins", "labels")
_TUNABLE = ("by", "segments", "smoothing", "normalize", "rank", "refine", "seed", "window")


class StateOptions(Options):
    """How an existing state is carried on."""

    heading: ClassVar[str] = "Segmenting"

    retune: bool = option(
        False, "", f"Let these differ from the state's: {', '.join(map(flag, _TUNABLE))}."
    )
