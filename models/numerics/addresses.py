"""What kernels do with addresses: call a compiled log density or a C routine, and fetch memory early.

Numba has no syntax for these, so each is a few instructions of LLVM.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import inline_kernel

_VECTOR = types.CPointer(types.float64)
SIGNATURE = types.float64(_VECTOR, types.int64, _VECTOR, types.int64, types.CPointer(types.int64), _VECTOR)
"""(eta, its length, theta, its length, the table of fixed values, room for the slope) -> the log density."""
_POINTER = ir.IntType(8).as_pointer()


@intrinsic
def at_address(typing: Any, address: Any) -> Any:
    """A whole number as a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], _POINTER)

    return types.voidptr(types.int64), generate


@intrinsic
def _call_at(typing: Any, address: Any, eta: Any, n: Any, theta: Any, k: Any, table: Any, slope: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function, *passed = arguments
        kind = ir.FunctionType(ir.DoubleType(), [each.type for each in passed])
        return builder.call(builder.inttoptr(function, kind.as_pointer()), passed)

    pointer, count = types.voidptr, types.int64
    return types.float64(types.int64, pointer, count, pointer, count, pointer, pointer), generate


@inline_kernel
def call_density(address: int, table: int, eta: Floats, theta: Floats, slope: Floats) -> float:
    """The first two are addresses, and the others contiguous vectors."""
    return _call_at(address, eta.ctypes, len(eta), theta.ctypes, len(theta), at_address(table), slope.ctypes)


def _call_by_name(builder: Any, name: str, passed: list[Any]) -> None:
    kind = ir.FunctionType(ir.VoidType(), [each.type for each in passed])
    builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), passed)


def routine(symbol: str, count: int) -> Any:
    """For kernels, a C function that returns nothing. It takes so many arrays' ``ctypes``, as pointers."""

    @intrinsic
    def call(typing: Any, *arrays: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            _call_by_name(builder, symbol, [builder.extract_value(arguments[0], k) for k in range(count)])

        return types.void(types.UniTuple(types.voidptr, count)), generate

    return call


@intrinsic
def _prefetch_at(typing: Any, start: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        flag = ir.IntType(32)
        hints = [flag(0), flag(3), flag(1)]  # To be read, kept near, and data.
        _call_by_name(builder, "llvm.prefetch.p0", [builder.gep(arguments[0], [arguments[1]]), *hints])

    return types.void(types.voidptr, types.int64), generate


@inline_kernel
def prefetch(array: Any, position: int) -> None:
    """Start fetching an entry of a contiguous array, counted as if it were flat, from memory."""
    _prefetch_at(array.ctypes, position * array.itemsize)
