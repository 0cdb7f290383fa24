import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import KINDS, build, draw
from shrinkzoo.fitting import folds as crossval
from shrinkzoo.fitting.comparison import _stacking
from shrinkzoo.models.compat import loo_terms

X, y = problem(n=80, p=6)
SHORT = {"draws": 60, "tune": 20, "sweeps": 2}


@pytest.fixture(scope="module")
def posteriors():
    return {"ridge": draw(sz.models.ridge(X, y), 500), "wrong": draw(sz.models.ridge(X[:, 1:], y), 500)}


def test_leave_one_out_is_arvizs(posteriors):
    table, theirs = sz.compare(posteriors), az.compare(posteriors)
    assert table.index.tolist() == ["ridge", "wrong"]
    for name, result in posteriors.items():
        loo = az.loo(result, pointwise=True)
        assert table.loc[name, "elpd"] == pytest.approx(loo_terms(loo)[0].sum(), abs=0.05)
        assert table.loc[name, "se"] == pytest.approx(
            loo.se, rel=1 / 80
        )  # Its versions divide by n or n - 1.
    np.testing.assert_allclose(table["weight"], theirs["weight"].astype(float), atol=0.01)


def test_stacking_mixes_models_that_suit_different_rows():
    terms = np.log([[1, 1, 1, 1e-30], [1e-30, 1e-30, 1e-30, 1]])
    np.testing.assert_allclose(_stacking(terms), [0.75, 0.25], atol=1e-4)


def test_leave_one_out_agrees_with_refitting(posteriors):
    refitted = sz.kfold(sz.models.ridge(X, y), 20, **SHORT)["elpd"].sum()
    assert sz.compare(posteriors).loc["ridge", "elpd"] == pytest.approx(refitted, abs=3)


def test_a_failure_of_psis_is_said():
    result = draw(sz.models.ridge(*problem(n=20, p=100, rho=0), scale=1.0, sigma=0.05))
    with pytest.warns(sz.ReliabilityWarning, match="unreliable.*K-fold"):
        table = sz.compare({"ridge": result})
    assert table.loc["ridge", "high_k"] > 10


@pytest.mark.heavy
def test_several_responses_have_one_term_a_row():
    Y = pd.DataFrame({"u": y, "v": np.where(np.arange(80) % 9, X[:, 0] + np.sin(np.arange(80)), np.nan)})
    models = {name: build(name, X, Y) for name in ("group_spike_slab", "sparse_group_spike_slab")}
    results = {name: draw(model) for name, model in models.items()}
    assert results["group_spike_slab"].log_likelihood["y"].shape == (2, 200, 80)
    with warnings.catch_warnings(action="ignore"):
        gap = sz.compare(results)["elpd"] - sz.compare(models, 4, **SHORT)["elpd"]
    assert gap.abs().max() < 15
    assert sz.compare_estimates(results).loc[(0, "v"), ("pip", "group_spike_slab")] > 0.99


def test_a_fold_is_an_ordinary_fit_to_its_training_rows():
    shared, labels = {"covariates": X[:, 5], "offset": X[:, 4] / 2}, np.arange(80) % 3
    table = sz.kfold(sz.models.neg(X[:, :4], y, shape=0.3, **shared), labels, method="map")
    train, held = labels != 1, labels == 1
    fit = sz.fit_map(
        sz.models.neg(X[train, :4], y[train], shape=0.3, **{k: v[train] for k, v in shared.items()})
    )
    mean = sz.predict(fit, X[held, :4], **{k: v[held] for k, v in shared.items()})
    np.testing.assert_allclose(table["prediction"][held], mean, atol=1e-6)
    np.testing.assert_allclose(table["elpd"][held], stats.norm.logpdf(y[held], mean, fit.sigma), atol=1e-6)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("prior", KINDS)
@pytest.mark.parametrize("method", ["map", "mcmc"])
def test_every_prior_cross_validates_even_with_a_column_that_a_fold_leaves_constant(prior, method):
    rare = np.column_stack([X, np.arange(80) == 5])
    model = build(prior, rare, X[:, 0] + y > 0, family="binomial", covariates=np.arange(80) == 9)
    with warnings.catch_warnings(action="ignore", category=sz.ConvergenceWarning):
        table = sz.kfold(model, 3, method=method, **(SHORT if method == "mcmc" else {}))
    assert np.isfinite(table["elpd"]).all()
    assert np.mean((table["prediction"] > 0.5) == (X[:, 0] + y > 0)) > 0.75


@given(st.integers(2, 10), st.integers(1, 39), st.integers(0, 99))
def test_folds_are_balanced(folds, cases, seed):
    response = (np.arange(40) < cases).astype(float)
    labels = crossval._assign(folds, response[:, None], pd.RangeIndex(40), np.random.default_rng(seed))
    for rows in response == 0, response == 1, response < 2:
        assert np.ptp(np.bincount(labels[rows], minlength=folds)) <= 1


def test_what_cannot_be_compared(posteriors):
    model = sz.models.ridge(X, y)
    with pytest.raises(ValueError, match="different responses"):
        sz.compare(posteriors | {"reversed": draw(sz.models.ridge(X[::-1], y[::-1]))})
    with pytest.raises(ValueError, match="K-fold has to refit"):
        sz.compare({"mode": sz.fit_map(model)})
    with pytest.raises(ValueError, match="at most the number of rows"):
        sz.compare({"ridge": model}, 81)


def test_estimates_side_by_side(posteriors):
    fit = sz.fit_map(sz.models.spike_slab(X, y, omega=0.01))
    table = sz.compare_estimates({"mode": fit, "ridge": posteriors["ridge"]})
    assert table.index.tolist() == [0, 1]
    assert table["pip"].columns.tolist() == ["mode"]
    np.testing.assert_array_equal(table["estimate", "mode"], fit.beta[:2])


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_prediction_intervals_cover_new_observations(family):
    X, y = problem(family, n=900, p=4)
    result = draw(sz.models.neg(X[:300], y[:300], family=family))
    table = sz.predict(result, X[300:], interval=0.8, noise=True, random_seed=0)
    assert np.mean((table["lower"] <= y[300:]) & (y[300:] <= table["upper"])) > 0.74
    assert np.mean((table["lower"] < y[300:]) & (y[300:] < table["upper"])) < 0.86
