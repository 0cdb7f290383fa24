"""Terms in a user's own model: data that change, modes, and the results that are read from them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import shrinkzoo as sz
from helpers import zoo
from helpers.data import any_problem, problem
from shrinkzoo.factories import takes
from shrinkzoo.models.compat import interpreted

QUICK = {"draws": 200, "tune": 100, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
X, Y, _ = any_problem("student_t", n=100)


def robust(prior, X=X, **arguments):
    with pm.Model() as model:
        mu = pm.Normal("level", 0, 10) + getattr(sz.terms, prior)(X, **arguments)
        pm.StudentT("y", nu=4, mu=mu, sigma=pm.HalfNormal("sigma", 2), observed=Y)
    return model


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", zoo.PRIORS)
def test_a_term_has_its_factorys_prior(prior):
    """At a unit that is also the response's spread, so that priors which ignore sigma agree too."""
    structure = {"groups": np.arange(6) // 2, "graph": [(0, 1)]}
    structure = {key: value for key, value in structure.items() if takes(prior, key)}
    unit = Y.std(ddof=1)
    factory = getattr(sz.models, prior)(X, Y, sigma=unit, **structure)
    with pm.Model() as own:
        signal = getattr(sz.terms, prior)(X, unit=unit, **structure)
    with interpreted():
        point = own.initial_point(random_seed=0)
        point |= {"beta": np.linspace(-1, 1, 6)} | (
            {"included": np.ones(6, "int8")} if "included" in point else {}
        )
        theirs = factory.compile_logp([factory[rv.name] for rv in own.free_RVs])(point | {"intercept": 0.0})
        assert own.compile_logp()(point) == pytest.approx(theirs)
        value = signal.eval({own["beta"]: point["beta"]})
    np.testing.assert_allclose(value, (X - X.mean(axis=0)) @ point["beta"])


@pytest.mark.heavy
def test_plain_sample_and_all_that_reads_its_result(tmp_path):
    names = [f"m{j}" for j in range(6)]
    with pm.Model(coords={"marker": names}):
        data = pm.Data("X", X, dims=("mouse", "marker"))
        mu = pm.Normal("intercept", 0, 10) + sz.terms.sparse_group_spike_slab(data, groups=np.arange(6) // 2)
        pm.StudentT("y", nu=4, mu=mu, sigma=pm.HalfNormal("sigma", 2), observed=Y, shape=mu.shape)
        result = pm.sample(**QUICK | {"cores": 2}, mp_ctx="spawn", compute_convergence_checks=False)
        pm.set_data({"X": X[:7] + 1})
        with interpreted():
            new = pm.sample_posterior_predictive(result, predictions=True, progressbar=False, random_seed=0)
    sz.save(result, tmp_path / "result.nc")
    result = sz.load(tmp_path / "result.nc")
    assert sz.select(result) == ["m0", "m1"]
    assert sorted(sz.credible_sets(result, X=X)["lead"]) == ["m0", "m1"]
    assert sz.summary_groups(result)["pip"].idxmax() == 0
    assert sz.diagnose(result).table.loc["sigma", "r_hat"] < 1.05
    assert sz.plots.effects(result).collections
    with pytest.raises(ValueError, match=r"pm\.Data.*term=True"):
        sz.predict(result, X)
    term = sz.predict(result, X[:7] + 1, term=True)
    np.testing.assert_allclose(term, (X[:7] + 1 - X.mean(axis=0)) @ sz.summary(result)["estimate"])
    expected = term + float(result.posterior["intercept"].mean())
    np.testing.assert_allclose(new.predictions["y"].median(("chain", "draw")), expected, atol=0.2)
    with pytest.raises(ValueError, match="no noise of its own"):
        sz.predict(result, X, interval=0.9, noise=True, term=True)


@pytest.mark.heavy
def test_sample_adds_what_sets_and_comparison_need():
    result = sz.sample(robust("horseshoe"), **QUICK, compute_convergence_checks=False)
    assert sorted(sz.credible_sets(result)["lead"]) == [0, 1]
    assert np.isfinite(sz.compare({"only": result})["elpd"]).all()


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_a_factory_predicts_new_rows_from_data(family):
    X, y, arguments = any_problem(family)
    X[:, 4] = 1.0
    with pm.Model() as model, pytest.warns(UserWarning, match="constant"):
        sz.models.neg(pm.Data("X", X), y, covariates=pm.Data("age", np.arange(60.0)), **arguments)
    result = sz.sample(model, **QUICK)
    new, age = X[:5] * 1.5, np.arange(5.0)
    pm.set_data({"X": new, "age": age}, model)
    with interpreted():
        # Without var_names, PyMC 5 lists y in the model a second time, and can no longer sample it.
        drawn = pm.sample_posterior_predictive(
            result, model, var_names=["y"], predictions=True, progressbar=False, random_seed=0
        )
    ours = sz.predict(result, new, covariates=age, draws=True, noise=True, random_seed=1)
    for row in range(5):
        assert (
            stats.ks_2samp(
                drawn.predictions["y"][..., row].values.ravel(), ours[..., row].values.ravel()
            ).pvalue
            > 1e-3
        )
    for fit in sz.fit_map, sz.sample, sz.kfold, lambda model: pm.sample(model=model):
        with pytest.raises(ValueError, match="has changed since"):
            fit(model)
    pm.set_data({"X": X, "age": np.arange(60.0)}, model)
    assert sz.fit_map(model).converged


def test_a_copy_with_other_features_is_refused():
    with pm.Model() as model:
        pm.Normal("y", sz.terms.neg(pm.Data("X", X)), observed=Y)
    with pytest.raises(ValueError, match="'X' has changed"):
        pm.sample(model=pm.do(model, {"X": X + 1}))


@pytest.mark.heavy
def test_a_new_response_is_used():
    with pm.Model() as model:
        pm.Normal("y", sz.terms.ridge(X), observed=pm.Data("seen", Y - Y.mean()))
    step = sz.samplers.ScaleMixtureGibbs(model=model)
    before = sz.fit_map(model)
    pm.set_data({"seen": Y.mean() - Y}, model)
    after = sz.fit_map(model)
    np.testing.assert_allclose(after.beta, -before.beta, atol=1e-6)
    assert before.logp == pytest.approx(after.logp)  # Of the data as they were.
    with pytest.raises(ValueError, match="since this step was made"):
        pm.sample(model=model, step=step, **QUICK)


def test_a_mode_maximises_the_users_variables_too():
    model = robust("student_t", scale=0.3, unit=1)
    fit = sz.fit_map(model)
    centred = X - X.mean(axis=0)

    def loss(v):
        total = stats.t(4, v[6] + centred @ v[:6], v[7]).logpdf(Y).sum() + stats.halfnorm(0, 2).logpdf(v[7])
        return (
            -total
            - stats.t(2, 0, 0.3 / X.std(axis=0, ddof=1)).logpdf(v[:6]).sum()
            - stats.norm(0, 10).logpdf(v[6])
        )

    ours = np.r_[fit.beta, fit.point["level"], fit.point["sigma"]]
    assert fit.logp == pytest.approx(-loss(ours))
    np.testing.assert_allclose(optimize.minimize(loss, ours + 0.02).x, ours, atol=1e-4)


@pytest.mark.heavy
@pytest.mark.parametrize("prior", ["neg_group", "hierarchical_cauchy", "spike_slab", "group_spike_slab"])
def test_every_algorithm_fits_a_term(prior, tmp_path):
    fit = sz.fit_map(robust(prior, **{"groups": np.arange(6) // 2} if takes(prior, "groups") else {}))
    assert fit.converged
    assert sz.select(fit, fdr=0.05) == [0, 1]
    assert fit.point["sigma"] == pytest.approx(0.5, rel=0.25)
    sz.save(fit, tmp_path / "fit.nc")
    loaded = sz.load(tmp_path / "fit.nc")
    assert loaded.logp == fit.logp
    np.testing.assert_equal(dict(loaded.point), dict(fit.point))
    pd.testing.assert_series_equal(*(sz.predict(each, X, term=True) for each in (loaded, fit)))
    pd.testing.assert_series_equal(*(sz.predict(each, X) for each in (loaded, fit)))


@pytest.mark.heavy
def test_two_ridge_terms_have_the_joint_mode():
    with pm.Model() as model:
        mu = sz.terms.ridge(X[:, :2], scale=1.0, unit=1, name="few") + sz.terms.ridge(
            X[:, 2:], scale=0.1, unit=1, name="many"
        )
        pm.Normal("y", pm.Flat("level") + mu, 0.5, observed=Y)
    fits = sz.fit_map(model)
    centred = X - X.mean(axis=0)
    precision = np.diag(X.var(axis=0, ddof=1) / np.repeat([1.0, 0.01], [2, 4]))
    exact = np.linalg.solve(4 * centred.T @ centred + precision, 4 * centred.T @ Y)
    np.testing.assert_allclose(
        np.r_[fits["few"].beta, sz.summary(fits, name="many")["estimate"]], exact, atol=1e-5
    )


@pytest.mark.heavy
def test_a_mode_heeds_what_was_added_to_a_factory():
    X, y = problem()
    with sz.models.ridge(X, y, scale=1.0) as model:
        pm.Normal("earlier", model["beta"][0], 0.01, observed=0.2)
    assert float(sz.fit_map(model).beta[0]) == pytest.approx(0.2, abs=0.03)


def test_what_cannot_be_done_is_named():
    with pytest.raises(TypeError, match="open model"):
        sz.terms.neg(X)
    with robust("neg") as model:
        with pytest.raises(ValueError, match="name="):
            sz.terms.neg(X)
        pm.Bernoulli("switch", 0.5)
    with pytest.raises(ValueError, match="'switch', which is discrete"):
        sz.fit_map(model)


@pytest.mark.heavy
def test_standard_errors_come_from_the_whole_hessian():
    """The rows are linked, and the user's own gain trades off against the effects."""
    centred = X[:, :2] - X[:, :2].mean(axis=0)
    covariance = np.kron(np.eye(20), 0.9 + 0.1 * np.eye(5))
    with pm.Model() as model:
        mu = pm.Normal("gain", 1, 0.5) * sz.terms.ridge(X[:, :2], scale=1.0, unit=1)
        pm.MvNormal("y", mu, covariance, observed=Y - Y.mean())
    fit = sz.fit_map(model)

    def log_density(v):
        prior = stats.norm([0, 0, 1], [*1 / centred.std(axis=0, ddof=1), 0.5]).logpdf(v).sum()
        return prior + stats.multivariate_normal(v[2] * centred @ v[:2], covariance).logpdf(Y - Y.mean())

    hessian = approx_hess(np.r_[fit.beta, fit.point["gain"]], log_density)
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(np.linalg.inv(-hessian)))[:2], rtol=0.02)
    with pytest.warns(sz.ErrorRateWarning, match="links its rows"):
        sz.select(fit, fdr=0.1)


def test_icmm_refuses_a_potential_that_it_cannot_see():
    with robust("spike_slab") as model:
        pm.Potential("never", -1000.0 * model["included"][0])
    with pytest.raises(ValueError, match="'included' is fixed in this copy, or read by"):
        sz.fit_map(model)
