"""The M-step within a box: coordinate descent, with each coefficient held to its bounds."""

import math

import numpy as np

from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.numerics.compiled import kernel

MOST_PASSES = 1000
FINE = 1e-8
"""In standard errors."""


def solve_in_box(
    rows: Floats,
    residual: Floats,
    coef: Floats,
    slope: Floats,
    precision: Floats,
    lower: Floats,
    upper: Floats,
    free: Bools,
) -> Floats:
    """Minimise half the squared residual, plus sum(slope |coef| + precision coef**2 / 2).

    ``rows`` are the weighted columns of the ``free`` coefficients, and ``residual`` is that at ``coef``.
    """
    moved = coef[free]
    _descend(rows, residual.copy(), moved, slope[free], precision[free], lower[free], upper[free])
    result = coef.copy()
    result[free] = moved
    return result


@kernel
def _descend(
    rows: Floats,
    residual: Floats,
    coef: Floats,
    slope: Floats,
    precision: Floats,
    lower: Floats,
    upper: Floats,
) -> None:
    information = np.sum(rows * rows, axis=1)
    for _ in range(MOST_PASSES):
        largest = 0.0
        for j in range(len(coef)):
            pull = information[j] * coef[j]
            for i in range(len(residual)):
                pull += rows[j, i] * residual[i]
            value = math.copysign(max(abs(pull) - slope[j], 0.0), pull) / (information[j] + precision[j])
            value = min(max(value, lower[j]), upper[j])
            change = value - coef[j]
            if change != 0.0:
                for i in range(len(residual)):
                    residual[i] -= change * rows[j, i]
                coef[j] = value
                largest = max(largest, abs(change) * math.sqrt(information[j]))
        if largest < FINE:
            return
