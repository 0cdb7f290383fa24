"""Results with point masses and several responses."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import shrinkzoo as sz
from shrinkzoo.fitting import sampling

DATA = sz.datasets.simulate_groups(1, n=80, random_seed=0)
AGE = np.linspace(20, 60, 80)
Y = DATA.y + np.outer(AGE, [0.1, 0, -0.2]) + [5, -5, 0]


@pytest.fixture(scope="module")
def model():
    return sz.models.sparse_group_spike_slab(DATA.X, Y, groups=DATA.groups, covariates=AGE)


@pytest.fixture(scope="module")
def posterior(model):
    return sz.sample(model, draws=150, tune=30, chains=2, cores=1, random_seed=0, progressbar=False)


@pytest.mark.heavy
def test_the_posterior(model, posterior):
    draws = posterior.posterior
    assert draws["beta"].dims == ("chain", "draw", "feature", "response")
    np.testing.assert_array_equal(draws["included"], (draws["beta"] != 0).any("response"))
    np.testing.assert_array_equal(
        draws["group_included"], draws["included"].values.reshape(2, 150, 4, 5).any(axis=3)
    )
    np.testing.assert_allclose(draws["Sigma"].mean(("chain", "draw")), DATA.Sigma, atol=0.4)
    np.testing.assert_allclose(
        draws["covariate_effect"].mean(("chain", "draw"))[0], [0.1, 0, -0.2], atol=0.04
    )

    means = sz.predict(posterior, DATA.X, covariates=AGE, draws=True).to_numpy()
    expected = stats.multivariate_normal(cov=draws["Sigma"][1, 7]).logpdf(Y - means[1, 7])
    np.testing.assert_allclose(posterior.log_likelihood["y"][1, 7], expected)
    assert az.loo(posterior, pointwise=True).pareto_k.shape == (80,)
    new = pm.sample_posterior_predictive(
        posterior, model, random_seed=0, progressbar=False
    ).posterior_predictive["y"]
    np.testing.assert_allclose(
        np.cov((new.values - means).reshape(-1, 3).T), draws["Sigma"].mean(("chain", "draw")), atol=0.05
    )


def test_estimators(posterior):
    table, groups = sz.summary(posterior), sz.summary_groups(posterior)
    assert table.index.equals(DATA.X.columns)
    assert table["estimate"].columns.tolist() == ["y1", "y2", "y3"]
    frequency = posterior.posterior["included"].mean(("chain", "draw"))
    assert 0 < np.abs(table["pip"] - frequency.values).max() < 0.12
    assert groups.index[groups.selected].tolist() == ["g1", "g3"]
    assert sz.top_models(posterior, level="group").members[0] == ("g1", "g3")
    models = sz.top_models(posterior, n=1000)
    assert models.frequency.sum() == pytest.approx(1)
    assert list(models.members[0]) == sz.select(posterior, rule="model")
    assert sz.select(posterior, rule="median") == table.index[(table["median"] != 0).any(axis=1)].tolist()
    assert (
        set(DATA.beta.index[DATA.beta.y1.abs() > 0.4])
        <= set(sz.select(posterior))
        <= set(sz.select(posterior, fdr=0.2))
    )
    with pytest.raises(ValueError, match="response="):
        sz.plots.effects(posterior)
    assert sz.plots.effects(posterior, response="y2").collections[-1].get_offsets().size


def test_a_mode_predicts_and_starts_the_chains(model, monkeypatch):
    fit, seen = sz.fit_map(model), {}
    expected = DATA.X.values @ fit.beta.values + fit.intercept.values + np.outer(AGE, fit.covariate_effect)
    np.testing.assert_allclose(sz.predict(fit, DATA.X, covariates=AGE), expected)
    assert fit.deviance == pytest.approx(
        -2 * stats.multivariate_normal(cov=fit.Sigma).logpdf(Y - expected).sum()
    )
    monkeypatch.setattr(sampling, "run", lambda _, __, starts, *args, **options: seen.update(initvals=starts))
    monkeypatch.setattr(sampling, "finish", lambda *args, **options: None)
    sz.sample(model, start=fit)
    np.testing.assert_array_equal(seen["initvals"][3]["beta"], fit.beta)
