"""The bodies of requests and answers, as the OpenAPI schema shows them."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, StrictFloat, StrictInt, StrictStr

from streamseg.model.choices.summary import ItemLift
from streamseg.model.profile import Profile

MAX_BATCH = 10_000
MAX_PAGE = 10_000

Version = Annotated[int, Field(description="The model's version: 1 for the first, 0 before it.")]


class Body(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Lookup(Body):
    """What is known of one user."""

    user: str
    segment: int | None
    """Null before the first model."""
    confidence: float | None
    """The probability that `segment` is the user's true segment."""
    events: int
    """The user's accepted events."""
    scores: dict[str, float]
    """The score in each category in which the user has an observation."""
    model: Version
    reason: str | None = None
    """Why the user has no segment. It is left out when they have one."""


class LookupRequest(Body):
    """Whom to look up."""

    model_config = ConfigDict(allow_inf_nan=False)

    users: Annotated[list[StrictStr | StrictInt | StrictFloat], Field(max_length=MAX_BATCH)]
    """Ids are text: 42 and "42" are one user."""


class Lookups(Body):
    """Many lookups under one model version, in the order asked."""

    model: Version
    users: list[Lookup]
    unknown: list[str]
    """The ids of which nothing is known."""


class Segments(Body):
    """The segments of the current model."""

    model: Version
    events: int
    users: int
    """The segments' users and the unassigned ones together."""
    unassigned: int
    segments: list[Profile]
    events_needed: int | None
    """After so many events, 90% of users are in the right segment. Null if that is unknown."""
    share_with_enough_events: float | None
    """The share of users who have that many."""
    supported_segments: int | None
    """How many segments the data bears out, however many were asked for."""


class SegmentItems(Body):
    """The items that set a segment apart, the most telling first."""

    model: Version
    segment: int
    items: list[ItemLift]


class Members(Body):
    """One page of a segment's users, in the order of their ids."""

    model: Version
    segment: int
    users: list[str]
    next: str | None
    """The value of `after` for the next page, or null on the last."""


class Health(Body):
    status: str


class Problem(Body):
    detail: str
    """What was wrong."""


def problems(reasons: dict[int, str]) -> dict[int | str, dict[str, Any]]:
    """Failures by status code, as a route declares them."""
    return {code: {"model": Problem, "description": reason} for code, reason in reasons.items()}
