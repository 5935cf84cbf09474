"""The routes about segments: sizes and profiles, members, and the dashboard."""

import asyncio
from collections.abc import Callable
from typing import Annotated

from fastapi import FastAPI, Path, Query, Response
from fastapi.responses import HTMLResponse

from streamseg.engine.statistics import SegmentStatistics
from streamseg.service.http import schema
from streamseg.service.http.replies import problem, reply
from streamseg.service.http.source import Source, Status
from streamseg.views.dashboard import dashboard_data, dashboard_page


def add_segment_routes(app: FastAPI, source: Source) -> None:
    @app.get("/v1/segments", tags=["segments"], response_model=schema.Segments)
    async def list_segments() -> Response:
        """Each segment's size and profile. The list is empty before the first model."""
        return await asyncio.to_thread(_describe, await source.statistics())

    @app.get(
        "/v1/segments/{id}/users",
        tags=["segments"],
        response_model=schema.Members,
        responses=schema.problems({404: "No such segment.", 422: "A malformed parameter."}),
    )
    async def list_members(
        segment: Annotated[int, Path(alias="id", ge=-(2**63), lt=2**63)],
        after: Annotated[str, Query(description="The previous page's `next`.")] = "",
        limit: Annotated[int, Query(ge=1, le=schema.MAX_PAGE)] = 1000,
    ) -> Response:
        """A segment's users, a page at a time."""
        page = await source.members(segment, after, limit + 1)
        if page is None:
            return problem(404, f"there is no segment {segment}; /v1/segments lists them")
        version, users = page
        last = users[limit - 1] if len(users) > limit else None
        return reply({"model": version, "segment": segment, "users": users[:limit], "next": last})


def add_dashboard(app: FastAPI, source: Source, status: Callable[[], Status]) -> None:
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
        return reply(await asyncio.to_thread(dashboard_data, await source.statistics(), figures))


def _describe(statistics: SegmentStatistics) -> Response:
    return reply(
        {
            "model": statistics.model.version if statistics.model else 0,
            "events": statistics.events,
            "users": statistics.users,
            "unassigned": statistics.unassigned,
            "segments": statistics.profiles(),
        }
    )
