"""A compiled, warm-started weighted lasso: coordinate descent, and a Newton step on its active set."""

import math
from typing import Any

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import kernel, weighted_dot
from shrinkzoo.models.numerics.linalg import cholesky, cholesky_solve
from shrinkzoo.models.numerics.packed import Matrix, column, column_dot, sum_for


@kernel
def weighted_lasso(
    columns: Matrix,
    weight: Floats,
    score: Floats,
    coef: Floats,
    slope: Floats,
    precision: Floats,
    tolerance: float,
    most_passes: int,
) -> bool:
    """Maximise a quadratic log likelihood less sum(slope |coef| + precision coef**2 / 2), in place.

    ``columns`` is (k, n). ``score`` and ``weight`` are the quadratic's slope and curvature in each
    row's linear predictor at ``coef``, and ``score`` is kept current. It stops when a pass over all
    the coefficients moves none by ``tolerance`` standard errors, and says whether that happened.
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
            return True
        everything = largest < tolerance
    return False


@kernel
def step_within_signs(curvature: Floats, pull: Floats, coef: Floats, keeps_sign: Any) -> None:
    """Take ``coef`` to the top of a quadratic, whose slope there is ``pull``. All three are overwritten.

    A coefficient that ``keeps_sign`` stops at zero, and the others go on without it. Nothing moves unless
    ``curvature`` is positive definite.
    """
    if not cholesky(curvature):
        return
    while True:
        step = pull.copy()
        cholesky_solve(curvature, step)
        share = 1.0
        first = -1
        for j in range(len(coef)):
            if keeps_sign[j] and coef[j] * (coef[j] + share * step[j]) < 0.0:
                share = -coef[j] / step[j]
                first = j
        for j in range(len(coef)):
            coef[j] += share * step[j]
            pull[j] *= 1.0 - share
        if first < 0:
            return
        coef[first] = 0.0
        pull[first] = 0.0
        _detach(curvature, first)


@kernel
def _detach(upper: Floats, j: int) -> None:
    """Make row and column j of U'U those of the identity, by rotating row j of U into the rows below."""
    for i in range(j + 1, len(upper)):
        length = math.hypot(upper[i, i], upper[j, i])
        cosine = upper[i, i] / length
        sine = upper[j, i] / length
        for k in range(i, len(upper)):
            kept = cosine * upper[i, k] + sine * upper[j, k]
            upper[j, k] = cosine * upper[j, k] - sine * upper[i, k]
            upper[i, k] = kept
    for i in range(len(upper)):
        upper[i, j] = 0.0
        upper[j, i] = 0.0
    upper[j, j] = 1.0
