"""Runs the routes on a thread of their own, beside whatever keeps the engine."""

import errno
import logging
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI
from prometheus_client import CollectorRegistry
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from streamseg.columnar.jit import never_waiting_for_compiler
from streamseg.errors import StreamsegError
from streamseg.service.http.app import build_app
from streamseg.service.http.options import Address, HttpOptions
from streamseg.service.http.source import Source, Status

log = logging.getLogger(__name__)

MAX_HEAD_BYTES = 64 << 10


@contextmanager
def serving(
    source: Source,
    status: Callable[[], Status],
    options: HttpOptions,
    registry: CollectorRegistry,
    add_routes: Callable[[FastAPI], None] | None = None,
) -> Iterator[str]:
    """Answer requests until the block ends. Yields the server's URL."""
    app = build_app(source, status, registry, options.secret)
    if add_routes:
        add_routes(app)
    with _listen(options.address) as listener:
        url = f"http://{options.address._replace(port=listener.getsockname()[1])}"
        server = uvicorn.Server(_configure(app))
        thread = threading.Thread(target=_run, args=(server, listener), name="http", daemon=True)
        thread.start()
        try:
            while not server.started:
                thread.join(0.01)
                if not thread.is_alive():
                    raise StreamsegError(f"the HTTP server on {url} did not start")
            log.info("Listening on %s", url)
            yield url
        finally:
            server.should_exit = True
            thread.join()


def _run(server: uvicorn.Server, listener: socket.socket) -> None:
    """In a new process, a lookup runs as plain Python until its kernels have been compiled."""
    with never_waiting_for_compiler():
        server.run([listener])


def _listen(address: Address) -> socket.socket:
    """Bind here rather than in uvicorn, which would log the failure and end only its thread."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0]
        if error.errno == errno.EADDRINUSE:
            reason = "the port is in use"
        raise StreamsegError(
            f"cannot listen on {address}: {reason}; choose another address with --listen"
        ) from None


def _configure(app: FastAPI) -> uvicorn.Config:
    return uvicorn.Config(
        app,
        http=BoundedProtocol,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,  # longer than the minute for which load balancers keep a connection
        timeout_graceful_shutdown=3,
    )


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
