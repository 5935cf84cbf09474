"""Copies a state into another shape: a single worker's, or a cluster's with so many shards."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamseg.cluster.charter import Charter
from streamseg.cluster.checkpoints import ShardStore, shard_folder
from streamseg.cluster.keying import read_partitioner, settle_partitioner
from streamseg.cluster.options import Partitioner
from streamseg.cluster.partitioners import partitions_of
from streamseg.cluster.saved import load_shards
from streamseg.engine.engine import Engine
from streamseg.engine.restoring import load_engine
from streamseg.engine.sharding import merge, subset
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
            store.save(engine.dump())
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
    """The charter comes last, so that no worker takes a half-written state for a whole one."""
    ledger = engine.ledger
    home = partitions_of(ledger.users.names(), partitioner, shards)[ledger.present_users()]
    # Events that have left the window or were forgotten belong to no user, but still count.
    unclaimed = engine.events - int(np.sum(ledger.accumulators.events))
    for number in range(shards):
        part = subset(engine, home == number)
        part.inputs = _inputs_of(engine.inputs, number, shards)
        if number == 0:
            part.schedule.events += unclaimed
            part.schedule.snapshot_events += unclaimed
        ShardStore(shard_folder(state, number)).save(part.dump())
    settle_partitioner(state, partitioner)
    Charter(engine.settings, shards).write(state)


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
