"""How hot loops are compiled: once, cached on disk, and free of the GIL."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.extending import intrinsic, register_jitable

F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger(__name__)

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: F) -> F:
    """Compile a function that creates no arrays, not even by slicing into a return value.

    It runs without reference counting, which would otherwise cost two atomic operations for
    each array that one kernel hands to another.
    """
    return _compile(function, nogil=True)


def inlined(function: F) -> F:
    """A step of a ``kernel``, compiled into its callers. Called from Python, it is plain Python."""
    vars(function)["sources"] = _callee_sources(function) | {function.__code__.co_filename}
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def brief_kernel(function: F) -> F:
    """A ``kernel`` that keeps the GIL: winning it back from a busy thread would take longer."""
    return _compile(function, nogil=False)


def _compile(function: F, *, nogil: bool) -> F:
    # numba drops a cached kernel when its own file changes, but not when a callee's file does.
    # The cache is named after the function, so the callees' sources go into the name.
    sources = _callee_sources(function)
    if sources:
        digest = zlib.crc32(b"".join(Path(source).read_bytes() for source in sorted(sources)))
        function.__qualname__ += f"_{digest:08x}"
    compiled = numba.njit(nogil=nogil, **_OPTIONS)(function)
    compiled.sources = sources | {function.__code__.co_filename}
    # numba tries the package's folder, then the user's cache. With neither, each run compiles.
    with suppress(RuntimeError):
        compiled.enable_caching()
    return cast(F, compiled)


def _callee_sources(function: Callable[..., Any]) -> set[str]:
    callees = (function.__globals__.get(name) for name in function.__code__.co_names)
    return {source for callee in callees for source in getattr(callee, "sources", ())}


def _prefetch(_context: Any, array: Any, _row: Any) -> Any:
    """Start loading ``array[row]`` into the cache. Any row is safe, in range or not."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        view = context.make_array(signature.args[0])(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(view.strides, 0))
        address = builder.gep(builder.bitcast(view.data, cgutils.voidptr_t), [offset])
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, word(0), word(3), word(1)])  # read, keep, data cache

    return types.void(array, types.intp), generate


def _word_at(_context: Any, data: Any, _start: Any) -> Any:
    """The eight bytes from ``data[start]`` on as one number, at any alignment."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.gep(view.data, [arguments[1]])
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(data, types.intp), generate


prefetch: Callable[[Any, Any], None] = intrinsic(_prefetch)
word_at: Callable[[Any, Any], Any] = intrinsic(_word_at)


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
