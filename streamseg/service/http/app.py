"""The routes: lookups, segments and the dashboard, behind the bearer token."""

import asyncio
import hmac
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from time import perf_counter
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Path, Query, Request, Response
from fastapi.responses import HTMLResponse
from prometheus_client import CollectorRegistry, Histogram
from pydantic import ValidationError
from starlette.types import ASGIApp, Receive, Scope, Send

from streamseg import __version__
from streamseg.engine.records import Lookup
from streamseg.engine.statistics import SegmentStatistics
from streamseg.events.values.ids import id_text, other_spellings
from streamseg.model.choices.summary import MOST_ITEMS
from streamseg.service.http import schema
from streamseg.service.http.operations import add_operation_routes
from streamseg.service.http.replies import (
    RETRY_AFTER,
    answer_failures,
    first_error,
    problem,
    read_body,
    reply,
)
from streamseg.service.http.source import NotReadyError, Source, Status
from streamseg.views.pages import dashboard_page
from streamseg.views.pictures import picture_data

OPEN_PATHS = frozenset({"/", "/healthz", "/readyz"})
"""Probes carry no token, and the dashboard's page holds no data: it asks for the token itself."""

_USERS = "/v1/users/"
_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)
"""Seconds, from a lookup in memory to one that waits for another worker."""

_ID = {
    "name": "id",
    "in": "path",
    "required": True,
    "description": "Any text, percent-encoded as UTF-8.",
    "schema": {"type": "string"},
}
_SegmentId = Annotated[int, Path(alias="id", ge=-(2**63), lt=2**63)]
_SEGMENT_PROBLEMS = schema.problems({404: "No such segment.", 422: "A malformed parameter."})


def build_app(
    source: Source, status: Callable[[], Status], registry: CollectorRegistry, token: str | None
) -> FastAPI:
    app = FastAPI(
        title="streamseg",
        summary="Live customer segments. Each answer comes from one model version.",
        version=__version__,
        # FastAPI's two documentation pages load their scripts from other hosts.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    _add_user_routes(app, source, registry)
    _add_segment_routes(app, source)
    _add_dashboard(app, source, status)
    add_operation_routes(app, source, status, registry)
    answer_failures(app)
    if token:
        app.add_middleware(TokenGuard, token=token)  # the last to be added runs first
    _complete_schema(app.openapi(), guarded=bool(token))
    return app


def _complete_schema(document: dict[str, Any], *, guarded: bool) -> None:
    """Add what holds for many routes alike. FastAPI keeps and serves this very document."""
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    content = {"application/json": {"schema": {"$ref": "#/components/schemas/Problem"}}}
    for path, operations in document["paths"].items():
        for operation in operations.values():
            answers = operation["responses"]
            if path not in OPEN_PATHS:
                operation["security"] = [{"token": []}] if guarded else [{}, {"token": []}]
                answers["401"] = {"description": "No token, or a wrong one.", "content": content}
            if path not in ("/", "/metrics"):
                answers["503"] = {
                    "description": "Not now: the detail says why.",
                    "headers": {"Retry-After": {"schema": {"type": "integer"}}},
                    "content": content,
                }


class TokenGuard:
    """ASGI middleware that refuses requests without the bearer token."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = app
        self._token = token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] == "http" and scope["path"] not in OPEN_PATHS and not self._admits(scope):
            reason = "send the service's token as the header Authorization: Bearer TOKEN"
            app = problem(401, reason, {"WWW-Authenticate": "Bearer"})
        await app(scope, receive, send)

    def _admits(self, scope: Scope) -> bool:
        for name, value in scope["headers"]:
            if name == b"authorization":
                scheme, _, token = value.partition(b" ")
                matches = hmac.compare_digest(token.strip(), self._token)
                return matches and scheme.lower() == b"bearer"
        return False


class LookupShortcut:
    """ASGI middleware that answers a single lookup ahead of the router.

    Routing takes longer than the lookup does, and no route matches an id with a line break.
    """

    def __init__(self, app: ASGIApp, answer: Callable[[str], Awaitable[Response]]) -> None:
        self._app, self._answer = app, answer

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope.get("method") == "GET" and scope["path"].startswith(_USERS):
            app = await self._answer(scope["path"].removeprefix(_USERS))
        await app(scope, receive, send)


def _add_user_routes(app: FastAPI, source: Source, registry: CollectorRegistry) -> None:
    latency = Histogram(
        "streamseg_lookup_seconds",
        "Time to answer a lookup, forwarding included.",
        ["kind"],
        buckets=_BUCKETS,
        registry=registry,
    )
    _add_single(app, source, latency.labels("single"))
    _add_batch(app, source, latency.labels("batch"))


def _add_single(app: FastAPI, source: Source, latency: Histogram) -> None:
    async def answer(user: str) -> Response:
        started = perf_counter()
        try:
            found = await source.lookup(id_text(user) or "")
            if found is None:
                return _no_user(user, source)
            return reply(_explained(found))
        except NotReadyError as error:
            return problem(503, str(error), RETRY_AFTER)
        finally:
            latency.observe(perf_counter() - started)

    app.add_middleware(LookupShortcut, answer=answer)

    # Declared as a route too, for the schema and so that other methods get their 405.
    @app.get(
        _USERS + "{id:path}",
        tags=["users"],
        response_model=schema.Lookup,
        responses=schema.problems({404: "No events are known of this user."}),
        openapi_extra={"parameters": [_ID]},
    )
    async def look_up_user(request: Request) -> Response:
        """A user's segment and scores."""
        return await answer(request.path_params["id"])


def _add_batch(app: FastAPI, source: Source, latency: Histogram) -> None:
    content = {"application/json": {"schema": schema.LookupRequest.model_json_schema()}}

    @app.post(
        "/v1/users:lookup",
        tags=["users"],
        response_model=schema.Lookups,
        responses=schema.problems({413: "Too many users or bytes.", 422: "A malformed body."}),
        openapi_extra={"requestBody": {"required": True, "content": content}},
    )
    async def look_up_users(request: Request) -> Response:
        """Many users' segments and scores, all under one model version."""
        users = _asked_for(await read_body(request))
        with latency.time():
            version, answers = await source.lookups(users)
            unknown = [user for user, found in zip(users, answers, strict=True) if not found]
            known = [_explained(found) for found in answers if found]
            return reply({"model": version, "users": known, "unknown": unknown})


def _no_user(user: str, source: Source) -> Response:
    detail = f'no events are known of user "{user}"'
    for spelling, advice in other_spellings(id_text(user) or "").items():
        if source.has_locally(spelling):
            return problem(404, f'{detail}, but some are of "{spelling}". {advice}')
    return problem(404, detail)


def _explained(found: Lookup) -> object:
    return found if found.segment is not None else asdict(found) | {"reason": found.reason}


def _asked_for(body: bytearray) -> list[str]:
    try:
        users = schema.LookupRequest.model_validate_json(body).users
        return [id_text(user) or "" for user in users]
    except ValidationError as invalid:
        errors = invalid.errors(include_input=False)
    if errors[0]["type"] == "too_long":
        raise HTTPException(413, f"ask for at most {schema.MAX_BATCH:,} users at a time")
    raise HTTPException(422, f'{first_error(errors)}; send {{"users": ["id", ...]}}')


def _add_segment_routes(app: FastAPI, source: Source) -> None:
    @app.get("/v1/segments", tags=["segments"], response_model=schema.Segments)
    async def list_segments() -> Response:
        """Each segment's size and profile. The list is empty before the first model."""
        return await asyncio.to_thread(_describe, await source.statistics())

    @app.get(
        "/v1/segments/{id}/users",
        tags=["segments"],
        response_model=schema.Members,
        responses=_SEGMENT_PROBLEMS,
    )
    async def list_members(
        segment: _SegmentId,
        after: Annotated[str, Query(description="The previous page's `next`.")] = "",
        limit: Annotated[int, Query(ge=1, le=schema.MAX_PAGE)] = 1000,
    ) -> Response:
        """A segment's users, a page at a time."""
        page = await source.members(segment, after, limit + 1)
        if page is None:
            return _no_segment(segment)
        version, users = page
        last = users[limit - 1] if len(users) > limit else None
        return reply({"model": version, "segment": segment, "users": users[:limit], "next": last})

    @app.get(
        "/v1/segments/{id}/items",
        tags=["segments"],
        response_model=schema.SegmentItems,
        responses=_SEGMENT_PROBLEMS,
    )
    async def list_items(
        segment: _SegmentId, limit: Annotated[int, Query(ge=1, le=schema.MAX_PAGE)] = MOST_ITEMS
    ) -> Response:
        """The items that set a segment apart. There are none under `--by labels`."""
        model = (await source.statistics(brief=True)).model
        if model is None or segment not in model.ids:
            return _no_segment(segment)
        choices = model.choices
        items = choices.summary.items(model.ids.index(segment), limit) if choices else []
        return reply({"model": model.version, "segment": segment, "items": items})


def _no_segment(segment: int) -> Response:
    return problem(404, f"there is no segment {segment}; /v1/segments lists them")


def _add_dashboard(app: FastAPI, source: Source, status: Callable[[], Status]) -> None:
    @app.get("/", tags=["operations"], response_class=HTMLResponse)
    async def show_dashboard() -> Response:
        """A page that shows the current model and refreshes itself."""
        return HTMLResponse(dashboard_page())

    @app.get("/v1/dashboard", include_in_schema=False)
    async def feed_dashboard() -> Response:
        now = status()
        figures = {
            "event_rate": now.event_rate,
            "lag": now.lag,
            "model_age": now.model_age,
            "problem": now.stalled or now.waiting,
        }
        pictures = await asyncio.to_thread(picture_data, await source.statistics())
        return reply(pictures | {"status": figures})


def _describe(statistics: SegmentStatistics) -> Response:
    return reply(
        {
            "model": statistics.model.version if statistics.model else 0,
            "events": statistics.events,
            "users": statistics.users,
            "unassigned": statistics.unassigned,
            "segments": statistics.profiles(),
            "events_needed": statistics.events_needed,
            "share_with_enough_events": statistics.share_with_enough_events,
            "supported_segments": statistics.supported_segments,
        }
    )
