"""A cluster's checkpoints, read as one state."""

import logging
from collections.abc import Iterator, Sequence

import pyarrow as pa

from streamseg.cluster.checkpoints import ShardStore, shard_folder
from streamseg.cluster.manifest import Manifest
from streamseg.engine.engine import Engine
from streamseg.engine.records import Lookup
from streamseg.engine.restoring import load_engine
from streamseg.engine.sharding import EngineShard, pool_of
from streamseg.engine.statistics import SegmentStatistics
from streamseg.errors import InputError
from streamseg.storage.folder import Folder
from streamseg.storage.store import layout_of

log = logging.getLogger(__name__)


def load_shards(state: Folder) -> list[Engine]:
    """The engine in each shard's newest checkpoint. Workers may be running."""
    manifest = Manifest.read(state)
    if manifest is None:
        raise InputError(f"{state} holds no checkpoint yet")
    engines = []
    for number in range(manifest.shards):
        if bundle := ShardStore(shard_folder(state, number)).load():
            engines.append(Engine.restore(bundle, manifest.settings))
        else:
            log.warning("Shard %d has no checkpoint yet, so its users are missing.", number)
    if not engines:
        raise InputError(f"{state} holds no checkpoint yet")
    return engines


class SavedCluster:
    """Reads like one engine: scores are exact under the shards' summed pool, with one model."""

    def __init__(self, shards: Sequence[Engine]) -> None:
        self._shards = shards
        self.settings = shards[0].settings
        parts = [EngineShard(*numbered) for numbered in enumerate(shards)]
        counts = [part.counts() for part in parts]
        total = pool_of(counts, self.settings)
        newest = max(shards, key=lambda shard: shard.version)
        self.version = newest.version
        for shard, part, own in zip(shards, parts, counts, strict=True):
            part.share_pool(total, own)
            shard.rescore()
            if newest.model and shard.version < self.version:
                shard.adopt(newest.model)

    def lookup(self, user: str) -> Lookup | None:
        return next(filter(None, (shard.lookup(user) for shard in self._shards)), None)

    def lookups(self, users: Sequence[str]) -> tuple[int, list[Lookup | None]]:
        return self.version, [self.lookup(user) for user in users]

    def statistics(self, *, brief: bool = False) -> SegmentStatistics:
        return SegmentStatistics.sum([shard.statistics(brief=brief) for shard in self._shards])

    def members(self, segment: int) -> tuple[int, pa.Array] | None:
        parts = [found[1] for shard in self._shards if (found := shard.members(segment))]
        return (self.version, pa.concat_arrays(parts)) if parts else None

    def users_table(self) -> pa.Table:
        return pa.concat_tables(shard.users_table() for shard in self._shards)

    def scores_tables(self) -> Iterator[pa.Table]:
        for shard in self._shards:
            yield from shard.scores_tables()


def open_saved(address: str) -> Engine | SavedCluster:
    """The state as last checkpointed. It takes no lock, so a service may be running on it."""
    state = Folder(address)
    return (
        SavedCluster(load_shards(state)) if layout_of(state) == "cluster" else load_engine(address)
    )
