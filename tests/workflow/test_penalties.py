"""The teaching functions, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import integrate

import shrinkzoo as sz
from shrinkzoo.penalties import REGIONS

SE = np.array([0.05, 0.4, 2.0])
PROPER = ["neg", "normal_gamma", "laplace", "student_t", "horseshoe"]


def test_the_papers_closed_form_thresholds():
    lasso, jeffreys = sz.Penalty("laplace", scale=0.3), sz.Penalty("normal_jeffreys")
    np.testing.assert_allclose(lasso.turning_point_threshold(SE), SE**2 / 0.3, rtol=1e-6)
    np.testing.assert_allclose(lasso.bayesian_threshold(SE), SE**2 / 0.3, rtol=1e-6)
    np.testing.assert_allclose(jeffreys.turning_point_threshold(SE), 2 * SE, rtol=1e-6)
    assert np.isinf(jeffreys.bayesian_threshold(SE)).all()
    assert not sz.Penalty("student_t").turning_point_threshold(SE).any()


def test_neg_thresholds_are_where_the_modes_change():
    penalty, beta = sz.Penalty("neg", shape=0.1, mass=(0.01, 0.9)), np.linspace(0, 6, 60_001)

    def posterior(estimate):
        return -((beta - estimate) ** 2) / (2 * 0.4**2) - penalty(beta)

    turning, bayesian = penalty.turning_point_threshold(0.4), penalty.bayesian_threshold(0.4)
    assert [(np.diff(posterior(turning * step)) > 0).any() for step in (0.999, 1.001)] == [False, True]
    assert [posterior(bayesian * step).argmax() > 0 for step in (0.999, 1.001)] == [False, True]


@pytest.mark.parametrize("name", PROPER)
def test_slope_and_shrinkage_density_agree_with_the_penalty(name):
    penalty, beta = sz.Penalty(name, scale=0.7), np.array([[0.1, 0.8], [2.0, 5.0]])
    np.testing.assert_allclose(
        penalty.slope(-beta), (penalty(beta + 1e-5) - penalty(beta - 1e-5)) / 2e-5, 1e-6
    )
    variance = np.geomspace(1e-8, 1e12, 40_001)
    kappa = 1 / (1 + variance)
    normal = np.exp(-(0.8**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    mixed = integrate.simpson(
        normal * penalty.shrinkage_density(kappa) * kappa * (1 - kappa), x=np.log(variance)
    )
    assert mixed == pytest.approx(penalty.density(0.8), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "rule"), [("laplace", "turning_point"), ("laplace", "bayesian"), ("neg", "bayesian")]
)
def test_regions_against_a_search_over_both_coefficients(name, rule):
    penalty, first, second = sz.Penalty(name, scale=0.4), np.linspace(-5.3, 6.1, 9), np.linspace(-6.2, 4.9, 7)
    axis = np.arange(-700, 701) / 100
    one, two = np.meshgrid(axis, axis)
    prior, found = (
        -penalty(axis) - penalty(axis)[:, None],
        penalty.regions(first, second, correlation=0.6, se=0.8, rule=rule),
    )
    for i, j in np.ndindex(found.shape):
        u, v = one - first[j], two - second[i]
        best = np.argmax(prior - (u**2 - 1.2 * u * v + v**2) / (2 * 0.64))
        kept = (one.flat[best] != 0, two.flat[best] != 0)
        assert (
            REGIONS[found[i, j]]
            == {(0, 0): "neither", (1, 0): "first", (0, 1): "second", (1, 1): "both"}[kept]
        )


def test_correlated_predictors_give_rival_modes_under_the_neg_alone():
    axis = np.linspace(-6, 6, 41)
    assert REGIONS.index("either") in sz.Penalty("neg", scale=0.01).regions(axis, axis, correlation=0.8)
    assert REGIONS.index("either") not in sz.Penalty("laplace").regions(axis, axis + 0.01, correlation=0.8)
