"""Live customer segments from a stream of clicks, purchases or ratings.

The names in ``__all__`` are the public Python interface. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from streamseg.errors import InputError, StateError, StreamsegError

if TYPE_CHECKING:
    from streamseg.engine.records import Lookup
    from streamseg.segmenter import Segmenter

__version__ = "1.0.0"
__all__ = ["InputError", "Lookup", "Segmenter", "StateError", "StreamsegError"]

# Loaded on first use, so that `streamseg --help` needs no numerical library.
_LAZY = {"Lookup": "streamseg.engine.records", "Segmenter": "streamseg.segmenter"}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
