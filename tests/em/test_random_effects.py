"""A mode integrates the user's random effects out."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import optimize, special

import shrinkzoo as sz
from shrinkzoo.em.latent import blocks
from shrinkzoo.em.latent.roles import roles_of
from shrinkzoo.models.compat import interpreted

RNG = np.random.default_rng(0)
SCHOOL = np.repeat(np.arange(40), 12)
X = RNG.normal(size=(480, 6))
X[:, [0, 2]] = RNG.normal(size=(40, 2))[SCHOOL]
MEAN = 0.6 * X[:, 0] + 0.5 * X[:, 1] + 0.5 * RNG.normal(size=40)[SCHOOL]
Y = MEAN + RNG.normal(size=480)


@pytest.mark.heavy
@pytest.mark.parametrize("form", ["non-centred", "centred", "offset"])
def test_random_intercepts_are_those_of_a_mixed_model(form):
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", 3)
        effects = pm.Normal("u", 0, tau, shape=40) if form == "centred" else tau * pm.Normal("u", shape=40)
        if form == "offset":
            sz.models.neg(X, Y, offset=effects[SCHOOL])
        else:
            term = (sz.terms.laplace if form == "centred" else sz.terms.spike_slab)(X, unit=1.0)
            pm.Normal("y", pm.Normal("level") + effects[SCHOOL] + term, pm.HalfNormal("sigma", 3), observed=Y)
    fit = sz.fit_map(model)
    theirs = sm.MixedLM(Y, sm.add_constant(X[:, :2]), SCHOOL).fit()
    assert fit.converged
    assert sz.select(fit, fdr=0.05) == [0, 1]
    assert fit.point["tau"] == pytest.approx(np.sqrt(theirs.cov_re.item()), rel=0.05)
    assert fit.point["sigma"] == pytest.approx(np.sqrt(theirs.scale), rel=0.01)
    if form != "centred":  # The lasso's own standard errors are narrowed by its penalty.
        np.testing.assert_allclose(fit.se[:2], theirs.bse[1:3], rtol=0.15)


@pytest.mark.heavy
def test_crossed_effects_and_slopes_reach_the_exact_marginal_mode():
    rng = np.random.default_rng(1)
    item, dose = np.tile(np.arange(12), 40), rng.normal(size=480)
    y = Y + 0.7 * rng.normal(size=12)[item] + 0.4 * rng.normal(size=40)[SCHOOL] * dose
    with pm.Model() as model:
        sd = pm.LogNormal("sd", 0, 1, shape=2)
        u = sd[:, None] * pm.Normal("u", shape=(2, 40))
        v = pm.Normal("v", 0, pm.LogNormal("of_item", 0, 1), shape=12)
        mean = u[0][SCHOOL] + u[1][SCHOOL] * dose + v[item] + sz.terms.ridge(X, scale=1.0, unit=1.0)
        pm.Normal("y", mean, 1.0, observed=y)
    fit = sz.fit_map(model)
    same = SCHOOL[:, None] == SCHOOL
    parts = np.array([same, same * np.outer(dose, dose), item[:, None] == item])
    Z = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)

    def profile(log_sd):
        covariance = np.eye(480) + np.tensordot(np.exp(2 * log_sd), parts, 1)
        weighted = np.linalg.solve(covariance, np.c_[Z, y])
        beta = np.linalg.solve(Z.T @ weighted[:, :6] + np.eye(6), Z.T @ weighted[:, 6])
        squares = y @ (weighted[:, 6] - weighted[:, :6] @ beta) + log_sd @ log_sd
        return squares + np.linalg.slogdet(covariance)[1], beta / X.std(axis=0, ddof=1)

    best = optimize.minimize(lambda each: profile(each)[0], np.full(3, -0.7), tol=1e-3).x
    np.testing.assert_allclose([*fit.point["sd"], fit.point["of_item"]], np.exp(best), rtol=2e-3)
    np.testing.assert_allclose(fit.beta, profile(best)[1], atol=1e-3)


@pytest.mark.heavy
def test_a_binary_mode_is_near_that_of_quadrature():
    y = np.random.default_rng(2).random(480) < special.expit(2 * MEAN)
    with pm.Model() as model:
        effects = pm.LogNormal("tau", 0, 1) * pm.Normal("u", shape=40)
        term = sz.terms.ridge(X[:, :2], scale=100.0, unit=1.0)
        pm.Bernoulli("y", logit_p=pm.Flat("level") + effects[SCHOOL] + term, observed=y)
    fit = sz.fit_map(model)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def loss(v):
        eta = v[0] + (X[:, :2] - X[:, :2].mean(axis=0)) @ v[1:3] + np.exp(v[3]) * nodes[:, None]
        by_school = special.log_expit(np.where(y, eta, -eta)).reshape(60, 40, 12).sum(axis=2)
        return v[3] ** 2 / 2 - np.log(weights @ np.exp(by_school)).sum()

    best = optimize.minimize(loss, np.zeros(4)).x
    np.testing.assert_allclose(fit.beta, best[1:3], rtol=0.01)
    assert fit.point["tau"] == pytest.approx(np.exp(best[3]), rel=0.04)


@pytest.mark.heavy
@pytest.mark.parametrize("slope", ["fixed", "centred", "non-centred"])
def test_a_slope_of_the_users_own_does_not_hide_a_feature_that_resembles_it(slope):
    rng = np.random.default_rng(3)
    dose, features = rng.normal(size=480), rng.normal(size=(480, 6))
    features[:, 0] = 0.95 * dose + 0.3 * features[:, 0]
    y = (
        (1 + 0.3 * (slope != "fixed") * rng.normal(size=40))[SCHOOL] * dose
        + features[:, 0]
        + rng.normal(size=480)
    )
    with pm.Model() as model:
        each = mean = pm.Normal("mean", 0, 5)
        if slope == "centred":
            each = pm.Normal("u", mean, pm.HalfNormal("tau"), shape=40)[SCHOOL]
        elif slope == "non-centred":
            each = mean + pm.HalfNormal("tau") * pm.Normal("u", shape=40)[SCHOOL]
        eta = pm.Normal("level") + each * dose + sz.terms.spike_slab(features)
        pm.Normal("y", eta, pm.math.exp(pm.Normal("log_sigma")), observed=y)
    fit = sz.fit_map(model)
    fixed = sm.add_constant(np.c_[features[:, 0], dose])
    theirs = (sm.OLS(y, fixed) if slope == "fixed" else sm.MixedLM(y, fixed, SCHOOL, dose[:, None])).fit()
    assert fit.converged
    assert sz.select(fit, fdr=1e-4) == [0]
    np.testing.assert_allclose([fit.beta[0], fit.point["mean"]], theirs.params[1:3], atol=0.05)
    assert fit.se[0] == pytest.approx(theirs.bse[1], rel=0.05)


def test_which_variables_are_random_effects():
    def effects(build):
        with pm.Model() as model, interpreted():
            pm.Normal("y", build().sum(), pm.HalfNormal("noise"), observed=0.0)
            roles = roles_of(model, model.free_RVs, model.initial_point(random_seed=0))
        return roles and roles.names

    def z(name="z", **arguments):
        return pm.Normal(name, shape=5, **arguments)

    assert effects(z) is None
    assert effects(lambda: 2.0 * z() * np.arange(5) + pm.Normal("level")) is None
    assert effects(lambda: pm.math.exp(pm.Normal("log_sd")) * z()) == ["z"]
    assert effects(lambda: z() / pm.math.sqrt(pm.Gamma("precision", 1, 1))) == ["z"]
    assert effects(lambda: z() * pm.HalfCauchy("local", 1, shape=5)) == ["z"]
    assert effects(lambda: z("pupil", mu=z("school", sigma=pm.HalfNormal("sd")))) == ["school", "pupil"]
    assert effects(lambda: pm.Gamma("frailty", k := pm.Exponential("k", 1), k, shape=5)) == ["frailty"]


@pytest.mark.slow
def test_too_many_linked_effects_are_refused(monkeypatch):
    monkeypatch.setattr(blocks, "MOST_ENTRIES", 100)
    with pm.Model() as model:
        effects = pm.ZeroSumNormal("u", pm.HalfNormal("tau"), shape=40)
        sz.models.neg(X, Y, offset=effects[SCHOOL])
    with pytest.raises(ValueError, match=r"'u' out, and 39 of them.*Use sample"):
        sz.fit_map(model)
