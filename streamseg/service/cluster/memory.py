"""Gives the memory of shards that have left back to the system."""

import ctypes
import gc
import sys

import pyarrow as pa


def release_memory() -> None:
    """Allocators keep what is freed for later use, which a worker with fewer shards has not."""
    gc.collect()
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)  # glibc's
