"""Opens a saved state for reading, be it a single worker's or a cluster's."""

from streamseg.engine.engine import Engine
from streamseg.engine.opening import load_engine
from streamseg.service.cluster.saved import SavedCluster, load_shards
from streamseg.state.folder import Folder
from streamseg.state.store import layout_of


def open_saved(address: str) -> Engine | SavedCluster:
    """The state as last checkpointed. It takes no lock, so a service may be running on it."""
    state = Folder(address)
    return (
        SavedCluster(load_shards(state)) if layout_of(state) == "cluster" else load_engine(address)
    )
