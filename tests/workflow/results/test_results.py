"""What a user does with a fit or a posterior."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import shrinkzoo as sz
from helpers.data import log_likelihood, problem
from shrinkzoo.fitting import sampling
from shrinkzoo.models.compat import FINDINGS_GROUP

ARRAY, Y = problem("binomial", n=150, effects=(1.5, -1.2), trials=2)
X = pd.DataFrame(ARRAY * 10 + 4, columns=list("abcdef"), index=[f"m{i}" for i in range(150)])
EXTRA = {
    "covariates": pd.DataFrame({"age": np.arange(150.0) % 7}, X.index),
    "offset": np.linspace(-0.2, 0.2, 150),
}


@pytest.fixture(scope="module")
def model():
    return sz.models.hierarchical_de(X, Y, family="binomial", trials=2, groups=list("vvuuww"), **EXTRA)


@pytest.fixture(scope="module")
def posterior(model):
    return sz.sample(model, draws=250, tune=100, random_seed=0, cores=1, progressbar=False)


@pytest.fixture(scope="module", params=["map", "mcmc"])
def result(request, model, posterior):
    return sz.fit_map(model) if request.param == "map" else posterior


def linear_predictor(posterior):
    draws = posterior.posterior
    fixed = draws["covariate_effect"].values @ EXTRA["covariates"].values.T
    return draws["beta"].values @ X.values.T + draws["intercept"].values[..., None] + fixed + EXTRA["offset"]


def test_the_posterior_holds_labelled_results_and_no_latent_variables(posterior):
    draws = posterior.posterior
    assert set(draws.data_vars) == {"beta", "intercept", "covariate_effect", "group_weight"}
    assert draws["beta"].sizes == {"chain": 4, "draw": 250, "feature": 6}
    assert draws["group"].values.tolist() == ["v", "u", "w"]


def test_arviz_reads_it(posterior):
    expected = log_likelihood("binomial", Y, linear_predictor(posterior), trials=2)
    np.testing.assert_allclose(posterior.log_likelihood["y"], expected, rtol=1e-8, atol=1e-10)
    assert "beta[a]" in az.summary(posterior).index
    assert az.loo(posterior, pointwise=True).pareto_k.shape == (150,)


@pytest.mark.heavy
def test_posterior_predictive_draws_use_the_posterior(model, posterior):
    draws = pm.sample_posterior_predictive(
        posterior, model, random_seed=0, progressbar=False
    ).posterior_predictive["y"]
    expected = sz.predict(posterior, X, trials=2, **EXTRA)
    assert np.abs(draws.mean(("chain", "draw")).values - expected).max() < 4.5 * np.sqrt(0.6 / 1000)


@pytest.mark.heavy
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_prior_predictive_draws_survive_heavy_tails(family):
    model = sz.models.hierarchical_de(*problem(family), family=family)
    draws = pm.sample_prior_predictive(300, model, random_seed=0).prior_predictive["y"].values
    assert draws.shape == (1, 300, 60)
    assert np.isfinite(draws).all()
    assert draws.min() >= 0


def test_summary_and_selection(result):
    table = sz.summary(result)
    assert table.index.tolist() == list("abcdef")
    assert (np.abs(table.estimate[:2] - [0.15, -0.12]) < 3 * table.sd[:2]).all()
    assert (table.lower[:2] < sz.summary(result, prob=0.5).lower[:2]).all()
    assert sz.select(result) == sz.select(result, fdr=0.001) == ["a", "b"]


def test_a_continuous_posterior_selects_by_benjamini_and_hochberg(posterior):
    tests = posterior[FINDINGS_GROUP]["shrinkzoo_p_value"].to_numpy()
    ordered = np.maximum(2 * sz.summary(posterior).lfsr, tests).sort_values()
    for rate in 0.1, 0.6, 0.9:
        size = max(k for k in range(1, 7) if ordered.iloc[k - 1] <= rate * k / 6)
        assert set(sz.select(posterior, fdr=rate)) == set(ordered.index[:size])


def test_predictions(model, posterior):
    fit = sz.fit_map(model)
    eta = (
        fit.intercept
        + X @ fit.beta.values
        + EXTRA["covariates"] @ fit.covariate_effect.values
        + EXTRA["offset"]
    )
    np.testing.assert_allclose(sz.predict(fit, X, **EXTRA), special.expit(eta))
    means = special.expit(linear_predictor(posterior))
    np.testing.assert_allclose(sz.predict(posterior, X, draws=True, **EXTRA), means)
    expected = [means.mean(axis=(0, 1)), *np.quantile(means, [0.1, 0.9], axis=(0, 1))]
    np.testing.assert_allclose(sz.predict(posterior, X, interval=0.8, **EXTRA).T, expected)


def test_columns_are_matched_by_name(result):
    expected = sz.predict(result, X, **EXTRA)
    assert expected.index.equals(X.index)
    pd.testing.assert_series_equal(sz.predict(result, X.iloc[:, ::-1].assign(note="text"), **EXTRA), expected)
    np.testing.assert_allclose(sz.predict(result, X.values, **EXTRA), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X_new": X.drop(columns="c")}, "lacks the columns 'c'"),
        ({"X_new": X.values[:, :5]}, "has 5 columns"),
        ({"X_new": X.assign(a=np.nan)}, "X_new has a missing"),
        ({"covariates": None}, "the covariates 'age'"),
        ({"offset": None}, "fitted with an offset"),
    ],
)
def test_prediction_refuses_what_does_not_match(result, change, message):
    with pytest.raises(ValueError, match=message):
        sz.predict(result, **{"X_new": X} | EXTRA | change)


def test_other_objects_are_refused(model):
    with pytest.raises(TypeError, match="MapFit"):
        sz.summary(model)
    with pytest.raises(ValueError, match="not built by a factory"):
        sz.sample(pm.Model())


def test_chains_start_apart_unless_told_where(model, monkeypatch):
    seen = {}
    monkeypatch.setattr(sampling, "run", lambda _, __, starts, *args, **options: seen.update(initvals=starts))
    monkeypatch.setattr(sampling, "finish", lambda *args, **options: None)
    sz.sample(model, initvals={"intercept": 3.0}, random_seed=0)
    assert len({start["group_weight"][0] for start in seen["initvals"]}) == 4
    assert len({tuple(start["beta"]) for start in seen["initvals"]}) >= 3  # The rich starts may coincide.
    assert {start["intercept"] for start in seen["initvals"]} == {3.0}


def test_the_effects_plot(result):
    genome = pd.DataFrame({"chromosome": list("22211X"), "position": [5, 1, 9, 3, 4, 0]}, X.columns)
    ax = sz.plots.effects(result, genome.iloc[::-1])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "1", "X"]
    places = {text.get_text(): text.xy for text in ax.texts}
    assert places["a"][0] - places["b"][0] == 4
    assert places["a"][1] > 0 > places["b"][1]
    with pytest.raises(ValueError, match="no place for the features 'f'"):
        sz.plots.effects(result, genome[:5])


def test_group_tables(result):
    table = sz.summary_groups(result)
    assert table.index.tolist() == ["v", "u", "w"]
    assert table[["size", "n_selected", "selected"]].values.tolist() == [
        [2, 2, True],
        [2, 0, False],
        [2, 0, False],
    ]
    assert table.weight.idxmax() == "v"


def test_a_posterior_selects_pathways_and_then_genes():
    X, y = problem(n=100, p=30, effects=[1.0] * 6 + [0] * 23 + [1.0])
    model = sz.models.neg_group(
        X, y, groups={"null": range(6, 20), "active": range(7), "mixed": range(5, 15)}
    )
    posterior = sz.sample(model, draws=300, tune=50, chains=2, cores=1, random_seed=0, progressbar=False)
    assert set(posterior.posterior.data_vars) == {
        "beta",
        "intercept",
        "sigma",
        "baseline_weight",
        "group_weight",
    }
    assert sz.summary_groups(posterior).selected.to_dict() == {"null": False, "active": True, "mixed": True}
    assert 29 in sz.select(posterior)
    assert set(range(6)) <= set(sz.select(posterior, hierarchical=True)) <= set(range(7))
    with pytest.raises(ValueError, match="no groups"):
        sz.summary_groups(sz.fit_map(sz.models.neg(X, y)))
