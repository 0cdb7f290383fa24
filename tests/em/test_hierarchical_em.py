"""Yi and Ma's EM-IWLS: the paper's example, its limiting cases, and its fixed points."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import Lasso, Ridge

import shrinkzoo as sz
from helpers.data import FAMILIES, SPREAD_NAMES, log_likelihood, problem
from shrinkzoo.em.steps import ridge
from shrinkzoo.models.distributions.derivatives import in_size
from shrinkzoo.models.families import derivatives

pytestmark = pytest.mark.filterwarnings("error::shrinkzoo.ConvergenceWarning")
CAUCHY, DE = sz.models.hierarchical_cauchy, sz.models.hierarchical_de
LISTERIA = {
    CAUCHY: ({"c5.25.5a": -1.94, "c6.18.2a": 1.45, "c13.18.9a": 1.75, "cX.0.0": 1.13}, 76.1),
    DE: ({"c5.25.5a": -1.87, "c6.18.2a": 1.48, "c13.26.2a": 1.69, "cX.0.0": 1.14}, 80.4),
}


@pytest.mark.parametrize("update", ["all", "group"])
@pytest.mark.parametrize("factory", LISTERIA)
def test_listeria(factory, update):
    data, (effects, deviance) = sz.datasets.load_listeria(), LISTERIA[factory]
    fit = sz.fit_map(
        factory(data.X, data.y, groups=data.groups, family="binomial", standardize=False), update=update
    )
    table = sz.summary(fit)
    assert sz.select(fit) == table.index[table.p_value < 0.1].tolist() == list(effects)
    assert table.estimate[table.estimate != 0].to_dict() == pytest.approx(effects, abs=0.02)
    assert fit.deviance == pytest.approx(deviance, abs=0.15)
    # The paper's Figure 2: the groups that hold the loci are shrunk far less than the typical one.
    freedom = np.log(fit.group_weight.to_series()) * (1 if factory is DE else -1)
    assert (freedom[["c5a", "c6a", "c13a"]] > freedom.median() + np.log(10)).all()


GLMS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
    "negative_binomial": sm.families.NegativeBinomial(alpha=0.5),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


@pytest.mark.parametrize(("factory", "flat"), [(CAUCHY, np.inf), (DE, 0)])
@pytest.mark.parametrize("family", FAMILIES)
def test_flat_priors_give_the_classical_glm(family, factory, flat):
    trials = 3 if family in ("binomial", "probit") else None
    X, y = problem(family, n=120, p=5, trials=trials)
    X, offset = X * [1, 10, 0.1, 1, 1] + 2, np.linspace(-0.5, 0.5, 120)
    spread = {SPREAD_NAMES[family]: 0.5} if family in SPREAD_NAMES else {}
    fit = sz.fit_map(
        factory(
            X[:, :4], y, family=family, covariates=X[:, 4], offset=offset, trials=trials, s=flat, **spread
        )
    )

    glm = sm.GLM(
        y if trials is None else np.c_[y, trials - y], sm.add_constant(X), GLMS[family], offset=offset
    )
    params = glm.fit(tol=1e-13).params
    np.testing.assert_allclose(
        np.r_[fit.intercept, fit.beta, fit.covariate_effect], params, rtol=1e-5, atol=1e-7
    )
    scale = {"gaussian": 0.25, "gamma": 0.5}.get(family, 1.0)
    se = np.sqrt(np.diag(np.linalg.inv(-glm.hessian(params, scale=scale, observed=True))))
    np.testing.assert_allclose(np.r_[fit.se, fit.covariate_se], se[1:], rtol=1e-5)
    np.testing.assert_allclose(fit.p_value, 2 * stats.norm.sf(np.abs(params / se))[1:5], rtol=1e-3)


def test_with_flat_priors_the_dispersion_is_the_maximum_likelihood_one():
    X, y = problem(n=100)
    fit, ols = sz.fit_map(DE(X, y, s=0)), sm.OLS(y, sm.add_constant(X)).fit()
    assert fit.dispersion == pytest.approx(fit.sigma**2) == pytest.approx(ols.ssr / 100)
    assert fit.deviance == pytest.approx(-2 * ols.llf)
    np.testing.assert_allclose(fit.p_value, 2 * stats.t(100).sf(np.abs(fit.beta / fit.se)))

    X, y = problem("negative_binomial", n=300)
    fit = sz.fit_map(DE(X, y, s=0, family="negative_binomial"))
    classical = sm.NegativeBinomial(y, sm.add_constant(X))
    classical = classical.fit(classical.fit(disp=False).params, method="newton", disp=False)
    np.testing.assert_allclose(np.r_[fit.intercept, fit.beta, fit.dispersion], classical.params, atol=1e-5)

    X, y = problem("gamma", n=300)
    fit = sz.fit_map(DE(X, y, s=0, family="gamma"))
    eta = fit.intercept + X @ fit.beta.values
    profile = [log_likelihood("gamma", y, eta, fit.dispersion * step).sum() for step in (0.999, 1, 1.001)]
    assert np.argmax(profile) == 1


@pytest.mark.parametrize(("n", "p"), [(50, 8), (25, 60)])
def test_fixed_scales_give_ridge_and_the_lasso(n, p):
    X, y = problem(n=n, p=p)
    fit = sz.fit_map(CAUCHY(X, y, nu=np.inf, s=0.5, sigma=1.0, standardize=False))
    np.testing.assert_allclose(fit.beta, Ridge(alpha=4).fit(X, y).coef_, atol=1e-7)
    fit = sz.fit_map(DE(X, y, s=3.0, sigma=1.0, standardize=False))
    lasso = Lasso(alpha=3 / n, tol=1e-12, max_iter=100_000).fit(X, y)
    np.testing.assert_allclose(fit.beta, lasso.coef_, atol=1e-5)
    np.testing.assert_array_equal(fit.beta == 0, lasso.coef_ == 0)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("factory", [CAUCHY, DE])
@pytest.mark.parametrize("family", FAMILIES)
def test_it_climbs_to_a_stationary_point_of_the_papers_joint_density(factory, family):
    """The density is written again here, in (beta, log s, log b). Equation 25 is no mode, so phi is fixed."""
    X, y = problem(family, n=80, p=12, effects=(1.2, -0.9))
    spread, group = {SPREAD_NAMES[family]: 0.5} if family in SPREAD_NAMES else {}, np.arange(12) // 4
    # With a shape below the group size, a double-exponential b would have its mode at zero.
    prior = (2.0, 0.05) if factory is CAUCHY else (6.0, 20.0)
    fit = sz.fit_map(
        factory(X, y, family=family, groups=group, group_prior=prior, standardize=False, **spread), tol=1e-9
    )
    assert (np.diff(fit.objective) > -1e-8).all()

    def density(theta):
        intercept, beta, log_s, log_b = np.split(theta, [1, 13, 25])
        given_s = stats.cauchy(0, np.exp(log_s)) if factory is CAUCHY else stats.laplace(0, np.exp(-log_s))
        return (
            log_likelihood(family, y, intercept + X @ beta).sum()
            + given_s.logpdf(beta).sum()
            + stats.loggamma.logpdf(log_s * (2 if factory is CAUCHY else 1) + log_b[group], 0.5).sum()
            + stats.loggamma.logpdf(log_b + np.log(prior[1]), prior[0]).sum()
        )

    theta = np.r_[fit.intercept, fit.beta, np.log(fit.local_scale), np.log(fit.group_weight)]
    assert 2 <= np.count_nonzero(fit.beta) < 12
    for step in 1e-6 * np.eye(len(theta))[theta != 0]:
        assert abs(density(theta + step) - density(theta - step)) / 2e-6 < 1e-4


def test_the_noise_solves_equation_25():
    X, y = problem(n=80, p=12)
    fit = sz.fit_map(DE(X, y, groups=np.arange(12) // 4, standardize=False))
    residual, prior_rows = y - sz.predict(fit, X), float((fit.local_scale * np.abs(fit.beta)).sum())
    assert fit.dispersion == pytest.approx((residual @ residual + fit.dispersion * prior_rows) / 80, rel=1e-5)


def test_both_routes_to_the_normal_jeffreys_prior():
    X, y = problem()
    one, other = sz.fit_map(CAUCHY(X, y, nu=0, s=0, sigma=0.5)), sz.fit_map(DE(X, y, a=0, b=0, sigma=0.5))
    np.testing.assert_allclose(one.beta, other.beta)
    score = X.T @ (y - sz.predict(one, X)) / 0.25
    np.testing.assert_allclose(score[:2], 1 / one.beta[:2], rtol=1e-4)


@pytest.mark.heavy
@given(st.integers(0, 10**6), st.sampled_from([CAUCHY, DE]), st.integers(-8, 8))
def test_order_and_units_change_nothing(seed, factory, power):
    rng, groups = np.random.default_rng(seed), np.arange(12) // 3
    X, y = problem(n=50, p=12, seed=seed)
    fit = sz.fit_map(factory(X, y, groups=groups))
    rows, columns, units = rng.permutation(50), rng.permutation(12), 10.0 ** rng.integers(-8, 9, 12)
    moved = sz.fit_map(
        factory(((X + 3) * units)[rows][:, columns], (y[rows] - 7) * 10.0**power, groups=groups[columns])
    )
    np.testing.assert_allclose(moved.beta * units[columns] / 10.0**power, fit.beta[columns], atol=1e-4)
    assert moved.sigma / 10.0**power == pytest.approx(fit.sigma, rel=1e-4)


@given(st.integers(0, 10**6), st.integers(1, 14), st.integers(5, 9))
def test_the_ridge_solver_against_plain_linear_algebra(seed, k, n):
    rng = np.random.default_rng(seed)
    rows, target, variance = rng.normal(size=(k, n)), rng.normal(size=n), 10.0 ** rng.uniform(-8, 2, k)
    variance[:2] = rng.choice([np.inf, 1e10, 1.0], len(variance[:2]))
    covariance, solver = np.linalg.inv(rows @ rows.T + np.diag(1 / variance)), ridge.Ridge(rows, variance)
    np.testing.assert_allclose(solver.solve(target), covariance @ rows @ target, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(solver.posterior_variances(), np.diag(covariance), rtol=1e-6)


def test_new_data_compile_nothing():
    sz.fit_map(DE(*problem()))
    compiled = [f.cache_info().misses for f in (derivatives.in_eta, in_size, derivatives.in_log_spread)]
    sz.fit_map(DE(*problem(n=31, p=9, seed=5), a=0.7, groups=np.arange(9) // 3))
    assert compiled == [
        f.cache_info().misses for f in (derivatives.in_eta, in_size, derivatives.in_log_spread)
    ]


def test_init_and_starts():
    X, y = problem(effects=(2.0,))
    X[:, 5] = X[:, 0]
    model = DE(100 * X, y, groups=np.zeros(6))
    for j in 0, 5:
        assert sz.select(sz.fit_map(model, init=0.02 * np.eye(6)[j])) == [j]
    first, again = (sz.fit_map(model, n_starts=5, random_seed=1) for _ in range(2))
    np.testing.assert_array_equal(first.beta, again.beta)
    assert sz.select(first) in ([0], [5])


def test_it_warns_when_it_has_not_converged():
    with pytest.warns(sz.ConvergenceWarning, match="in 2 iterations"):
        fit = sz.fit_map(DE(*problem()), max_iter=2)
    assert (fit.converged, fit.n_iter, len(fit.objective)) == (False, 2, 2)
    with pytest.warns(sz.ConvergenceWarning, match="passes through every observation"):
        assert not sz.fit_map(CAUCHY(*problem(n=30, p=90), b=0.5)).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": [1, 2]}, "init must be one number or 6"),
        ({"init": np.inf}, "init is infinite"),
        ({"update": "each"}, "update must be one of"),
        ({"anneal": True}, "no option 'anneal'"),
        ({"n_starts": 0}, "at least 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sz.fit_map(DE(*problem()), **options)


def test_flat_priors_need_identified_effects():
    with pytest.raises(ValueError, match="not identified"):
        sz.fit_map(DE(*problem(n=10, p=20), s=0))
