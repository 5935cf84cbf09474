"""The routes for probes and Prometheus."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from fastapi import FastAPI, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CollectorRegistry, Gauge, generate_latest

from streamseg.engine.statistics import SegmentStatistics
from streamseg.service.http import schema
from streamseg.service.http.replies import RETRY_AFTER, problem, reply
from streamseg.service.http.source import NotReadyError, Source, Status

_PROMETHEUS_TEXT = "text/plain; version=0.0.4"


def add_operation_routes(
    app: FastAPI, source: Source, status: Callable[[], Status], registry: CollectorRegistry
) -> None:
    @app.get("/healthz", tags=["operations"], response_model=schema.Health)
    async def check_health() -> Response:
        """Fails when the consumer hangs although Kafka answers, so that a restart would help."""
        return _verdict(status().stalled)

    @app.get("/readyz", tags=["operations"], response_model=schema.Health)
    async def check_readiness() -> Response:
        """Fails also while the service is starting, or Kafka or the disk holds it up."""
        now = status()
        return _verdict(now.stalled or now.waiting)

    @app.get("/metrics", tags=["operations"], response_class=PlainTextResponse)
    async def read_metrics() -> Response:
        """Metrics in Prometheus's text format."""
        text = await asyncio.to_thread(generate_latest, registry)
        # A worker's own metrics matter most just when a shard is out of reach.
        with suppress(NotReadyError, TimeoutError):
            statistics = await asyncio.wait_for(source.statistics(brief=True), timeout=2)
            text += _segment_metrics(statistics)
        return Response(text, media_type=_PROMETHEUS_TEXT)


def _verdict(trouble: str | None) -> Response:
    return problem(503, trouble, RETRY_AFTER) if trouble else reply({"status": "ok"})


def _segment_metrics(statistics: SegmentStatistics) -> bytes:
    """Made anew for each scrape, so that a segment that is gone leaves no series behind."""
    registry = CollectorRegistry()
    version = statistics.model.version if statistics.model else 0
    Gauge("streamseg_model_version", "The model that answers.", registry=registry).set(version)
    Gauge("streamseg_users", "Known users.", registry=registry).set(statistics.users)
    sizes = Gauge("streamseg_segment_users", "Users by segment.", ["segment"], registry=registry)
    for segment, users in statistics.sizes.items():
        sizes.labels(segment).set(users)
    return generate_latest(registry)
