"""Opens a saved state for reading, be it a single worker's or a cluster's."""

from streamseg.engine.engine import Engine
from streamseg.engine.opening import load_engine


def open_saved(address: str) -> Engine:
    """The state as last checkpointed. It takes no lock, so a service may be running on it."""
    return load_engine(address)
