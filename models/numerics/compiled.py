"""How this package calls Numba and BLAS, in one place for the samplers and the solvers."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import ThreadpoolController

from shrinkzoo.models.numerics.kernel_cache import keep_on_disk

F = TypeVar("F", bound=Callable[..., Any])
OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_LOCK = threading.Lock()
_HOLDERS: list[Any] = []
"""An entry for each caller inside ``one_thread``. The first is what restores the limits."""


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread: chains fill the cores, and results then match on any number of them.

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


def kernel(function: F) -> F:
    """Compile on first use and cache on disk. Division by zero gives infinity, as in NumPy."""
    return cast(F, keep_on_disk(numba.njit(**OPTIONS)(function)))


def vector_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, which lets them use vector instructions."""
    return cast(F, keep_on_disk(numba.njit(fastmath={"reassoc", "contract"}, **OPTIONS)(function)))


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
def add_scaled(target: Any, factor: float, source: Any) -> None:
    """target += factor * source, without a temporary."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@vector_kernel
def assign(target: Any, source: Any) -> None:
    """target[:] = source, which compiles far more slowly when written that way."""
    for i in range(len(target)):
        target[i] = source[i]
