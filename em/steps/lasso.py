"""The weighted lasso of an M-step: coordinate descent finds the support, and Newton's method solves on it.

Among correlated columns, descent alone takes thousands of passes to reach a fine tolerance. While no sign
changes the problem is quadratic, and one factorisation solves it. Descent still says when it is solved.
"""

from typing import Any

import numpy as np

from shrinkzoo.models.columns.storage import for_kernels
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.lasso import step_within_signs, weighted_lasso

MOST_PASSES = 1000
ROUGH = 1e-4
"""A tolerance of this many standard errors, or more, is left to descent."""
FEWEST_PASSES = 8
COLUMNS_A_PASS = 8
"""Solving on the support costs about one pass for every so many of its columns."""
MOST_ENTRIES = 2**23
"""Neither the support's columns nor their products are formed if they would hold more numbers than this."""
DAMPING = 1e-10
"""The share added to each curvature, so that collinear columns can be factorised."""


def solve_lasso(
    columns: Any,
    weight: Floats,
    score: Floats,
    coef: Floats,
    slope: Floats,
    precision: Floats,
    tolerance: float,
) -> None:
    """``weighted_lasso`` on a design's columns. It changes ``coef`` and ``score`` in place."""
    problem = (for_kernels(columns), weight, score, coef, slope, precision, tolerance)
    left = MOST_PASSES
    while left > 0 and tolerance < ROUGH:
        passes = max(FEWEST_PASSES, int(np.count_nonzero(coef)) // COLUMNS_A_PASS)
        if weighted_lasso(*problem, passes):
            return
        left -= passes
        size = int(np.count_nonzero(coef))
        if size * max(size, len(weight)) > MOST_ENTRIES:
            break
        _solve_on_support(columns, weight, score, coef, slope, precision)
    weighted_lasso(*problem, left)


def _solve_on_support(
    columns: Any, weight: Floats, score: Floats, coef: Floats, slope: Floats, precision: Floats
) -> None:
    support = np.flatnonzero(coef)
    start = coef[support]
    root = np.sqrt(weight)
    rows = columns[support] * root
    curvature = rows @ rows.T
    np.fill_diagonal(curvature, curvature.diagonal() * (1 + DAMPING) + precision[support])
    pull = rows @ (score / root) - slope[support] * np.sign(start) - precision[support] * start
    end = start.copy()
    step_within_signs(curvature, pull, end, slope[support] > 0)
    coef[support] = end
    score -= root * ((end - start) @ rows)
