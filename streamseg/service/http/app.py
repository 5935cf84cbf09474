"""The routes, put together."""

from collections.abc import Callable
from typing import Any

from fastapi import FastAPI
from prometheus_client import CollectorRegistry

from streamseg import __version__
from streamseg.service.http.guard import OPEN_PATHS, TokenGuard
from streamseg.service.http.operations import add_operation_routes
from streamseg.service.http.replies import answer_failures
from streamseg.service.http.segments import add_dashboard, add_segment_routes
from streamseg.service.http.source import Source, Status
from streamseg.service.http.users import add_user_routes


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
    add_user_routes(app, source, registry)
    add_segment_routes(app, source)
    add_dashboard(app, source, status)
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
