"""What a request must pass before a route sees it: the bearer token and the size limits."""

import hmac

from fastapi import HTTPException, Request
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from streamseg.service.http.replies import problem

MAX_HEAD_BYTES = 64 << 10
MAX_BODY_BYTES = 4 << 20

OPEN_PATHS = frozenset({"/", "/healthz", "/readyz"})
"""Probes carry no token, and the dashboard's page holds no data: it asks for the token itself."""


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


class BoundedProtocol(HttpToolsProtocol):
    """uvicorn's fast HTTP/1.1 protocol, which by itself buffers a head of any size.

    The parser reports a header only once it is whole, so this counts the bytes fed to it since it
    last delivered a head or a piece of body. That bounds trailers too.
    """

    _undelivered = 0

    def data_received(self, data: bytes) -> None:
        while data and not self.transport.is_closing():
            room = MAX_HEAD_BYTES - self._undelivered
            if not room:
                self.send_400_response(f"The URL and headers exceed {MAX_HEAD_BYTES >> 10} KiB.")
                return
            piece, data = data[:room], data[room:]
            self._undelivered += len(piece)
            super().data_received(piece)

    def on_headers_complete(self) -> None:
        self._undelivered = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._undelivered = 0
        super().on_body(body)
