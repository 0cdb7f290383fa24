"""The workflow on a model with terms, a random offset or no features."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import special, stats

import shrinkzoo as sz

rng = np.random.default_rng(0)
N = 90
X = pd.DataFrame(5 + rng.normal(size=(N, 8))).add_prefix("x")
FIRST, SECOND = X.iloc[:, :4], X.iloc[:, 4:]
SITE = np.arange(N) % 6
ETA = (X["x0"] - 5 - 0.8 * (X["x5"] - 5)).to_numpy()
y = 50 * (2 + ETA + 0.7 * rng.normal(size=N))
RUN = {"draws": 60, "tune": 40, "chains": 1, "random_seed": 0}
QUIET = RUN | {"progressbar": False, "cores": 1}
LIKELIHOODS = {
    "normal": (lambda eta: pm.Normal("y", eta, pm.HalfNormal("noise", 100), observed=y), lambda eta: eta),
    "student": (
        lambda eta: pm.StudentT("y", 4, mu=eta, sigma=pm.HalfNormal("noise", 100), observed=y),
        lambda eta: eta,
    ),
    "logit": (lambda eta: pm.Bernoulli("y", logit_p=eta, observed=y > 100), special.expit),
    "poisson": (lambda eta: pm.Poisson("y", pm.math.exp(eta), observed=np.round(np.exp(y / 100))), np.exp),
    "negative": (
        lambda eta: pm.NegativeBinomial("y", pm.math.exp(eta), 20, observed=np.round(np.exp(y / 100))),
        np.exp,
    ),
}


def two_terms(observe=LIKELIHOODS["normal"][0]):
    with pm.Model() as model:
        terms = sz.terms.spike_slab(FIRST, name="a") + sz.terms.spike_slab(SECOND, name="b")
        observe(pm.Normal("level", 0, 300) + terms)
    return model


def random_offset(response=y):
    with pm.Model() as model:
        effect = pm.Normal("site", 0, pm.HalfNormal("spread", 50), shape=6)
        sz.models.spike_slab(X, response, offset=effect[SITE])
    return model


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_mode_of_terms_predicts_the_response(likelihood):
    observe, inverse = LIKELIHOODS[likelihood]
    fits = sz.fit_map(two_terms(observe))
    eta = fits["a"].point["level"] + (X - X.mean()) @ np.r_[fits["a"].beta, fits["b"].beta]
    np.testing.assert_allclose(sz.predict(fits, X[:5]), inverse(eta[:5]))
    np.testing.assert_allclose(
        sz.predict(fits, {"a": FIRST[:5].to_numpy(), "b": SECOND[:5]}), inverse(eta[:5])
    )


@pytest.mark.heavy
def test_the_nonzero_draws_of_terms_are_all_that_the_workflow_needs(tmp_path):
    whole, sparse = (sz.sample(two_terms(), store=store, **QUIET) for store in ("all", "nonzero"))
    sz.save(sparse, tmp_path / "result.nc")
    sparse = sz.load(tmp_path / "result.nc")
    assert "a::beta" not in sparse.posterior
    assert "b::inclusion_probability" in sparse.sample_stats
    pd.testing.assert_frame_equal(sz.summary(sparse, name="b"), sz.summary(whole, name="b"))
    np.testing.assert_allclose(sparse.log_likelihood["y"], whole.log_likelihood["y"])

    draws = whole.posterior.isel(chain=0)
    beta = np.c_[draws["a::beta"], draws["b::beta"]]
    eta = draws["level"].to_numpy()[:, None] + beta @ (X - X.mean()).to_numpy().T
    np.testing.assert_allclose(sz.predict(sparse, X, draws=True)[0], eta)
    new = sz.predict(sparse, X, draws=True, noise=True, random_seed=0)[0]
    assert np.std((new - eta) / draws["noise"].to_numpy()[:, None]) == pytest.approx(1, abs=0.05)


@pytest.mark.heavy
def test_a_random_offset_is_predicted_from_its_draws():
    result = sz.sample(random_offset(), store="nonzero", **QUIET)
    with pytest.raises(ValueError, match="differ from row to row"):
        sz.predict(result, X)
    offset = result.posterior["site"].isel(site_dim_0=SITE)
    found = sz.predict(result, X, offset=offset, draws=True) - sz.predict(result, X, offset=0, draws=True)
    np.testing.assert_allclose(found, offset, atol=1e-9)


def censored(response):
    return lambda eta: pm.Censored(
        "y", pm.Normal.dist(eta, pm.HalfNormal("noise", 100)), None, 1e4, observed=response
    )


def normal(response):
    return lambda eta: pm.Normal("y", eta, pm.HalfNormal("noise", 100), observed=response)


MODELS = {
    "terms": lambda response: two_terms(normal(response)),
    "censored": lambda response: two_terms(censored(response)),
    "offset": random_offset,
    "distribution": lambda response: sz.models.spike_slab(X, response, omega=pm.Beta.dist(1, 3)),
    "varying": lambda response: sz.models.spike_slab(X, response, varying=SITE),
}


@pytest.mark.heavy
@pytest.mark.parametrize("kind", MODELS)
def test_a_fold_never_sees_its_own_responses(kind):
    folds = np.arange(N) // 45
    table = sz.kfold(MODELS[kind](y), folds, method="map")
    with ThreadPoolExecutor(1) as executor:
        spoilt = sz.kfold(MODELS[kind](np.where(folds, y, 30 * y)), folds, method="map", executor=executor)
    truth, null = (stats.norm.logpdf(y, *each).mean() for each in ((50 * (2 + ETA), 35), (y.mean(), y.std())))
    assert (truth + null) / 2 < table["elpd"].mean() < truth
    if kind != "censored":  # PyMC knows no mean for it.
        np.testing.assert_allclose(spoilt["prediction"][:45], table["prediction"][:45], rtol=1e-6)
        assert np.corrcoef(table["prediction"], ETA)[0, 1] > 0.95


@pytest.mark.heavy
def test_terms_a_factory_and_a_baseline_are_compared_on_the_same_folds():
    models = {
        "terms": two_terms(),
        "factory": sz.models.spike_slab(X, y),
        "none": sz.models.spike_slab(None, y),
    }
    table = sz.compare(models, folds=2, **RUN)
    assert table.index[-1] == "none"
    assert abs(table["elpd"]["terms"] - table["elpd"]["factory"]) < 5


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_baseline_is_the_glm_of_its_covariates(family, tmp_path):
    data = X.assign(y=y if family == "gaussian" else np.round(np.exp(y / 100)))
    model = sz.Formula("y ~ x0 + x5", data, covariates=["x0", "x5"]).model("group_spike_slab", family=family)
    law = sm.families.Gaussian() if family == "gaussian" else sm.families.Poisson()
    expected = sm.GLM(data["y"], sm.add_constant(X[["x0", "x5"]]), law).fit().fittedvalues
    for result in (
        sz.fit_map(model),
        sz.sample(model, **QUIET | {"draws": 400, "compute_convergence_checks": False}),
    ):
        sz.save(result, tmp_path / "result.nc")
        result = sz.load(tmp_path / "result.nc")
        assert sz.summary(result).empty
        assert sz.select(result) == []
        np.testing.assert_allclose(sz.predict(result, X), expected, rtol=0.03, atol=0.03 * expected.std())
    assert len(sz.kfold(model, 2, method="map")) == N


def statistics():
    r = X.corrwith(pd.Series(y))
    z = r * np.sqrt((N - 2) / (1 - r**2))
    slopes = r * y.std(ddof=1) / X.std()
    return sz.SummaryStatistics(beta=slopes, se=slopes / z, R=X.corr(), n=N, y_sd=y.std(ddof=1))


@pytest.mark.heavy
def test_terms_of_summary_statistics_have_the_posterior_of_their_rows():
    def model(data, observe):
        with pm.Model() as found:
            shared = {"unit": 35.0}
            observe(
                sz.terms.spike_slab(data, name="few", **shared)
                + sz.terms.ridge(data, scale=0.1, name="all", **shared)
            )
        return found

    run = QUIET | {"draws": 1500, "tune": 200, "compute_convergence_checks": False}
    of_rows = sz.sample(model(X, lambda eta: pm.Normal("y", eta, 35.0, observed=y - y.mean())), **run)
    of_statistics = sz.sample(
        model(statistics(), lambda eta: sz.terms.observe_statistics(eta, sigma=35.0)), **run
    )
    for name in "few", "all":
        expected, found = (sz.summary(each, name=name) for each in (of_rows, of_statistics))
        np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1.0)


def test_a_term_of_other_rows_cannot_join_summary_statistics():
    first = statistics()
    with pm.Model(), pytest.raises(ValueError, match="that same SummaryStatistics"):
        sz.models.spike_slab(first, offset=sz.terms.ridge(statistics(), name="all"))
    with pm.Model(), pytest.raises(ValueError, match="offset needs individual rows"):
        sz.models.spike_slab(first, offset=pm.Normal("level"))
    with pm.Model(), pytest.raises(ValueError, match="made of SummaryStatistics"):
        sz.terms.observe_statistics(sz.terms.ridge(X))


@pytest.mark.heavy
def test_an_offset_leaves_out_no_term_and_no_intercept():
    shift = np.linspace(-40, 40, N)
    with pm.Model() as own:
        terms = sz.terms.laplace(X)
        normal(y + shift)(pm.Normal("level", 0, 300) + shift + terms)
    with pm.Model() as mixed:
        sz.models.laplace(FIRST, y + shift, offset=sz.terms.laplace(SECOND, name="b") + shift)
    for model in own, mixed:
        fit = sz.fit_map(model)
        assert np.sqrt(np.mean((sz.predict(fit, X, offset=shift) - shift - 50 * (2 + ETA)) ** 2)) < 20
        with pytest.raises(ValueError, match="Pass offset="):
            sz.predict(fit, X)
        with pytest.raises(ValueError, match="For an interval, use sample"):
            sz.predict(fit, X, offset=shift, interval=0.9)
