"""Piironen and Vehtari's prior: its density, its posterior and its mode, against the paper's own form."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from sklearn.linear_model import Ridge

import shrinkzoo as sz
from helpers.data import log_likelihood, problem
from helpers.proofs import Z_LIMIT, importance_mean_and_error, mean_and_error, run_chain
from shrinkzoo.models.distributions.derivatives import in_size
from shrinkzoo.models.priors.piironen_vehtari import RegularisedHorseshoe
from shrinkzoo.models.regression.description import describe
from shrinkzoo.samplers.mixture.ceiling import log_ratio_under_ceiling

PLAIN = {"standardize": False, "intercept": False}
factory = sz.models.regularized_horseshoe


def variance(tau, local, c2):
    """Equation 2.8."""
    return tau**2 * c2 * local**2 / (c2 + tau**2 * local**2)


@pytest.mark.heavy
@given(st.floats(-9, 3), st.floats(-4, 2), st.floats(-1, 1))
def test_the_density_and_its_slope_are_those_of_equation_2_8(log_z, log_tau, log_c):
    tau, c = 10**log_tau, 10**log_c
    beta = min(tau * 10**log_z, 5 * c)

    def moment(power):
        def integrand(t):
            v = variance(tau, np.exp(t), c**2)
            return stats.norm.pdf(beta, scale=np.sqrt(v)) * v**power / np.cosh(t) / np.pi

        centre = np.log(beta / tau)
        return integrate.quad(integrand, centre - 4, max(centre, 0) + 40, epsabs=0, limit=200)[0]

    density, slope = in_size(RegularisedHorseshoe(), 2)([beta], [tau], [c])
    assert density[0] == pytest.approx(np.log(moment(0)), abs=1e-6)
    assert slope[0] == pytest.approx(beta * moment(-1) / moment(0), rel=1e-5)


@pytest.mark.heavy
@given(st.floats(-30, 12), st.floats(-8, 25), st.sampled_from([(0.5, 0.5), (1.0, 0.2), (0.3, 3.0)]))
def test_the_local_variance_is_drawn_from_its_conditional(log_x, log_room, shapes):
    t = np.linspace(log_x - 6, max(log_x, 0, log_room) + 120, 40_000)
    v = 1 / (np.exp(-t) + np.exp(-log_room))
    log_density = shapes[0] * t - sum(shapes) * np.logaddexp(0, t) - np.log(v) / 2 - np.exp(log_x - t)
    cumulative = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), t, initial=0)
    rng = np.random.default_rng(0)
    draws = [log_ratio_under_ceiling(rng, *shapes, log_x, log_room) for _ in range(5_000)]
    assert stats.kstest(np.interp(draws, t, cumulative / cumulative[-1]), "uniform").pvalue > 1e-5


@pytest.mark.heavy
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_posterior_against_importance_sampling(family):
    """The slab is narrow, so that it matters. Everything is learned."""
    X, y = problem(family, n=7, p=4, rho=0.5, intercept=0)
    options = {"family": family, "expected_size": 2, "slab_scale": 0.5, "slab_df": 3}
    model = factory(X, y, **options, **PLAIN)
    rng, size = np.random.default_rng(0), 500_000
    sigma = rng.lognormal(np.log(np.sqrt(np.mean(y**2))), 1.5, (size, 1)) if family == "gaussian" else 1.0
    tau = describe(model).prior.scale * np.abs(rng.standard_cauchy((size, 1)))
    c2 = 3 * 0.5**2 / rng.chisquare(3, (size, 1))
    beta = rng.normal(0, np.sqrt(variance(sigma * tau, rng.standard_cauchy((size, 4)), c2)))

    def statistics(beta, tau, c2):
        return np.column_stack([np.tanh(beta), np.abs(beta) < 0.2, np.log(tau), np.log(c2)])

    with np.errstate(all="ignore"):
        log_weight = np.nan_to_num(log_likelihood(family, y, beta @ X.T, sigma).sum(axis=1), nan=-np.inf)
    exact, exact_error = importance_mean_and_error(statistics(beta, tau, c2), log_weight)
    draws = run_chain(model, 8_000)
    mean, error = mean_and_error(statistics(draws["beta"], draws["scale"], draws["slab_variance"]))
    assert np.abs((mean - exact) / np.hypot(error, exact_error)).max() < Z_LIMIT


def test_expected_size_is_equation_3_12():
    X, y = problem(n=50, p=200)
    assert describe(factory(X, y, expected_size=8)).prior.scale == pytest.approx(8 / 192 / np.sqrt(49))
    y = np.arange(50) % 2  # Section 3.5: the pseudo-variance of a fair coin is 4.
    prior = describe(factory(X, y, family="binomial", expected_size=8)).prior
    assert prior.scale == pytest.approx(8 / 192 * 2 / np.sqrt(49))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_mode_is_a_maximum_of_the_models_density(family):
    X, y = problem(family, n=70, p=90, effects=(1.5, -1.2))
    noise = {"sigma": 1.0} if family == "gaussian" else {}
    model = factory(X, y, family=family, scale=0.01, slab_scale=0.4, slab_df=np.inf, **noise, **PLAIN)
    fit = sz.fit_map(model, tol=1e-9)
    assert fit.converged
    assert (np.diff(fit.objective) > -1e-8).all()
    assert set(np.argsort(-np.abs(fit.beta.values))[:2]) == {0, 1}
    logp, beta = model.compile_logp(mode="FAST_COMPILE"), fit.beta.values
    for step in 1e-3 * np.eye(90)[fit.selected]:
        assert logp({"beta": beta}) > max(logp({"beta": beta + step}), logp({"beta": beta - step}))


@pytest.mark.heavy
def test_its_limits_are_the_horseshoe_and_ridge():
    X, y = problem(n=40, p=10, effects=(2.0, -1.5))
    wide = sz.fit_map(factory(X, y, scale=0.02, slab_scale=1e6))
    np.testing.assert_allclose(wide.beta, sz.fit_map(sz.models.horseshoe(X, y, scale=0.02)).beta, atol=1e-5)
    narrow = sz.fit_map(factory(X, y, scale=1e9, slab_scale=0.5, sigma=1.0, standardize=False), anneal=1)
    np.testing.assert_allclose(narrow.beta, Ridge(alpha=4).fit(X, y).coef_, atol=1e-4)


@pytest.mark.heavy
def test_the_slab_holds_an_effect_that_separates_the_classes():
    X = np.random.default_rng(0).normal(size=(40, 20))
    models = (each(X, X[:, 0] > 0, family="binomial") for each in (factory, sz.models.horseshoe))
    held, free = (np.quantile(run_chain(model, 2_000)["beta"][:, 0], 0.9) for model in models)
    assert 3 * held < free


def test_prior_draws_follow_the_units_of_the_data():
    X, y = problem(n=30, p=3)
    models = factory(X, y), factory(X / 100, 10 * y)
    first, second = (pm.draw(each["beta"], 5, random_seed=0, mode="FAST_COMPILE") for each in models)
    np.testing.assert_allclose(second, 1000 * first)


def test_the_joint_mode_is_refused():
    with pytest.raises(ValueError, match="scales with sigma"):
        sz.fit_map(factory(*problem()), noise="joint")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"expected_size": 6}, "below the number of features"),
        ({"expected_size": 2, "scale": 1}, "Give only one"),
        ({"slab_scale": 0}, "slab_scale"),
        ({"slab_df": -1}, "slab_df"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        factory(*problem(n=20, p=6), **arguments)
