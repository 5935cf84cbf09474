"""``streamseg reshard``: between a single worker's state and a cluster's."""

from typing import Annotated, ClassVar

import typer

from streamseg.cluster.options import MAX_SHARDS, Partitioner
from streamseg.settings import Options, option

EXAMPLE = "streamseg reshard --state single --to shared --partitions 12 --partitioner java"


class ReshardOptions(Options):
    heading: ClassVar[str] = "State"

    state: str = option(..., "DIR", "The state to copy, which is left as it is.")
    partitioner: Partitioner | None = option(
        None, "java|librdkafka", "The producers' partitioner. Default: that of a cluster's state."
    )


def command(
    options: ReshardOptions,
    to: Annotated[str, typer.Option(metavar="DIR", help="An empty folder, or an s3:// address.")],
    partitions: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=MAX_SHARDS,
            help="Make a cluster's state, for topics with so many. Without it, a single worker's.",
        ),
    ] = None,
) -> None:
    """Copy a state from a single worker to a cluster, or back."""
    from streamseg.cluster.reshard import reshard
    from streamseg.storage.folder import Folder

    users = reshard(options.state, to, partitions, options.partitioner).statistics().users
    shape = f"{partitions} shards" if partitions else "a single worker's state"
    print(f"Copied {users:,} users to {shape} in {Folder(to)}.")
