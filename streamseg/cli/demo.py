"""``streamseg demo``: the whole service, with nothing to set up."""

from typing import Annotated

import typer

from streamseg.service.http.options import HttpOptions

EXAMPLE = "streamseg demo --serve"


def command(
    http: HttpOptions,
    serve: Annotated[
        bool, typer.Option("--serve", help="Keep the shop open, with lookups and the dashboard.")
    ] = False,
) -> None:
    """Stream a simulated shop through a built-in Kafka, and show its segments and a lookup."""
    from streamseg.service.process import stopping_on_signal

    with stopping_on_signal() as stop:
        from streamseg.service.demo import run_demo

        run_demo(http if serve else None, stop)
