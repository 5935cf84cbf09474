"""How hot loops are compiled: once, cached on disk, and free of the GIL.

With no cache, compiling takes half a minute, and lookups must not wait for it. So a writer lets go
of its ``kernel_lock`` meanwhile, and a server runs a ``brief_kernel`` as Python until it is ready.
"""

import logging
import os
import threading
import weakref
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, compiler, compiler_machinery, event, ir, typed_passes, types
from numba.core.runtime import rtsys
from numba.core.types.containers import BaseTuple
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger(__name__)


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _UnsignedIndexes(compiler_machinery.FunctionPass):  # type: ignore[misc]
    """Has arrays indexed by unsigned numbers, which numba need not test for counting from the end.

    Those tests would take a seventh of the hot loop's time.
    """

    _name = "streamseg_unsigned_indexes"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for node, signature in list(state.calltypes.items()):
            is_access = isinstance(node, ir.SetItem) or getattr(node, "op", None) == "getitem"
            if is_access and isinstance(signature.args[0], types.Array):
                array, index, *value = signature.args
                del state.calltypes[node]  # it refuses to overwrite
                state.calltypes[node] = signature.replace(args=(array, _unsigned(index), *value))
        return True


def _unsigned(index: Any) -> Any:
    if isinstance(index, BaseTuple):
        return BaseTuple.from_types([_unsigned(part) for part in index])
    return types.uintp if isinstance(index, types.Integer) else index


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_UnsignedIndexes, typed_passes.NopythonRewrites)
        passes.finalize()
        return [passes]


_OPTIONS = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": _Compiler,
}

_serving = ContextVar("serving", default=False)
_locks: "weakref.WeakSet[threading.RLock]" = weakref.WeakSet()
_locks_changing = threading.Lock()


def kernel(function: F) -> F:
    """Compile a function that creates no arrays, not even by slicing into a return value.

    It runs without reference counting, which would otherwise cost two atomic operations for
    each array that one kernel hands to another. No index may be negative: ``a[i, -1]`` would read
    the row before ``i``.
    """
    return _compile(function, nogil=True)


def inlined(function: F) -> F:
    """A step of a ``kernel``, compiled into its callers. Called from Python, it is plain Python."""
    vars(function)["sources"] = _callee_sources(function) | {function.__code__.co_filename}
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def brief_kernel(function: F) -> F:
    """A ``kernel`` that keeps the GIL: winning it back from a busy thread would take longer.

    It is called from Python only, and must also work as plain Python.
    """
    compiled: Any = _compile(function, nogil=False)
    first = threading.Lock()

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if compiled.overloads or not _serving.get():
            return compiled(*arguments)
        if first.acquire(blocking=False):
            signature = tuple(map(numba.typeof, arguments))
            threading.Thread(target=compiled.compile, args=(signature,), daemon=False).start()
        with np.errstate(over="ignore"):  # hashes wrap around
            return function(*arguments)

    return cast(F, call)


@contextmanager
def never_waiting_for_compiler() -> Iterator[None]:
    """In this block, and the tasks it starts, a ``brief_kernel`` is compiled on the side."""
    token = _serving.set(True)
    try:
        yield
    finally:
        _serving.reset(token)


def kernel_lock() -> threading.RLock:
    """A lock that its holder lets go of while a kernel is compiled or loaded, once a process.

    Readers may then see the state between two kernels' calls, but never in the middle of one.
    """
    lock = threading.RLock()
    with _locks_changing:
        _locks.add(lock)
    return lock


def _compile(function: F, *, nogil: bool) -> F:
    # numba drops a cached kernel when its own file changes, but not when a callee's file does.
    # The cache is named after the function, so the callees' sources go into the name.
    sources = _callee_sources(function) | {__file__}
    digest = zlib.crc32(b"".join(Path(source).read_bytes() for source in sorted(sources)))
    function.__qualname__ += f"_{digest:08x}"
    compiled = numba.njit(nogil=nogil, **_OPTIONS)(function)
    compiled.sources = sources | {function.__code__.co_filename}
    # numba tries NUMBA_CACHE_DIR, the package's folder and the user's cache, for one that it can
    # write to. With none, each run compiles.
    with suppress(RuntimeError):
        compiled._cache = (_ReadOnlyCache if _cache_is_read_only() else _Cache)(function)
    return cast(F, compiled)


@cache
def _cache_is_read_only() -> bool:
    folder = numba.config.CACHE_DIR
    return bool(folder) and Path(folder).is_dir() and not os.access(folder, os.W_OK)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba's own first imports all it can compile, SciPy too: 0.3 s and 50 MB for nothing."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class _ReadOnlyLocator(caching.UserProvidedCacheLocator):  # type: ignore[misc]
    def ensure_cache_path(self) -> None:
        """numba's own turns a folder down unless it can make a file there."""


class _ReadOnlyCache(_Cache):
    """The kernels in an image, whose root may be read-only."""

    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (_ReadOnlyLocator,)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """What the image lacks is compiled by each process."""


def _callee_sources(function: Callable[..., Any]) -> set[str]:
    """Those of all that its module imports, since a step further down may be the caller."""
    imported = (value for value in function.__globals__.values() if callable(value))
    return {
        source for value in imported for source in getattr(value, "__dict__", {}).get("sources", ())
    }


class _LockRelease(event.Listener):  # type: ignore[misc]
    """Hears of each wait for numba's own lock, under which it compiles and loads kernels."""

    def __init__(self) -> None:
        self._released: dict[int, list[list[threading.RLock]]] = {}  # by thread; the waits nest

    def on_start(self, started: Any) -> None:
        waits = self._released.setdefault(threading.get_ident(), [])
        with _locks_changing:
            locks = [] if waits else list(_locks)
        waits.append([])
        for lock in locks:
            with suppress(RuntimeError):  # this thread does not hold it
                lock.release()
                waits[-1].append(lock)

    def on_end(self, ended: Any) -> None:
        for lock in self._released[threading.get_ident()].pop():
            lock.acquire()


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    """Explains the wait of a first run."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].__module__.startswith("streamseg"):
            self.said = True
            log.info("Compiling kernels for this machine; later runs load them from a cache.")

    def on_end(self, ended: Any) -> None:
        """There is nothing to add."""


event.register("numba:compile", _FirstCompilation())
event.register("numba:compiler_lock", _LockRelease())
