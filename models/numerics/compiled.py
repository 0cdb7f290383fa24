"""How this package calls Numba and BLAS, in one place for the samplers and the solvers."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from threadpoolctl import ThreadpoolController

from shrinkzoo.models.numerics.compiler import for_kernels_only
from shrinkzoo.models.numerics.kernel_cache import keep_on_disk

F = TypeVar("F", bound=Callable[..., Any])
OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "forceinline": False}
REORDERED = {"reassoc", "contract"}


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_LOCK = threading.Lock()
_HOLDERS: list[Any] = []
"""An entry for each caller inside ``one_thread``. The first is what restores the limits."""


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, so that results, down to eigenvectors' signs, match on any number of cores.

    Its threads also spin while they wait for each other. With one core busy, a factorisation or a run of
    small products can take fifty times as long as on one thread. A single large product needs no hold.
    The limit belongs to the process, so it lasts until the last thread that asked for it has left.
    """
    with _LOCK:
        _HOLDERS.append(None if _HOLDERS else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            if (limit := _HOLDERS.pop()) is not None:
                limit.restore_original_limits()


class Kernel:
    """A function that is compiled on first use, and cached on disk.

    Another kernel that calls it gets a version that is quicker to compile, and that Python cannot call.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self.py_func = function
        self.options = OPTIONS | options

    @cached_property
    def from_python(self) -> Any:
        return keep_on_disk(numba.njit(**self.options)(self.py_func))

    @cached_property
    def _numba_type_(self) -> Any:
        self.from_kernels = numba.njit(**self.options, **for_kernels_only())(self.py_func)
        return numba.typeof(self.from_kernels)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.from_python(*arguments, **keywords)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__


def kernel(function: F) -> F:
    """Division by zero gives infinity, as in NumPy."""
    return cast(F, Kernel(function, _nrt=True, fastmath=False))


def vector_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, which lets them use vector instructions."""
    return cast(F, Kernel(function, fastmath=REORDERED, _nrt=True))


def lean_kernel(function: F) -> F:
    """A kernel that makes no array, and so need not count references: they cost more than a short column."""
    return cast(F, Kernel(function, _nrt=False, fastmath=False))


def inline_kernel(function: F) -> F:
    """A lean kernel that is so small that passing it a tuple of arrays would take longer than running it."""
    return cast(F, Kernel(function, _nrt=False, forceinline=True, fastmath={"contract"}))


@intrinsic
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    """In a kernel, start fetching an entry of a contiguous array, counted as if it were flat, from memory."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # To be read, kept near, and data.

    return numba.void(array, numba.int64), generate


@vector_kernel
def dot(a: Any, b: Any) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@vector_kernel
def weighted_dot(w: Any, a: Any, b: Any) -> float:
    total = 0.0
    for i in range(len(a)):
        total += w[i] * a[i] * b[i]
    return total


@vector_kernel
def squared_distance(a: Any, b: Any) -> float:
    total = 0.0
    for i in range(len(a)):
        total += (a[i] - b[i]) ** 2
    return total


@vector_kernel
def add_scaled(target: Any, factor: float, source: Any) -> None:
    """target += factor * source, without a temporary."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@vector_kernel
def assign(target: Any, source: Any) -> None:
    """target[:] = source, which compiles far more slowly when written that way."""
    for i in range(len(target)):
        target[i] = source[i]
