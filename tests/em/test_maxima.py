"""What ``converged`` promises: a local maximum, from any start, with ties between columns broken."""

import numpy as np
import pytest

import shrinkzoo as sz
from helpers.data import problem, response
from helpers.zoo import build

pytestmark = pytest.mark.filterwarnings("error::shrinkzoo.ConvergenceWarning")
SPARSE = ["neg", "horseshoe", "laplace", "neg_group", "hierarchical_de", "hierarchical_cauchy", "spike_slab"]


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("gap", [0, 1e-9, 1e-4])
@pytest.mark.parametrize("prior", SPARSE)
def test_one_of_three_copies_takes_the_effect(prior, gap):
    X, y = problem(n=100, p=8, effects=(2.0,))
    X[:, [1, 7]] = X[:, [0]] * [1, -1] + gap * np.random.default_rng(1).normal(size=(100, 2))
    model = build(prior, X, y)
    for init in None, 0.7 * np.array([1, 1, 0, 0, 0, 0, 0, -1]):
        beta = sz.fit_map(model, init=init).beta.values[[0, 1, 7]]
        assert np.count_nonzero(beta) == 1
        assert np.abs(beta).max() == pytest.approx(2, abs=0.2)


def test_a_prior_without_zeros_leaves_the_saddle_but_ridge_shares_the_effect():
    X, y = problem(n=100, p=200, effects=(4.0,))
    X[:, 1] = X[:, 0]
    smaller, larger = np.sort(sz.fit_map(sz.models.student_t(X, y)).beta[:2])
    assert abs(smaller) < 0.01 * larger
    shared = sz.fit_map(sz.models.ridge(X, y)).beta.values
    assert shared[0] == pytest.approx(shared[1])


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
@pytest.mark.parametrize("prior", ["ridge", "laplace", "neg", "hierarchical_de", "spike_slab"])
def test_wild_starts_reach_the_same_effects(prior, family):
    if prior == "spike_slab" and family not in ("gaussian", "binomial"):
        pytest.skip("The prior does not take this family.")
    X, y = problem(family, n=300, p=4, effects=(1.5, -1.2))
    model = build(prior, X, y, family=family)
    expected = sz.fit_map(model, init=0).beta.values
    for init in 1e3, -1e300, 1e8 * expected, -30 * expected:
        np.testing.assert_allclose(sz.fit_map(model, init=init).beta[:2], expected[:2], atol=0.1)


def test_separated_data_under_a_flat_prior_have_no_maximum():
    X = problem(p=2)[0]
    with pytest.warns(sz.ConvergenceWarning, match="separated"):
        fit = sz.fit_map(sz.models.hierarchical_de(X, X[:, 0] > 0, family="binomial", s=0), max_iter=300)
    assert not fit.converged


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson", "negative_binomial"])
@pytest.mark.parametrize("prior", ["neg", "laplace", "hierarchical_de", "spike_slab", "group_spike_slab"])
def test_rows_that_an_offset_makes_certain_change_nothing(prior, family):
    binary = family in ("binomial", "probit")
    if prior.endswith("slab") and not binary:
        pytest.skip("The prior does not take this family.")
    X, y = problem(family, n=200, p=6, effects=(1.5,))
    y[:20] = np.arange(20) % 2 * binary
    offset = np.r_[np.where(y[:20], 100, -100), np.zeros(180)]
    options = {"family": family} | ({"lam": 1.0} if prior == "group_spike_slab" else {})
    expected = sz.fit_map(build(prior, X[20:], y[20:], **options))
    fit = sz.fit_map(build(prior, X, y, offset=offset, **options))
    np.testing.assert_allclose(fit.beta, expected.beta, atol=0.05)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_exposures_of_very_different_sizes(family):
    rng = np.random.default_rng(0)
    X, offset = rng.normal(size=(200, 6)), rng.uniform(-8, 8, 200)
    y = response(family, X[:, 0] + offset).rvs(random_state=rng)
    fit = sz.fit_map(sz.models.neg(X, y, family=family, offset=offset))
    assert fit.selected[0]
    assert (np.abs(fit.beta - np.eye(6)[0]) <= 4 * fit.se).all()


def test_a_linked_pair_with_opposite_effects_is_no_tie():
    rng = np.random.default_rng(0)
    for _ in range(4):
        X = rng.normal(size=(200, 50))
        y = X[:, 1] + X[:, 10:15].sum(axis=1) + rng.normal(size=200)
        X[:, 1] = X[:, 0] + 0.06 * X[:, 1]
        assert sz.fit_map(sz.models.hierarchical_cauchy(X, y, groups=np.arange(50) // 10)).selected[:2].all()
