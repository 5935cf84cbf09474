"""Bodies: reading a request's, writing JSON, and the one shape that every failure has."""

from collections.abc import Mapping, Sequence
from typing import Any

import orjson
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from streamseg.service.http.source import NotReadyError

RETRY_AFTER = {"Retry-After": "1"}
MAX_BODY_BYTES = 4 << 20


async def read_body(request: Request, limit: int = MAX_BODY_BYTES) -> bytearray:
    """The body, refused as soon as it is announced or seen to be too large."""
    too_large = HTTPException(413, f"the body is larger than {limit >> 20} MiB")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise too_large
    return body


def reply(body: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    """Serialize dataclasses and arrays directly: FastAPI's own encoder costs more than a lookup."""
    content = orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS)
    return Response(content, status, headers, "application/json")


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    return reply({"detail": detail}, status, headers)


def first_error(errors: Sequence[Mapping[str, Any]]) -> str:
    """The first of pydantic's errors, without the input, which may be large."""
    place = ".".join(str(part) for part in errors[0]["loc"][:2]) or "body"
    return f"{place}: {errors[0]['msg']}"


def answer_failures(app: FastAPI) -> None:
    """Make each failure of the app's routes a ``{"detail": text}``."""

    @app.exception_handler(HTTPException)
    async def refused(request: Request, error: HTTPException) -> Response:
        return problem(error.status_code, error.detail, error.headers)

    @app.exception_handler(RequestValidationError)
    async def malformed(request: Request, error: RequestValidationError) -> Response:
        return problem(422, first_error(error.errors()))

    @app.exception_handler(ClientDisconnect)
    async def cut_off(request: Request, error: ClientDisconnect) -> Response:
        return problem(400, "the body was cut off")

    @app.exception_handler(NotReadyError)
    async def unavailable(request: Request, error: NotReadyError) -> Response:
        return problem(503, str(error), RETRY_AFTER)
