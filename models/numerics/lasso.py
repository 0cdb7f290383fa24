"""A compiled, warm-started weighted lasso, by coordinate descent on an active set."""

import math

import numpy as np

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.numerics.compiled import kernel, weighted_dot
from shrinkzoo.models.numerics.packed import Columns, column, column_dot, sum_for


@kernel
def weighted_lasso(
    columns: Columns,
    weight: Floats,
    score: Floats,
    coef: Floats,
    slope: Floats,
    precision: Floats,
    tolerance: float,
    most_passes: int,
) -> None:
    """Maximise a quadratic log likelihood less sum(slope |coef| + precision coef**2 / 2), in place.

    ``columns`` is (k, n). ``score`` and ``weight`` are the quadratic's slope and curvature in each
    row's linear predictor at ``coef``, and ``score`` is kept current. It stops when a pass over all
    the coefficients moves none by ``tolerance`` standard errors.
    """
    information = np.zeros(len(coef))
    everything = True
    total = sum_for(columns, score)
    for _ in range(most_passes):
        largest = 0.0
        for j in range(len(coef)):
            if coef[j] == 0.0 and not everything:
                continue
            pull = column_dot(columns, j, score, total)
            if coef[j] == 0.0 and abs(pull) <= slope[j]:
                continue
            x = column(columns, j)
            if information[j] == 0.0:
                information[j] = weighted_dot(weight, x, x)
            pull += information[j] * coef[j]
            value = math.copysign(max(abs(pull) - slope[j], 0.0), pull) / (information[j] + precision[j])
            change = value - coef[j]
            for i in range(len(x)):
                score[i] -= change * weight[i] * x[i]
            coef[j] = value
            total = sum_for(columns, score)
            largest = max(largest, abs(change) * math.sqrt(information[j]))
        if everything and largest < tolerance:
            return
        everything = largest < tolerance
