"""``streamseg serve``: lookups from a saved state."""

import signal
import time
from contextlib import suppress
from typing import ClassVar

from streamseg.service.http.options import HttpOptions
from streamseg.settings import Options, option

EXAMPLE = "streamseg serve --state state --listen 127.0.0.1:8080"


class ServeOptions(Options):
    heading: ClassVar[str] = "State"

    state: str = option(..., "DIR", "A single worker's or a cluster's state: a folder or s3://.")


def command(saved: ServeOptions, http: HttpOptions) -> None:
    """Answer lookups and show the dashboard from a saved state, with no Kafka."""
    from prometheus_client import CollectorRegistry

    from streamseg.cluster.saved import open_saved
    from streamseg.service.http.server import serving
    from streamseg.service.http.source import EngineSource, Status

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        source = EngineSource(open_saved(saved.state))
        with serving(source, Status, http, CollectorRegistry()):
            while True:
                time.sleep(3600)
