"""The M-step's lasso reaches its optimality conditions where coordinate descent alone does not."""

import numpy as np
import pytest

from shrinkzoo.em.steps import lasso
from shrinkzoo.models.numerics.lasso import step_within_signs


def linked_problem(n, k, ridge):
    """Neighbouring columns correlate at 0.99, two are the same, and the last is not shrunk."""
    rng = np.random.default_rng(n)
    columns = rng.normal(size=(k, n))
    for j in range(1, k):
        columns[j] = 0.99 * columns[j - 1] + np.sqrt(1 - 0.99**2) * columns[j]
    columns[4] = columns[3]
    weight = rng.uniform(0.5, 2, n)
    y = columns[3] - columns[20] + rng.normal(size=n)
    return columns, weight, y, np.r_[np.full(k - 1, 0.1), 0.0], np.full(k, ridge)


def violation(columns, weight, y, slope, precision):
    """Solve from zero, and return how far the result is from Karush, Kuhn and Tucker's conditions."""
    coef = np.zeros(len(columns))
    score = weight * y
    lasso.solve_lasso(columns, weight, score, coef, slope, precision, 1e-9)
    np.testing.assert_allclose(score, weight * (y - coef @ columns), atol=1e-9)
    pull = columns @ score - precision * coef
    return np.where(coef == 0, np.abs(pull) - slope, np.abs(pull - slope * np.sign(coef))).max()


@pytest.mark.parametrize(("n", "k", "ridge"), [(100, 40, 0.0), (30, 120, 0.0), (30, 120, 0.05)])
def test_linked_columns_are_solved_exactly(n, k, ridge, monkeypatch):
    problem = linked_problem(n, k, ridge)
    assert violation(*problem) < 1e-7
    monkeypatch.setattr(lasso, "MOST_ENTRIES", 0)
    assert violation(*problem) > 1e-5


@pytest.mark.parametrize("k", [16, 40])
def test_a_step_within_signs_ends_at_the_top_for_those_that_remain(k):
    rng = np.random.default_rng(k)
    rows = rng.normal(size=(k, 60))
    curvature = rows @ rows.T
    start = rng.normal(size=k)
    top = rng.normal(size=k)
    keeps_sign = np.arange(k) > 1
    coef = start.copy()
    step_within_signs(curvature.copy(), curvature @ (top - start), coef, keeps_sign)
    assert 1 < np.sum(coef == 0) < k - 2
    assert (coef * start >= 0)[keeps_sign].all()
    assert coef[~keeps_sign].all()
    np.testing.assert_allclose((curvature @ (top - coef))[coef != 0], 0, atol=1e-9)
