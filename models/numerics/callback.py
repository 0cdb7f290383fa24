"""Call a compiled log density from a kernel, by its address."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_VECTOR = types.CPointer(types.float64)
SIGNATURE = types.float64(_VECTOR, types.int64, _VECTOR, types.int64, types.CPointer(types.int64), _VECTOR)
"""(eta, its length, theta, its length, the table of fixed values, room for the slope) -> the log density."""


@intrinsic
def at_address(typing: Any, address: Any) -> Any:
    """A whole number as a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), generate


@intrinsic
def call_density(typing: Any, address: Any, table: Any, eta: Any, theta: Any, slope: Any) -> Any:
    """The first two are addresses, and the others contiguous vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, parameters, room = (
            context.make_array(kind)(context, builder, array)
            for kind, array in zip(signature.args[2:], arguments[2:], strict=True)
        )
        fixed = builder.inttoptr(arguments[1], ir.IntType(64).as_pointer())
        passed = [rows.data, rows.nitems, parameters.data, parameters.nitems, fixed, room.data]
        kind = ir.FunctionType(ir.DoubleType(), [each.type for each in passed])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), passed)

    return types.float64(types.int64, types.int64, eta, theta, slope), generate
