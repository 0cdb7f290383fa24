import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.collections import PathCollection
from scipy import stats

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import KINDS, build, draw
from shrinkzoo.fitting import folds as crossval
from shrinkzoo.fitting.comparison import _stacking
from shrinkzoo.models.compat import from_groups, groups_of, loo_terms

X, y = problem(n=80, p=6)
SHORT = {"draws": 60, "tune": 20, "sweeps": 2}
BRIEF = {"draws": 90, "tune": 30, "chains": 1, "sweeps": 1, "random_seed": 0, "quiet": True}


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


def test_arviz_has_our_signs_and_draws_our_table(posteriors):
    table = sz.compare(posteriors)
    np.testing.assert_allclose(
        table["elpd_diff"], az.compare(posteriors)["elpd_diff"].astype(float), rtol=0.2
    )
    plt.close("all")
    az.plot_compare(table)
    axes = plt.gcf().axes[0]
    points = [each.get_offsets() for each in axes.collections if isinstance(each, PathCollection)]
    points += [each.get_xydata() for each in axes.lines if each.get_marker() == "o"]
    best, worst = max(points, key=len)[:, 0]
    plt.close("all")
    assert best - worst == pytest.approx(table.loc["ridge", "elpd"] - table.loc["wrong", "elpd"])


def own_posterior(likelihoods):
    with pm.Model():
        likelihoods(sz.terms.ridge(X[:, :3], name="one") + sz.terms.ridge(X[:, 3:], name="two"))
        return sz.sample(**BRIEF)


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::shrinkzoo.ReliabilityWarning")
def test_every_likelihood_counts_or_the_comparison_is_refused():
    centred = y - y.mean()

    def likelihoods(signal):
        pm.Normal("first", signal, 1, observed=centred)
        pm.Normal("grid", 0, 1, observed=np.ones((4, 3)))
        pm.MvNormal("joint", np.zeros(2), np.eye(2), observed=np.ones(2))

    result = own_posterior(likelihoods)
    expected = loo_terms(az.loo(result, var_name="first", pointwise=True))[0].sum() + 14 * stats.norm.logpdf(
        1
    )
    assert sz.compare({"all": result})["elpd"].item() == pytest.approx(expected, abs=0.3)

    def changed(change, *names):
        groups = groups_of(result)
        return from_groups(groups | {name: change(groups[name]) for name in names})

    for other, message in [
        (changed(lambda group: group.drop_vars("grid"), "observed_data", "log_likelihood"), "same observed"),
        (changed(lambda group: group.drop_vars("grid"), "log_likelihood"), "no log likelihood for 'grid'"),
        (changed(lambda group: group.assign(joint=2 * group["joint"]), "observed_data"), "different resp"),
    ]:
        with pytest.raises(ValueError, match=message):
            sz.compare({"all": result, "other": other})


@pytest.mark.heavy
def test_a_potential_is_not_left_out_without_a_word():
    with sz.models.ridge(X, y) as model:
        pm.Potential("penalty", -(model["beta"][5] ** 2))
    with pytest.warns(UserWarning, match="part of its prior"):
        sz.compare({"one": sz.sample(model, **BRIEF)})
    with pm.Model() as model:
        pm.Potential("data", -((y - sz.terms.ridge(X)) ** 2))
    with pytest.raises(ValueError, match=r"observed pm\.CustomDist"):
        sz.compare({"one": sz.sample(model, **BRIEF)})


def test_models_that_censor_other_rows_are_not_compared():
    models = {k: sz.models.ridge(X, np.exp(y), family="cox", event=np.arange(80) % k > 0) for k in (2, 3)}
    with pytest.raises(ValueError, match="different responses"):
        sz.compare(models)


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
