"""The second-order check that ends a fit, and the way out when it fails.

EM stops wherever the slope is zero. With two identical columns and a concave penalty, that includes
the saddle at which they share the effect. The Hessian shows it, and gives the direction to leave by.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from shrinkzoo.em.steps.iwls import Iwls
from shrinkzoo.em.steps.ridge import Ridge
from shrinkzoo.models.numerics.arrays import Floats, Ints

LogPrior = Callable[[Floats], tuple[Floats, Floats]]
"""|beta| -> each coefficient's log prior density, and the slope of its penalty."""

FLAT = 0.01
"""A direction is tried if it has under this share of one column's curvature: a correlation above 0.99."""
ROUNDING = 1e-8
"""A change in the log density of less than this counts as none."""
NUDGE = 1e-4
"""The relative step by which the penalty's slope is differenced."""
SHARES = 2.0 ** np.arange(-10, 1)
"""The points tried on the way to where a coefficient reaches zero."""


def escape(fit: Iwls, log_prior: LogPrior, *, sparse: bool, leap: bool = False) -> bool:
    """Move ``fit`` along flat or upward directions while that pays, and say whether the density rose.

    Under a ``sparse`` prior an exact tie is broken too, by giving the effect to one column. With ``leap``,
    only the end of the way counts: that suits a prior that charges for every nonzero effect, and a convex
    problem, in which there are only ties to break.
    """
    total = 0.0
    for _ in range(fit.p):
        gain = _move(fit, log_prior, sparse, leap)
        if gain is None:
            break
        total += gain
    return total > ROUNDING


def _move(fit: Iwls, log_prior: LogPrior, sparse: bool, leap: bool) -> float | None:
    density, slope = log_prior(np.abs(fit.beta))
    bend = (log_prior(np.abs(fit.beta) * (1 + NUDGE))[1] - slope) / (NUDGE * fit.size)
    free = fit.beta != 0
    convex = free & (bend * NUDGE * fit.size > 1e-12 * slope)
    concave = np.flatnonzero(free & ~convex & (slope > 0))
    if not len(concave):
        return None
    # A flat prior has neither slope nor bend. Its coefficients follow the others, as the intercept does.
    following = np.flatnonzero(convex | (free & (slope <= 0)))
    curvature, direction = _flattest(fit, concave, following, bend)
    if curvature > FLAT:
        return None

    def gain(coef: Floats) -> float:
        of_prior = np.sum(log_prior(np.abs(coef[: fit.p]))[0] - density)
        return float(np.nan_to_num(fit.gain(coef) + of_prior, nan=-np.inf))

    def climb(end: Floats) -> tuple[float, Floats]:
        """Towards ``end`` for as long as the density does not fall. Past a dip lies another mode."""
        risen = 0.0
        reached = fit.coef
        for share in SHARES[-1:] if leap else SHARES:
            point = end if share == 1 else fit.coef + share * (end - fit.coef)
            height = gain(point)
            if height < risen - ROUNDING:
                break
            risen = height
            reached = point
        return risen, reached

    climbs = map(climb, _ends(fit.coef, direction, concave))
    risen, best = max(climbs, key=lambda each: each[0] - ROUNDING * np.count_nonzero(each[1]))
    if risen > ROUNDING or (sparse and np.count_nonzero(best) < np.count_nonzero(fit.coef)):
        fit.set_coefficients(best)
        return risen
    return None


def _flattest(fit: Iwls, concave: Ints, following: Ints, bend: Floats) -> tuple[float, Floats]:
    """The least eigenvalue of minus the scaled Hessian, and its direction in all the coefficients.

    The coefficients whose penalty is convex are maximised out first, which leaves a small matrix.
    """
    root = np.sqrt(fit.weight)
    columns = fit.design.columns
    precision = np.r_[bend[following], 1 / fit.fixed_variance]
    following = np.r_[following, np.arange(fit.p, len(fit.coef))]
    rows = columns[concave] * root
    others = columns[following] * root
    response = np.zeros((len(concave), len(following)))
    if len(following):
        ridge = Ridge(others, 1 / np.maximum(precision, 1e-200))
        response = np.array([ridge.solve(row) for row in rows])
    unit = 1 / np.linalg.norm(rows, axis=1)
    hessian = (rows - response @ others) @ rows.T + np.diag(bend[concave])
    values, vectors = linalg.eigh(hessian * np.outer(unit, unit), subset_by_index=(0, 0))
    direction = np.zeros(len(fit.coef))
    direction[concave] = vectors[:, 0] * unit
    direction[following] = -direction[concave] @ response
    return float(values[0]), direction


def _ends(coef: Floats, direction: Floats, among: Ints) -> Iterator[Floats]:
    """The nearest point each way at which one of the coefficients ``among`` reaches zero."""
    closing = -direction[among] / coef[among]
    for k in closing.argmax(), closing.argmin():
        if closing[k] != 0:
            end = coef + direction / closing[k]
            end[among[k]] = 0.0
            yield end
