"""Copies a state into another shape: a single worker's, or a cluster's with so many shards."""

from collections.abc import Sequence
from typing import Any

from streamseg.cluster.checkpoints import ShardStore, shard_folder
from streamseg.cluster.manifest import create_manifest, refuse_links
from streamseg.cluster.options import Partitioner
from streamseg.cluster.partitioning import partitions_of, read_partitioner
from streamseg.cluster.saved import load_shards
from streamseg.engine.checkpoints import save_engine
from streamseg.engine.engine import Engine
from streamseg.engine.restoring import load_engine
from streamseg.engine.sharding import merge, split, user_ids
from streamseg.errors import InputError
from streamseg.storage.folder import Folder
from streamseg.storage.store import Store, layout_of


def reshard(old: str, new: str, shards: int | None, partitioner: Partitioner | None) -> Engine:
    """Write the state at ``old`` to ``new``, and return it as one engine. ``old`` is only read."""
    source, target = Folder(old), Folder(new)
    if target.names():
        raise InputError(f"--to: {target} is not empty")
    if shards is None:
        engine, store = _load_whole(old), Store(new)
        with store.lock():
            save_engine(engine, store)
        return engine
    partitioner = partitioner or read_partitioner(source)
    if partitioner is None:
        raise InputError(
            "--partitions needs --partitioner: java for Java's producer and `streamseg produce`, "
            "or librdkafka for librdkafka's default"
        )
    engine = _load_whole(old)
    _split(engine, target, shards, partitioner)
    return engine


def _load_whole(address: str) -> Engine:
    state = Folder(address)
    if layout_of(state) != "cluster":
        return load_engine(address)
    shards = load_shards(state)
    whole = merge(shards)
    whole.inputs = _join_inputs([shard.inputs for shard in shards])
    return whole


def _split(engine: Engine, state: Folder, shards: int, partitioner: Partitioner) -> None:
    refuse_links(engine.settings)
    home = partitions_of(user_ids(engine), partitioner, shards)
    for number, part in enumerate(split(engine, home, shards)):
        part.inputs = _inputs_of(engine.inputs, number, shards)
        save_engine(part, ShardStore(shard_folder(state, number)))
    create_manifest(state, engine.settings, shards, partitioner)


def _inputs_of(inputs: dict[str, Any], number: int, shards: int) -> dict[str, Any]:
    """No offset is lost even if there are too few shards, so another reshard can put that right."""
    kafka = {
        name: {
            **topic,
            "offsets": {p: at for p, at in topic["offsets"].items() if int(p) % shards == number},
        }
        for name, topic in inputs.get("kafka", {}).items()
    }
    return _without_output(inputs) | {"kafka": kafka}


def _join_inputs(parts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    kafka: dict[str, Any] = {}
    for part in parts:
        for name, topic in part.get("kafka", {}).items():
            kafka.setdefault(name, {**topic, "offsets": {}})["offsets"] |= topic["offsets"]
    return _without_output(parts[0]) | {"kafka": kafka}


def _without_output(inputs: dict[str, Any]) -> dict[str, Any]:
    """Without its mark, the output topic is checked in full at the next start."""
    return {name: value for name, value in inputs.items() if name != "output"}
