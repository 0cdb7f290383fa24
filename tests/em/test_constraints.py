"""A mode keeps to bounds on single effects, and refuses any other hard constraint that it meets."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, optimize, stats

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import build
from shrinkzoo.em.icmm.medians import log_share_within

X, Y = problem(n=100, p=6, effects=(2.0, -1.0, 0.8), rho=0)


def constrained(prior, allowed, **arguments):
    with build(prior, X, Y, **arguments) as model:
        pm.Potential("constraint", pt.switch(pt.all(allowed(model["beta"])), 0.0, -np.inf))
    return model


@pytest.mark.heavy
def test_ridge_in_a_box_is_bounded_least_squares():
    lower, upper = np.array([0.1, -0.4, 0.1, 0.1, 0.1, -np.inf]), 1.5
    fit = sz.fit_map(
        constrained("ridge", lambda beta: (beta >= lower) & (beta <= upper), scale=1.0, sigma=1.0)
    )
    rows = np.r_[X - X.mean(axis=0), np.diag(X.std(axis=0, ddof=1))]
    expected = optimize.lsq_linear(rows, np.r_[Y - Y.mean(), np.zeros(6)], (lower, upper), tol=1e-12).x
    assert fit.converged
    assert np.isfinite(fit.logp)
    np.testing.assert_allclose(fit.beta, expected, atol=1e-5)


@pytest.mark.heavy
@pytest.mark.parametrize("prior", ["horseshoe", "hierarchical_de", "spike_slab", "sparse_group_spike_slab"])
def test_every_algorithm_keeps_a_sign(prior):
    fit = sz.fit_map(constrained(prior, lambda beta: beta >= 0))
    assert fit.converged
    assert sz.select(fit) == [0, 2]
    np.testing.assert_allclose(fit.beta[[0, 2]], [2.0, 0.8], atol=0.35)
    assert fit.pip is None or fit.pip[1] < 0.1


@pytest.mark.heavy
@pytest.mark.parametrize("prior", ["neg", "spike_slab", "group_spike_slab"])
def test_a_constraint_that_links_effects_is_refused_if_it_binds(prior):
    with pytest.raises(ValueError, match=r"hard constraint.*bounds on single effects"):
        sz.fit_map(constrained(prior, lambda beta: beta[1] >= beta[0]))


@pytest.mark.heavy
def test_one_that_does_not_bind_changes_nothing():
    assert sz.select(sz.fit_map(constrained("neg", lambda beta: beta.sum() < 50)), fdr=0.05) == [0, 1, 2]


@pytest.mark.heavy
def test_a_constraint_on_another_variable_is_refused_if_it_binds():
    with pm.Model() as model:
        level = pm.Normal("level", 0, 10)
        pm.Normal("y", level + sz.terms.neg(X, unit=1.0), observed=Y - Y.mean() + 3)
        pm.Potential("constraint", pt.switch(level < 1, 0.0, -np.inf))
    with pytest.raises(ValueError, match="bounded prior"):
        sz.fit_map(model)


@pytest.mark.parametrize(("z", "lower", "upper"), [(1.0, 0.0, np.inf), (-4.0, 0.0, np.inf), (6.0, -0.5, 2.0)])
def test_the_slabs_share_within_bounds(z, lower, upper):
    def mass(*ends):
        return integrate.quad(lambda b: stats.norm.pdf(z - b) * np.exp(-0.4 * abs(b)), *ends, epsabs=0)[0]

    share = (mass(lower, 0) + mass(0, upper)) / (mass(-30, 0) + mass(0, 30))
    assert log_share_within(z, 0.4, lower, upper) == pytest.approx(np.log(share), abs=1e-6)
