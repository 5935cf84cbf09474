"""Moved to ``checkpoints``."""

from streamseg.engine.checkpoints import load_revision

__all__ = ["load_revision"]
