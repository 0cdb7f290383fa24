"""The conditional median of a coefficient, and one pass of them over the columns."""

import math

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.numerics.compiled import kernel
from shrinkzoo.models.numerics.ising import Lattice, neighbour_sum
from shrinkzoo.models.numerics.packed import Columns, column, column_dot, sum_for
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI, laplace_evidence, log_ndtr, softplus


@kernel
def conditional_median(z: float, rate: float, log_odds: float) -> tuple[float, float]:
    """Appendix A, in units of the standard error: the median, and the probability of inclusion."""
    evidence, same_sign = laplace_evidence(abs(z), rate)
    log_included = -softplus(-log_odds - evidence)
    log_beyond_zero = log_included + math.log(2.0 * same_sign)
    if log_beyond_zero <= 0.0:
        return 0.0, math.exp(log_included)
    # Newton's method on the concave log_ndtr(x) = target, from the left of the root.
    target = log_ndtr(abs(z) - rate) - log_beyond_zero
    x = -math.sqrt(-2.0 * target)
    for _ in range(100):
        step = (target - log_ndtr(x)) * math.exp(log_ndtr(x) + 0.5 * x * x + LOG_ROOT_2PI)
        x += step
        if not step > 1e-13 * (1.0 + abs(x)):
            break
    return math.copysign(max(abs(z) - rate - x, 0.0), z), math.exp(log_included)


@kernel
def median_pass(
    columns: Columns,
    information: Floats,
    weight: Floats,
    score: Floats,
    coef: Floats,
    precision: Floats,
    graph: Lattice,
    field: Floats,
    b: float,
    rate: float,
    chance: Floats,
) -> None:
    """Update each coefficient in turn on the quadratic likelihood: the features, then the unshrunk ones.

    ``information`` is each column's curvature under ``weight``.
    """
    p = len(field)
    total = sum_for(columns, score)
    for j in range(len(coef)):
        curvature = information[j]
        pull = column_dot(columns, j, score, total) + curvature * coef[j]
        if j < p:
            root = math.sqrt(curvature)
            value, chance[j] = conditional_median(
                pull / root, rate / root, field[j] + b * neighbour_sum(graph, coef, j)
            )
            value /= root
        else:
            value = pull / (curvature + precision[j - p])
        if value != coef[j]:
            x = column(columns, j)
            for i in range(len(x)):
                score[i] -= (value - coef[j]) * weight[i] * x[i]
            coef[j] = value
            total = sum_for(columns, score)
