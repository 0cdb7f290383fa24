"""Smooth functions of one variable as piecewise polynomials inside a PyTensor graph.

A table costs a few multiplications a value on every back end, and differentiates like any other graph.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from shrinkzoo.models.numerics.arrays import Floats, Tensor

DEGREE = 11


@dataclass(frozen=True, eq=False)
class PolynomialTable:
    """Interpolants on equal pieces of [low, high]. Outside that range the function is held constant."""

    low: float
    high: float
    coefficients: Floats
    """(DEGREE + 1, pieces): rising powers of a variable that runs from -1 to 1 across the piece."""

    def __call__(self, x: Tensor) -> Tensor:
        pieces = self.coefficients.shape[1]
        position = (pt.clip(x, self.low, self.high) - self.low) * (pieces / (self.high - self.low))
        piece = pt.clip(pt.cast(pt.floor(position), "int64"), 0, pieces - 1)
        local = 2 * (position - piece) - 1
        total = pt.constant(self.coefficients[-1])[piece]
        for row in self.coefficients[-2::-1]:
            total = total * local + pt.constant(row)[piece]
        return total


def tabulate(function: Callable[[Floats], Floats], low: float, high: float, pieces: int) -> PolynomialTable:
    """Interpolate ``function`` at the Chebyshev points of each piece."""
    nodes = np.polynomial.chebyshev.chebpts1(DEGREE + 1)
    x = low + (np.arange(pieces) + (nodes[:, None] + 1) / 2) * (high - low) / pieces
    values = function(x.ravel()).reshape(x.shape)
    return PolynomialTable(low, high, np.linalg.solve(np.vander(nodes, increasing=True), values))


def log_integral(log_integrand: Callable[[Floats], Floats], mode: Floats, reach: float = 2000.0) -> Floats:
    """The logs of many log-concave integrals over the real line, by the trapezoid rule.

    ``mode`` is a column of peaks, and ``log_integrand`` maps an array with a row for each integral.
    The rule converges geometrically for such smooth, fast-decaying integrands.
    """
    with np.errstate(over="ignore"):
        peak = log_integrand(mode)
        inside, outside = np.zeros((len(mode), 2)), np.tile([-reach, reach], (len(mode), 1))
        for _ in range(60):
            middle = (inside + outside) / 2
            matters = log_integrand(mode + middle) > peak - 38
            inside, outside = np.where(matters, middle, inside), np.where(matters, outside, middle)
        width = outside[:, 1] - outside[:, 0]
        grid = np.linspace(outside[:, 0], outside[:, 1], max(200, int(3.5 * width.max())), axis=1)
        total = np.exp(log_integrand(mode + grid) - peak).sum(axis=1)
    return peak[:, 0] + np.log(total * width / (grid.shape[1] - 1))
