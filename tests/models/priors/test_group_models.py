"""The group models' own log densities and refusals."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import shrinkzoo as sz
from shrinkzoo.models.regression.description import describe

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(8, 3)) * [1, 4, 0.5], RNG.normal(size=(8, 2)) * [1, 10]
SIGMA, GROUPS = np.array([[2.0, 3.0], [3.0, 50.0]]), ["u", "v", "u"]
BETA = np.array([[0.3, -2.0], [0.0, 0.0], [1.0, 4.0]])


def logp(model, name, value, **parents):
    return float(
        pm.logp(pm.do(model, parents)[name] if parents else model[name], value)
        .eval(mode="FAST_COMPILE")
        .sum()
    )


def rows(beta, variance, covariance=SIGMA):
    """The density of rows in original units, given their variance on standardised columns."""
    return np.prod(
        [
            stats.multivariate_normal(cov=variance * covariance / X[:, j].var(ddof=1)).pdf(beta[j])
            for j in beta
        ]
    )


def test_the_group_prior_is_equations_4_and_5():
    model = sz.models.group_spike_slab(X, Y, groups=GROUPS, lam=1.5, pi0=0.3, k=1)
    mixing = stats.gamma(2.5, scale=2 / (2 * 1.5**2))
    slab = integrate.quad(lambda v: rows({0: BETA[0], 2: BETA[2]}, v) * mixing.pdf(v), 0, 50)[0]
    assert logp(model, "beta", BETA, Sigma=SIGMA) == pytest.approx(np.log(0.7 * slab * 0.3))


def test_the_total_slab_has_the_responses_shape_and_sigmas_determinant():
    model = sz.models.group_spike_slab(X, Y, groups=GROUPS, lam=1.5, pi0=0.3, k=1, slab_covariance="total")
    total = 8 * np.cov(Y.T) + np.diag(Y.var(axis=0, ddof=1))
    covariance = total * np.sqrt(np.linalg.det(SIGMA) / np.linalg.det(total))
    mixing = stats.gamma(2.5, scale=2 / (2 * 1.5**2))
    slab = integrate.quad(lambda v: rows({0: BETA[0], 2: BETA[2]}, v, covariance) * mixing.pdf(v), 0, 50)[0]
    assert logp(model, "beta", BETA, Sigma=SIGMA) == pytest.approx(np.log(0.7 * slab * 0.3))


def test_gaps_do_not_weaken_the_total_slabs_correlation():
    rng = np.random.default_rng(0)
    y = rng.multivariate_normal([5, -5], [[1, 0.9], [0.9, 1]], 600)
    y[:200, 0] = y[200:400, 1] = np.nan
    shape = describe(
        sz.models.group_spike_slab(rng.normal(size=(600, 2)), y, slab_covariance="total")
    ).prior.slab_shape
    assert shape[0, 1] / np.sqrt(np.diag(shape).prod()) == pytest.approx(0.9, abs=0.04)


def test_whole_groups_may_not_overlap():
    with pytest.raises(ValueError, match=r"overlap.*sparse_group_spike_slab and neg_group"):
        sz.models.group_spike_slab(X, Y, groups={"u": [0, 1], "v": [1, 2]})


@pytest.mark.heavy
def test_the_sparse_group_prior_is_equations_15_to_17():
    model, beta = (
        sz.models.sparse_group_spike_slab(X, Y, groups=GROUPS, t=1, pi0=0.3, k=1),
        BETA * [[1], [0], [0]],
    )
    slab = integrate.quad(lambda tau: rows({0: beta[0]}, tau**2) * stats.halfnorm(0, 0.5).pdf(tau), 0, 10)[0]
    expected = np.log(0.7 * 0.6 * slab * 0.4 * (0.3 + 0.7 * 0.4))
    assert logp(model, "beta", beta, Sigma=SIGMA, pi1=0.4, slab_variance=0.25) == pytest.approx(expected)


def test_the_noise_priors():
    model = sz.models.group_spike_slab(X, Y, lam=1, k=0.4)
    assert logp(model, "Sigma", SIGMA) == pytest.approx(
        stats.invwishart(4, 0.4 * np.diag(Y.var(0, ddof=1))).logpdf(SIGMA)
    )
    model = sz.models.group_spike_slab(X, Y[:, 1], lam=1, k=0.4, standardize=False)
    assert logp(model, "sigma", 0.7) == pytest.approx(
        stats.invgamma(1.5, scale=0.2).logpdf(0.49) + np.log(1.4)
    )


def test_left_out_k_is_q_times_the_noises_own_covariance():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(400, 3))
    noise = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 400)
    y = np.outer(columns[:, 0], [30, 0]) + noise
    scale = describe(sz.models.group_spike_slab(columns, y)).responses.noise.scale
    np.testing.assert_allclose(scale * np.outer(y.std(axis=0), y.std(axis=0)) / 2, np.cov(noise.T), rtol=0.03)


def test_missing_entries_are_integrated_out():
    y = Y.copy()
    y[:3, 0] = y[2:5, 1] = np.nan
    model = sz.models.group_spike_slab(X, y, groups=GROUPS, lam=1, k=1, offset=np.ones((8, 2)) * [1, 2])
    assert [rv.name for rv in model.observed_RVs] == ["y"]
    residual, expected = y - X @ BETA - [1.5, 2.5], 0
    for row, seen in zip(residual, ~np.isnan(y), strict=True):
        expected += (
            stats.multivariate_normal(cov=SIGMA[np.ix_(seen, seen)]).logpdf(row[seen]) if seen.any() else 0
        )
    assert logp(model, "y", y, Sigma=SIGMA, beta=BETA, intercept=np.array([0.5, 0.5])) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("factory", [sz.models.group_spike_slab, sz.models.sparse_group_spike_slab])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.c_[Y[:, 0], np.full(8, np.nan)]}, "column 1 has fewer than two"),
        ({"y": np.c_[Y[:, 0], np.full(8, np.inf)]}, "infinite value in row 0, column 1"),
        ({"y": np.r_[np.nan, Y[1:, 0]]}, "missing value"),
        ({"y": Y[:5]}, "5 rows"),
        ({"y": Y > 0, "family": "binomial"}, "several responses need the gaussian"),
        ({"y": np.arange(8), "family": "poisson", "k": 1}, "does not learn"),
        ({"y": Y[:, 0] > 0, "family": "probit", "k": 1}, "does not learn"),
        ({"sigma": 1}, "one-dimensional y"),
        ({"offset": np.zeros((8, 3))}, "3 columns but y has 2"),
        ({"pi0": 1}, "between 0 and 1"),
    ],
)
def test_bad_input(factory, arguments, message):
    with pytest.raises(ValueError, match=message):
        factory(**{"X": X, "y": Y, "groups": GROUPS} | arguments)
