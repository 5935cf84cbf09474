"""The service's own server on a saved state, plus a route that does nothing.

It prints its URL, and serves until its standard input closes.
"""

import sys

from fastapi import FastAPI, Response
from prometheus_client import CollectorRegistry

from streamseg.engine.restoring import load_engine
from streamseg.service.http.options import HttpOptions
from streamseg.service.http.server import serving
from streamseg.service.http.source import EngineSource, Status


def add_empty_route(app: FastAPI) -> None:
    @app.get("/empty")
    async def empty() -> Response:
        return Response(b"{}", media_type="application/json")

    # Routes are tried in order, so the last would pay for all the others.
    app.router.routes.insert(0, app.router.routes.pop())


if __name__ == "__main__":
    source, options = EngineSource(load_engine(sys.argv[1])), HttpOptions(listen="127.0.0.1:0")
    with serving(source, Status, options, CollectorRegistry(), add_empty_route) as url:
        print(url, flush=True)
        sys.stdin.read()
