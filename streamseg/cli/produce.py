"""``streamseg produce``: a log into Kafka."""

from typing import Annotated

import typer

from streamseg.service.options import ProduceOptions
from streamseg.settings import ReadSettings

EXAMPLE = "streamseg produce ratings.csv --kafka localhost:9092 --topic ratings"


def command(
    logs: Annotated[list[str], typer.Argument(metavar="LOG...", help="Logs; - is standard input.")],
    options: ProduceOptions,
    settings: ReadSettings,
) -> None:
    """Play logs into a Kafka topic, as JSON messages keyed by user."""
    from streamseg.service.producing import produce

    print(f"Sent {produce(logs, options, settings):,} events to {options.topic}.")
