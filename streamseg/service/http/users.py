"""The lookup routes, which are the hot ones."""

from collections.abc import Callable, Coroutine
from time import perf_counter
from typing import Any

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.routing import APIRoute
from prometheus_client import CollectorRegistry, Histogram
from pydantic import ValidationError
from starlette.convertors import PathConvertor, register_url_convertor

from streamseg.events.ids import id_text
from streamseg.service.http import schema
from streamseg.service.http.guard import read_body
from streamseg.service.http.replies import first_error, problem, reply
from streamseg.service.http.source import Source

_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)

_ID = {
    "name": "id",
    "in": "path",
    "required": True,
    "description": "Any text, percent-encoded as UTF-8.",
    "schema": {"type": "string"},
}


class _AnyText(PathConvertor):
    """Starlette's ``path`` stops at a line break, which an id may hold."""

    regex = "(?s:.+)"


register_url_convertor("any_text", _AnyText())


class DirectRoute(APIRoute):
    """A route that is in the schema, but hands the bare request to its endpoint.

    FastAPI's solving of parameters takes longer than a lookup does.
    """

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        return self.endpoint


def add_user_routes(app: FastAPI, source: Source, registry: CollectorRegistry) -> None:
    latency = Histogram(
        "streamseg_lookup_seconds",
        "Time to answer a lookup, forwarding included.",
        ["kind"],
        buckets=_BUCKETS,
        registry=registry,
    )
    single, batch = latency.labels("single"), latency.labels("batch")

    async def look_up_user(request: Request) -> Response:
        """A user's segment and scores."""
        started = perf_counter()
        user = id_text(request.path_params["id"]) or ""
        try:
            found = await source.lookup(user)
            return reply(found) if found else problem(404, f'no events are known of user "{user}"')
        finally:
            single.observe(perf_counter() - started)

    async def look_up_users(request: Request) -> Response:
        """Many users' segments and scores, all under one model version."""
        users = _asked_for(await read_body(request))
        with batch.time():
            version, answers = await source.lookups(users)
            unknown = [user for user, found in zip(users, answers, strict=True) if not found]
            known = [found for found in answers if found]
            return reply({"model": version, "users": known, "unknown": unknown})

    app.router.add_api_route(
        "/v1/users/{id:any_text}",
        look_up_user,
        tags=["users"],
        response_model=schema.Lookup,
        responses=schema.problems({404: "No events are known of this user."}),
        openapi_extra={"parameters": [_ID]},
        route_class_override=DirectRoute,
    )
    content = {"application/json": {"schema": schema.LookupRequest.model_json_schema()}}
    app.router.add_api_route(
        "/v1/users:lookup",
        look_up_users,
        methods=["POST"],
        tags=["users"],
        response_model=schema.Lookups,
        responses=schema.problems({413: "Too many users or bytes.", 422: "A malformed body."}),
        openapi_extra={"requestBody": {"required": True, "content": content}},
        route_class_override=DirectRoute,
    )


def _asked_for(body: bytearray) -> list[str]:
    try:
        users = schema.LookupRequest.model_validate_json(body).users
        return [id_text(user) or "" for user in users]
    except ValidationError as invalid:
        errors = invalid.errors(include_input=False)
    if errors[0]["type"] == "too_long":
        raise HTTPException(413, f"ask for at most {schema.MAX_BATCH:,} users at a time")
    raise HTTPException(422, f'{first_error(errors)}; send {{"users": ["id", ...]}}')
