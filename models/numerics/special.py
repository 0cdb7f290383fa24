"""Scalar functions that stay finite far into their tails."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from scipy import special

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import inline_kernel, kernel

LOG_ROOT_2PI = 0.5 * math.log(2.0 * math.pi)
LOG_2 = math.log(2.0)
SURE = 8.5
"""Beyond this, the normal distribution function rounds to 1."""
PIECES, DEGREE = 64, 7
"""Of the table below. They make it as accurate as a float."""


def _mills_table() -> Floats:
    """Polynomials for Mills' ratio over t, where t = 4 / (4 + x), each on its own piece of (0, 1]."""
    nodes = (1 + np.polynomial.chebyshev.chebpts1(DEGREE + 1)) / 2
    t = (np.arange(PIECES) + nodes[:, None]) / PIECES
    values = math.sqrt(math.pi / 2) * special.erfcx((4 / t - 4) / math.sqrt(2)) / t
    return np.ascontiguousarray(np.linalg.solve(np.vander(nodes - 0.5), values).T)


_MILLS = _mills_table()
_TAYLOR = tuple(1.0 / math.factorial(k) for k in range(12, -1, -1))


@kernel
def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@intrinsic
def _float_from_bits(typing: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.float64))

    return numba.float64(numba.int64), generate


@inline_kernel
def decay(x: float) -> float:
    """exp(-x) for x >= 0, and no less than exp(-700). Unlike the library's, it lets a loop be vectorised."""
    x = x if x < 700.0 else 700.0
    halvings = int(x * (1.0 / LOG_2) + 0.5)
    left = halvings * LOG_2 - x
    total = 0.0
    for coefficient in _TAYLOR:
        total = total * left + coefficient
    return total * _float_from_bits((1023 - halvings) << 52)


@kernel
def mills_ratio(x: float) -> float:
    """The standard normal's tail beyond x >= 0, over its density there. It needs no exponential."""
    t = 4.0 / (4.0 + x)
    piece = int(t * PIECES) if t < 1.0 else PIECES - 1
    within = t * PIECES - piece - 0.5
    total = 0.0
    for k in range(DEGREE + 1):
        total = total * within + _MILLS[piece, k]
    return total * t


@kernel
def log_ndtr(x: float) -> float:
    """The log of the standard normal distribution function."""
    if x > SURE:
        return 0.0
    log_density = -0.5 * x * x - LOG_ROOT_2PI
    ratio = mills_ratio(abs(x))
    return math.log1p(-ratio * math.exp(log_density)) if x > 0.0 else math.log(ratio) + log_density


@kernel
def laplace_evidence(z: float, rate: float) -> tuple[float, float]:
    """For z ~ Normal(mu, 1) with mu ~ Laplace(rate): the log Bayes factor against mu = 0, and P(mu > 0).

    This is Appendix A of Pungpapong et al. (2013). Each sign's part is a Mills' ratio.
    """
    excess = abs(z) - rate
    against = mills_ratio(abs(z) + rate)
    along = mills_ratio(abs(excess))
    log_unit = 0.0
    if excess > 0.0:  # That part may overflow, so both are in units of 1 / density.
        log_unit = 0.5 * excess * excess + LOG_ROOT_2PI
        density = math.exp(-log_unit)
        along = 1.0 - along * density
        against *= density
    total = along + against
    return math.log(0.5 * rate * total) + log_unit, (along if z > 0.0 else against) / total
