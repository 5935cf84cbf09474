"""The settings of a cluster's worker."""

from typing import ClassVar, Literal, Self, get_args

from pydantic import field_validator, model_validator

from streamseg.service.http.options import Address
from streamseg.settings import Options, option

Partitioner = Literal["java", "librdkafka"]
PARTITIONERS: tuple[Partitioner, ...] = get_args(Partitioner)

MAX_SHARDS = 10_000


class ClusterOptions(Options):
    heading: ClassVar[str] = "Cluster"

    cluster: bool = option(
        False, "", "Share the work with all workers that have the same --group and --state."
    )
    advertise: str | None = option(
        None,
        "HOST:PORT",
        "Where other workers reach this one. Default: --listen, with this host's name for 0.0.0.0.",
    )
    partitioner: Partitioner | None = option(
        None,
        "java|librdkafka",
        "Whose default partitioner the producers use. Without it, the first messages show it.",
    )

    @field_validator("advertise")
    @classmethod
    def _check_address(cls, text: str | None) -> str | None:
        return None if text is None else str(Address.parse(text))

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if not self.cluster and (self.advertise or self.partitioner):
            raise ValueError("--advertise and --partitioner need --cluster")
        return self
