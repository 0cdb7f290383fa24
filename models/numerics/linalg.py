"""Gram matrices, Cholesky factors and triangular solves, for kernels."""

from typing import Any

import llvmlite.binding
import numpy as np
from numba.extending import get_cython_function_address

from shrinkzoo.models.numerics.addresses import routine
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import kernel, vector_kernel


def _bind(library: str, name: str, n_arguments: int) -> Any:
    """A routine of SciPy's own BLAS or LAPACK, by name, so that kernels that call it can be cached."""
    symbol = f"shrinkzoo_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return routine(symbol, n_arguments)


_dsyrk = _bind("blas", "dsyrk", 10)
_dpotrf = _bind("lapack", "dpotrf", 5)
_LOWER, _PLAIN, _TRANSPOSED = (np.frombuffer(letter, dtype=np.uint8) for letter in (b"L", b"N", b"T"))
_ONE = np.ones(1)
SMALL = 24
"""Up to this order, plain loops beat the cost of calling BLAS and LAPACK."""


@kernel
def _integer(value: int) -> Any:
    box = np.empty(1, dtype=np.int32)
    box[0] = value
    return box


@vector_kernel
def small_cholesky(matrix: Floats) -> bool:
    size = len(matrix)
    for i in range(size):
        if not matrix[i, i] > 0.0:
            return False
        inverse = 1.0 / np.sqrt(matrix[i, i])
        for j in range(i, size):
            matrix[i, j] *= inverse
        for k in range(i + 1, size):
            factor = matrix[i, k]
            for j in range(k, size):
                matrix[k, j] -= factor * matrix[i, j]
    return True


@vector_kernel
def _add_small_gram(phi: Floats, gram: Floats) -> None:
    for a in range(len(phi)):
        for b in range(a, len(phi)):
            total = 0.0
            for i in range(phi.shape[1]):
                total += phi[a, i] * phi[b, i]
            gram[a, b] += total


@kernel
def cholesky(matrix: Floats) -> bool:
    """Overwrite the upper triangle with U, where matrix = U'U. False if it is not positive definite."""
    if len(matrix) <= SMALL:
        return small_cholesky(matrix)
    size = _integer(len(matrix))
    info = _integer(0)
    _dpotrf(_LOWER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, info.ctypes)
    return info[0] == 0 and size[0] == len(matrix)


@kernel
def add_gram(phi: Floats, gram: Floats, of_columns: bool) -> bool:
    """Add Phi Phi' to the upper triangle of ``gram`` or, unless ``of_columns``, Phi' Phi."""
    k, n = phi.shape
    if k == 0 or (of_columns and k <= SMALL):
        _add_small_gram(phi, gram)
        return True
    size = _integer(len(gram))
    summed = _integer(n if of_columns else k)
    rows = _integer(n)
    order = _TRANSPOSED if of_columns else _PLAIN
    # fmt: off
    _dsyrk(_LOWER.ctypes, order.ctypes, size.ctypes, summed.ctypes, _ONE.ctypes, phi.ctypes, rows.ctypes,
           _ONE.ctypes, gram.ctypes, size.ctypes)
    # fmt: on
    # Reading the boxes here keeps them alive across the call.
    return size[0] == len(gram) and summed[0] > 0 and rows[0] == n


@kernel
def half_log_det(upper: Floats) -> float:
    """Of U'U. Logarithms are slow, so one is taken only when the diagonal's product nears the range's end."""
    total = 0.0
    product = 1.0
    for i in range(len(upper)):
        product *= upper[i, i]
        if not 1e-150 < product < 1e150:
            total = total + np.log(product)
            product = 1.0
    return total + np.log(product)


@vector_kernel
def solve_transposed(upper: Floats, vector: Floats) -> None:
    """Overwrite ``vector`` with U'^-1 vector."""
    for i in range(len(vector)):
        value = vector[i] / upper[i, i]
        vector[i] = value
        for j in range(np.uint64(i + 1), np.uint64(len(vector))):
            vector[j] -= value * upper[i, j]


@vector_kernel
def solve_upper(upper: Floats, vector: Floats) -> None:
    """Overwrite ``vector`` with U^-1 vector."""
    for i in range(len(vector) - 1, -1, -1):
        total = 0.0
        for j in range(np.uint64(i + 1), np.uint64(len(vector))):
            total += upper[i, j] * vector[j]
        vector[i] = (vector[i] - total) / upper[i, i]


@kernel
def cholesky_solve(upper: Floats, vector: Floats) -> None:
    """Overwrite ``vector`` with (U'U)^-1 vector."""
    solve_transposed(upper, vector)
    solve_upper(upper, vector)
