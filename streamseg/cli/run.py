"""``streamseg run``: the live service."""

from streamseg.cluster.options import ClusterOptions
from streamseg.service.http.options import HttpOptions
from streamseg.service.options import RunOptions
from streamseg.settings import Settings, StateOptions

EXAMPLE = "streamseg run --kafka localhost:9092 --topic clicks --state state"


def command(
    options: RunOptions,
    http: HttpOptions,
    cluster: ClusterOptions,
    settings: Settings,
    saved: StateOptions,
) -> None:
    """Turn a Kafka topic's events into live segments, and answer lookups."""
    from streamseg.service.process import configure_logs, stopping_on_signal

    configure_logs(options.log_format)
    # A job that ends by itself should not fail over a port that nobody asked for.
    listening = None if options.until_end and "listen" not in http.model_fields_set else http
    with stopping_on_signal() as stop:
        if cluster.cluster:
            from streamseg.cluster.run import run_member

            run_member(options, listening, cluster, settings, stop, retune=saved.retune)
        else:
            from streamseg.service.single import run_single

            run_single(options, listening, settings, stop, retune=saved.retune)
