"""Gives freed memory back to the system."""

import ctypes
import sys

import pyarrow as pa

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_memory() -> None:
    """Allocators keep what is freed for later use, but an outgrown array's place is too small."""
    pa.default_memory_pool().release_unused()
    if _trim:
        _trim(0)  # glibc's
