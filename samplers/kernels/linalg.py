"""Gaussian conditionals, solved in the smaller of the two dimensions.

For a (k, n) matrix Phi, the precision is I + Phi Phi'. With k <= n that matrix is factorised.
Otherwise I + Phi' Phi is, and Woodbury's identity does the rest (Bhattacharya et al. 2016).
"""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.compiled import add_scaled, assign, dot, kernel


def _bind(library: str, name: str, n_arguments: int) -> Any:
    """A routine of SciPy's own BLAS or LAPACK, by name, so that kernels that call it can be cached."""
    symbol = f"shrinkzoo_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * n_arguments))


_dsyrk = _bind("blas", "dsyrk", 10)
_dpotrf = _bind("lapack", "dpotrf", 5)
_LOWER, _PLAIN, _TRANSPOSED = (np.frombuffer(letter, dtype=np.uint8) for letter in (b"L", b"N", b"T"))
_ONE = np.ones(1)


@kernel
def _integer(value: int) -> Any:
    box = np.empty(1, dtype=np.int32)
    box[0] = value
    return box


@kernel
def cholesky(matrix: Floats) -> bool:
    """Overwrite the upper triangle with U, where matrix = U'U. False if it is not positive definite."""
    size, info = _integer(len(matrix)), _integer(0)
    _dpotrf(_LOWER.ctypes, size.ctypes, matrix.ctypes, size.ctypes, info.ctypes)
    return info[0] == 0 and size[0] == len(matrix)


@kernel
def factorise(phi: Floats) -> tuple[Floats, bool]:
    """The Cholesky factor of the smaller of I + Phi Phi' and I + Phi' Phi, and whether it exists."""
    k, n = phi.shape
    gram = np.zeros((min(k, n), min(k, n)))
    for i in range(len(gram)):
        gram[i, i] = 1.0
    small, large, rows = _integer(min(k, n)), _integer(max(k, n)), _integer(n)
    order = _TRANSPOSED if k <= n else _PLAIN
    # fmt: off
    _dsyrk(_LOWER.ctypes, order.ctypes, small.ctypes, large.ctypes, _ONE.ctypes, phi.ctypes, rows.ctypes,
           _ONE.ctypes, gram.ctypes, small.ctypes)
    # fmt: on
    # Reading the boxes here keeps them alive across the call.
    return gram, cholesky(gram) and small[0] <= large[0] and rows[0] == n


@kernel
def cholesky_solve(upper: Floats, vector: Floats) -> None:
    """Overwrite ``vector`` with (U'U)^-1 vector."""
    size = len(vector)
    for i in range(size):
        vector[i] /= upper[i, i]
        add_scaled(vector[i + 1 :], -vector[i], upper[i, i + 1 : size])
    for i in range(size - 1, -1, -1):
        vector[i] = (vector[i] - dot(upper[i, i + 1 : size], vector[i + 1 :])) / upper[i, i]


@kernel
def ridge(phi: Floats, upper: Floats, target: Floats, centre: Floats) -> Floats:
    """The u that minimises |Phi' u - target|**2 + |u - centre|**2, given ``factorise(phi)``."""
    k, n = phi.shape
    u = np.empty(k)
    if k <= n:
        for j in range(k):
            u[j] = centre[j] + dot(phi[j], target)
        cholesky_solve(upper, u)
        return u
    residual = np.empty(n)
    assign(residual, target)
    for j in range(k):
        add_scaled(residual, -centre[j], phi[j])
    cholesky_solve(upper, residual)
    for j in range(k):
        u[j] = centre[j] + dot(phi[j], residual)
    return u
