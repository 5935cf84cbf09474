from contextlib import ExitStack

import httpx
import pytest
from prometheus_client import CollectorRegistry

from streamseg.service.http.options import HttpOptions
from streamseg.service.http.server import serving
from streamseg.service.http.source import EngineSource, Status
from tests.support.cluster import one_engine, planted


@pytest.fixture
def engine():
    return one_engine(planted(100), {"segments": 3})


@pytest.fixture
def connect():
    """Serves an engine on a free loopback port, and returns a client of that server."""
    with ExitStack() as stack:

        def start(engine, status=Status, **options):
            http = HttpOptions.parse({"listen": "127.0.0.1:0", **options})
            server = serving(EngineSource(engine), status, http, CollectorRegistry())
            url = stack.enter_context(server)
            return stack.enter_context(httpx.Client(base_url=url, trust_env=False, timeout=60))

        yield start
