"""The conditional median of a coefficient, and one pass of them over the columns."""

import math

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import kernel
from shrinkzoo.models.numerics.ising import Lattice, neighbour_sum
from shrinkzoo.models.numerics.packed import Matrix, column, column_dot, sum_for
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI, laplace_evidence, log_ndtr, softplus

CERTAIN = 1e3
"""The evidence for a feature whose bounds leave out zero."""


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
def log_share_within(z: float, rate: float, lower: float, upper: float) -> float:
    """Of the slab's posterior, between bounds that hold zero. All are in units of the standard error."""
    above = _log_mass(z - rate, upper) - rate * z
    below = _log_mass(-z - rate, -lower) + rate * z
    whole = np.logaddexp(log_ndtr(z - rate) - rate * z, log_ndtr(-z - rate) + rate * z)
    return np.logaddexp(above, below) - whole


@kernel
def _log_mass(mean: float, end: float) -> float:
    """Of Normal(mean, 1) between zero and ``end``, from whichever tail keeps its digits."""
    if end == math.inf:
        return log_ndtr(mean)
    more, less = (end - mean, -mean) if mean > 0.0 else (mean, mean - end)
    return log_ndtr(more) + math.log(max(-math.expm1(log_ndtr(less) - log_ndtr(more)), 1e-300))


@kernel
def median_pass(
    columns: Matrix,
    information: Floats,
    weight: Floats,
    score: Floats,
    coef: Floats,
    precision: Floats,
    graph: Lattice,
    field: Floats,
    b: float,
    rate: float,
    bounds: Floats,
    chance: Floats,
    evidence: Floats,
) -> None:
    """Update each coefficient in turn on the quadratic likelihood: the features, then the unshrunk ones.

    ``information`` is each column's curvature under ``weight``. ``bounds`` has a row for each, or none.
    Each feature's probability of inclusion and log Bayes factor go in ``chance`` and ``evidence``.
    """
    p = len(field)
    total = sum_for(columns, score)
    for j in range(len(coef)):
        curvature = information[j]
        pull = column_dot(columns, j, score, total) + curvature * coef[j]
        lower, upper = (bounds[j, 0], bounds[j, 1]) if len(bounds) else (-math.inf, math.inf)
        if j < p:
            root = math.sqrt(curvature)
            log_odds = field[j] + b * neighbour_sum(graph, coef, j)
            of_bounds = 0.0
            if lower > 0.0 or upper < 0.0:
                of_bounds = CERTAIN
            elif len(bounds):
                of_bounds = log_share_within(pull / root, rate / root, lower * root, upper * root)
            evidence[j] = laplace_evidence(pull / root, rate / root)[0] + of_bounds
            value, chance[j] = conditional_median(pull / root, rate / root, log_odds + of_bounds)
            value /= root
        else:
            value = pull / (curvature + precision[j - p])
        value = min(max(value, lower), upper)
        if value != coef[j]:
            x = column(columns, j)
            for i in range(len(x)):
                score[i] -= (value - coef[j]) * weight[i] * x[i]
            coef[j] = value
            total = sum_for(columns, score)
