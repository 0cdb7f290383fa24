"""The most probable group model, against enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

import shrinkzoo as sz
from helpers.data import correlated, problem
from shrinkzoo.models.regression.description import describe

GROUP, SPARSE = sz.models.group_spike_slab, sz.models.sparse_group_spike_slab
GROUPS, PLAIN = np.array([0, 1, 0, 2, 1, 3]), {"standardize": False, "intercept": False}


@pytest.mark.heavy
@given(st.integers(0, 10**6), st.booleans())
def test_no_neighbouring_model_is_more_probable(seed, sparse):
    rng, sizes = np.random.default_rng(seed), np.bincount(GROUPS)
    X = correlated(rng, 25, 6)
    y = X[:, :2] @ rng.normal(size=(2, 2)) + rng.normal(size=(25, 2))
    variance = np.full(6, 0.5) if sparse else ((2 * sizes + 1) / (sizes * 4))[GROUPS]
    fit = sz.fit_map(
        (SPARSE if sparse else GROUP)(
            X, y, groups=GROUPS, k=0.8, **PLAIN, **({"t": 0.5} if sparse else {"lam": 2})
        )
    )

    def log_posterior(included):
        M, on = np.eye(25) + (X * variance * included) @ X.T, np.bincount(GROUPS, included) > 0
        prior = special.betaln(1 + on.sum(), 5 - on.sum())
        prior += sparse * special.betaln(1 + included.sum(), 1 + sizes[on].sum() - included.sum())
        return (
            prior
            - np.linalg.slogdet(M)[1]
            - 29 / 2 * np.linalg.slogdet(0.8 * np.eye(2) + y.T @ np.linalg.solve(M, y))[1]
        )

    assert fit.objective[-1] == pytest.approx(log_posterior(fit.selected))
    assert (np.diff(fit.objective) > 0).all()
    for flip in np.eye(6, dtype=bool) if sparse else np.arange(4)[:, None] == GROUPS:
        assert log_posterior(fit.selected ^ flip) <= fit.objective[-1] + 1e-9
    if not sparse:
        everything = [np.array(on)[GROUPS] for on in itertools.product([False, True], repeat=4)]
        best = sz.fit_map(GROUP(X, y, groups=GROUPS, k=0.8, lam=2, **PLAIN), n_starts=10, random_seed=0)
        assert best.objective[-1] == pytest.approx(max(map(log_posterior, everything)))
    V = X * variance * fit.selected
    np.testing.assert_allclose(fit.beta, V.T @ np.linalg.solve(np.eye(25) + V @ X.T, y), atol=1e-9)
    np.testing.assert_allclose(
        fit.Sigma, (0.8 * np.eye(2) + y.T @ np.linalg.solve(np.eye(25) + V @ X.T, y)) / 26
    )


def test_a_binary_response_gives_penalised_logistic_regression_on_the_model_found():
    X, y = problem("binomial", n=200, effects=(1.5, 0, -1.5), intercept=0)
    fit = sz.fit_map(SPARSE(X, y, groups=GROUPS, family="binomial", t=2.0, **PLAIN))
    assert sz.select(fit) == [0, 2]
    expected = LogisticRegression(C=2.0, fit_intercept=False, tol=1e-10).fit(X[:, [0, 2]], y).coef_[0]
    np.testing.assert_allclose(fit.beta[[0, 2]], expected, atol=1e-5)


@pytest.mark.parametrize("factory", [GROUP, SPARSE])
def test_units_order_and_gaps(factory):
    data, rng = sz.datasets.simulate_groups(5, random_seed=0), np.random.default_rng(0)
    fit = sz.fit_map(factory(data.X, data.y, groups=data.groups))
    assert set(data.groups[fit.selected]) == {"g2", "g4"}
    units = np.array([1e8, 1, 1e-8])
    moved = sz.fit_map(factory(data.X.iloc[::-1, ::-1] * 1e3, data.y * units, groups=data.groups))
    np.testing.assert_allclose(moved.beta.sel(feature=fit.beta.feature) * 1e3 / units, fit.beta, atol=0.01)
    gappy = sz.fit_map(
        factory(data.X, data.y.mask(rng.integers(3, size=(60, 1)) == np.arange(3)), groups=data.groups)
    )
    assert set(data.groups[gappy.selected]) == {"g2", "g4"}
    assert np.abs(gappy.beta - data.beta.to_numpy()).mean() < 0.1


@pytest.mark.parametrize(("factory", "slab"), [(GROUP, {"lam": 1.0}), (SPARSE, {"t": 2.0})])
@pytest.mark.parametrize(("p", "q"), [(80, 3), (600, 1)])
def test_many_strong_groups_are_found_though_none_pays_alone(factory, slab, p, q):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(160, p))
    y = X[:, :40] @ rng.choice([-2, 2], (40, 1)) + rng.normal(size=(160, q))
    model = factory(X, y, groups=np.arange(p) // 10, **slab)
    assert sz.select(sz.fit_map(model)) == sz.select(sz.fit_map(model, init=1)) == list(range(40))


@pytest.mark.parametrize("n", [40, 5])
@pytest.mark.parametrize(
    ("complete_share", "shape"), [(0, "Sigma"), (0.25, "Sigma"), (0.25, "total"), (1, "total")]
)
def test_a_profiled_fit_is_that_of_the_observed_entries(complete_share, shape, n):
    """They are jointly normal, with the rows and columns of a Kronecker product that were observed."""
    rng = np.random.default_rng(0)
    X = correlated(rng, n, 6)
    y = 2 * X[:, :1] + correlated(rng, n, 2)
    if complete_share < 1:
        y[: n // 2, 0] = y[n // 2 + int(complete_share * n) :, 1] = np.nan
    model = GROUP(X, y, groups=np.zeros(6), k=0.8, lam=2, pi0=1e-9, slab_covariance=shape, **PLAIN)
    fit, fixed = sz.fit_map(model), describe(model).prior.slab_shape
    assert fit.converged
    assert fit.selected.all()
    seen, variance = ~np.isnan(y.ravel()), 13 / 24

    def slab(Sigma):
        return variance * (Sigma if shape == "Sigma" else np.sqrt(np.linalg.det(Sigma)) * fixed)

    def joint(Sigma):
        return (np.kron(np.eye(n), Sigma) + np.kron(X @ X.T, slab(Sigma)))[np.ix_(seen, seen)]

    def density(Sigma):
        penalty = 2 * np.linalg.slogdet(Sigma)[1] + 0.4 * np.trace(np.linalg.inv(Sigma))
        return stats.multivariate_normal(cov=joint(Sigma)).logpdf(y.ravel()[seen]) - penalty

    mode = fit.Sigma.values * (n + 1) / (n + 4)
    for step in 0.01 * np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]):
        assert density(mode) > max(density(mode + step), density(mode - step))
    cross = np.kron(X.T, slab(fit.Sigma.values))[:, seen]
    influence = np.linalg.solve(joint(fit.Sigma.values), cross.T).T
    np.testing.assert_allclose(fit.beta.values.ravel(), influence @ y.ravel()[seen], atol=1e-8)
    left = np.tile(np.diag(slab(fit.Sigma.values)), 6) - np.sum(influence * cross, axis=1)
    np.testing.assert_allclose(fit.se.values.ravel() ** 2, left, atol=1e-8)
