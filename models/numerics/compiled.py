"""How this package calls Numba and BLAS, in one place for the samplers and the solvers."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, update_wrapper
from typing import Any, TypeVar, cast

from numba.extending import overload
from threadpoolctl import ThreadpoolController

from shrinkzoo.models.numerics.kernel_cache import Cached

F = TypeVar("F", bound=Callable[..., Any])
OPTIONS = {"nogil": True, "error_model": "numpy", "forceinline": False}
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
    """A function that is compiled on first use: into the kernels that call it, or for Python, and cached."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self.py_func = function
        self.options = OPTIONS | options
        overload(self, jit_options=self.options, strict=False)(lambda *arguments: function)

    @cached_property
    def from_python(self) -> Cached:
        return Cached(self.py_func, self.options)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if keywords:
            arguments = inspect.signature(self.py_func).bind(*arguments, **keywords).args
        return self.from_python(*arguments)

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
