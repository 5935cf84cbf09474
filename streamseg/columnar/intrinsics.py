"""Steps of a kernel that are single instructions, for which numba has no words.

Each is also plain Python, as a ``brief_kernel`` needs, and that says what it does.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.common import Buffer
from numba.core.types.misc import VarArg
from numba.extending import lower_builtin, type_callable

F = TypeVar("F", bound=Callable[..., Any])

LANES = 16
"""Numbers of 32 bits that ``equal_lanes`` compares at once. They fill one cache line."""

_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _compiled_as(result: Any, generate: Callable[..., Any]) -> Callable[[F], F]:
    """``generate`` gets LLVM's builder, and the arguments as arrays or as integers of 64 bits."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, Buffer)
            else context.cast(builder, value, kind, types.int64)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        return generate(builder, *values) or context.get_dummy_value()

    def register(function: F) -> F:
        type_callable(function)(lambda _context: wraps(function)(lambda *_arguments: result))
        lower_builtin(function, VarArg(types.Any))(lower)
        vars(function)["sources"] = {__file__}  # see `jit._compile`
        return function

    return register


def _address(builder: Any, array: Any, row: Any) -> Any:
    offset = builder.mul(row, builder.extract_value(array.strides, 0))
    return builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])


def _load(builder: Any, array: Any, row: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(_address(builder, array, row), kind.as_pointer()), align=1)


def _prefetch(builder: Any, array: Any, row: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [_address(builder, array, row), _I32(0), _I32(3), _I32(1)])  # read, keep


@_compiled_as(types.void, _prefetch)
def prefetch(array: Any, row: Any) -> None:
    """Start loading ``array[row]`` into the cache. Any row is safe, in range or not."""


@_compiled_as(types.uint64, lambda builder, data, start: _load(builder, data, start, _I64))
def word_at(data: Any, start: Any) -> Any:
    """The eight bytes from ``data[start]`` on as one number, at any alignment."""
    return data[start : start + 8].view(np.uint64)[0]


def _equal_lanes(builder: Any, array: Any, start: Any, mask: Any, value: Any) -> Any:
    vector = ir.VectorType(_I32, LANES)

    def in_all_lanes(number: Any) -> Any:
        first = builder.insert_element(vector(None), builder.trunc(number, _I32), _I32(0))
        return builder.shuffle_vector(first, first, vector(None))

    masked = builder.and_(_load(builder, array, start, vector), in_all_lanes(mask))
    equal = builder.icmp_unsigned("==", masked, in_all_lanes(value))
    return builder.zext(builder.bitcast(equal, ir.IntType(LANES)), _I64)


@_compiled_as(types.int64, _equal_lanes)
def equal_lanes(array: Any, start: Any, mask: Any, value: Any) -> Any:
    """A bit for each of ``LANES`` entries from ``start`` on: whether ``entry & mask == value``."""
    entries = array[start : start + LANES].tolist()
    return sum(1 << lane for lane, entry in enumerate(entries) if entry & mask == value)


@_compiled_as(types.int64, lambda builder, bits: builder.cttz(bits, cgutils.true_bit))
def lowest_bit(bits: Any) -> Any:
    """The place of the lowest bit that is set. There must be one."""
    return int(bits & -bits).bit_length() - 1
