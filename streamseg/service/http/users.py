"""The lookup routes, which are the hot ones."""

from collections.abc import Awaitable, Callable
from time import perf_counter

from fastapi import FastAPI, HTTPException, Request, Response
from prometheus_client import CollectorRegistry, Histogram
from pydantic import ValidationError
from starlette.types import ASGIApp, Receive, Scope, Send

from streamseg.events.values.ids import id_text
from streamseg.service.http import schema
from streamseg.service.http.guard import read_body
from streamseg.service.http.replies import RETRY_AFTER, first_error, problem, reply
from streamseg.service.http.source import NotReadyError, Source

_USERS = "/v1/users/"
_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)

_ID = {
    "name": "id",
    "in": "path",
    "required": True,
    "description": "Any text, percent-encoded as UTF-8.",
    "schema": {"type": "string"},
}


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


def add_user_routes(app: FastAPI, source: Source, registry: CollectorRegistry) -> None:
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
            return reply(found) if found else problem(404, f'no events are known of user "{user}"')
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
            known = [found for found in answers if found]
            return reply({"model": version, "users": known, "unknown": unknown})


def _asked_for(body: bytearray) -> list[str]:
    try:
        users = schema.LookupRequest.model_validate_json(body).users
        return [id_text(user) or "" for user in users]
    except ValidationError as invalid:
        errors = invalid.errors(include_input=False)
    if errors[0]["type"] == "too_long":
        raise HTTPException(413, f"ask for at most {schema.MAX_BATCH:,} users at a time")
    raise HTTPException(422, f'{first_error(errors)}; send {{"users": ["id", ...]}}')
