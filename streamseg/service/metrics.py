"""The consumer's Prometheus metrics. The HTTP interface adds those of lookups and segments."""

import math
import time
from functools import partial

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

disable_created_metrics()  # type: ignore[no-untyped-call]

_BUCKETS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)
"""Seconds, in steps of about three: from a small state's job to the largest one's."""


class Job:
    """The metrics of a job that recurs: how long it takes, how long ago it succeeded, failures."""

    def __init__(self, name: str, registry: CollectorRegistry) -> None:
        prefix = f"streamseg_{name}"
        self._succeeded: float | None = None
        self._seconds = Histogram(
            f"{prefix}_seconds", f"Time taken by a {name}.", buckets=_BUCKETS, registry=registry
        )
        self.failures = Counter(f"{prefix}_failures", f"Failed {name}s.", registry=registry)
        age = Gauge(f"{prefix}_age_seconds", f"Time since the last {name}.", registry=registry)
        age.set_function(lambda: math.nan if (seconds := self.age()) is None else seconds)

    def succeeded(self, started: float) -> None:
        """Record a run that began at that ``time.monotonic()``."""
        self._succeeded = time.monotonic()
        self._seconds.observe(self._succeeded - started)

    def succeeded_earlier(self, seconds_ago: float) -> None:
        """Record the age of what another process left."""
        self._succeeded = time.monotonic() - max(seconds_ago, 0)

    def age(self) -> float | None:
        """Seconds since the last success, if that is known."""
        return None if self._succeeded is None else time.monotonic() - self._succeeded


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.snapshot = Job("snapshot", registry)
        self.checkpoint = Job("checkpoint", registry)
        self.checkpoint_pause = Histogram(
            "streamseg_checkpoint_pause_seconds",
            "Time for which a checkpoint held up the consumer.",
            buckets=(0.001, 0.003, *_BUCKETS[:7]),
            registry=registry,
        )
        counter, gauge = partial(Counter, registry=registry), partial(Gauge, registry=registry)
        self.events = counter("streamseg_events", "Accepted events.")
        self.skipped = counter("streamseg_skipped", "Events that --where left out.")
        self.rejected = counter(
            "streamseg_rejected", "Bad messages and elements of lists.", ["cause"]
        )
        self.tombstones = counter("streamseg_tombstones", "Messages without a value.")
        self.forgotten = counter("streamseg_forgotten_users", "Users erased by tombstones.")
        self.published = counter("streamseg_published", "Messages sent to the output topic.")
        self.future = counter("streamseg_future_events", "Events stamped later than they came.")
        self.late = counter(
            "streamseg_expired_events", "Events that came after leaving the window."
        )
        self.ahead = gauge("streamseg_observations_ahead", "Observations later than the present.")
        self.lag = gauge("streamseg_lag", "Offsets not yet consumed.", ["topic", "partition"])
        self.kafka_up = gauge("streamseg_kafka_up", "1 while Kafka answers for every partition.")
        self.offline = gauge("streamseg_offline_partitions", "Partitions with no answering leader.")
