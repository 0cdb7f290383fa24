"""Offsets, covariates, gaps and additions to a model reach every way of fitting it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.sparse
import sklearn
from sklearn.model_selection import cross_val_score

import shrinkzoo as sz
from helpers.data import problem
from helpers.zoo import KINDS, build
from shrinkzoo.estimators import ShrinkzooClassifier, ShrinkzooRegressor
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.regression.preparation import prepare

ARRAY, y = problem(p=6)
X = pd.DataFrame(ARRAY, columns=list("abcdef"))
rng = np.random.default_rng(0)
OFFSET, AGE = 1e5 + 30 * rng.normal(size=60), rng.normal(size=60)
FOLDS = np.arange(60) % 3
GAPPY = X.mask(rng.random(X.shape) < 0.1).assign(same=2.0, rare=1.0 * (np.arange(60) == 1))


@pytest.mark.parametrize("prior", KINDS)
def test_an_offset_in_pm_data_is_as_good_as_numbers(prior):
    fixed = {"group_spike_slab": {"lam": 1}, "sparse_group_spike_slab": {"t": 1}}.get(prior, {})
    plain = build(prior, X, y + OFFSET, offset=OFFSET, **fixed)
    with pm.Model() as held:
        build(prior, X, y + OFFSET, offset=2 * pm.Data("half", OFFSET / 2), **fixed)
    for field in "level", "unit":
        assert getattr(describe(held).design.likelihood, field) == getattr(
            describe(plain).design.likelihood, field
        )
    pd.testing.assert_frame_equal(sz.summary(sz.fit_map(held)), sz.summary(sz.fit_map(plain)))
    pm.set_data({"half": OFFSET / 2 + 0.5}, model=held)
    assert sz.fit_map(held).intercept == pytest.approx(sz.fit_map(plain).intercept - 1, abs=0.01)


def test_set_data_reaches_folds_and_a_large_change_is_named():
    with pm.Model() as model:
        sz.models.neg(X, y + AGE, offset=pm.Data("known", np.zeros(60)))
        pm.set_data({"known": AGE})
    expected = sz.kfold(sz.models.neg(X, y + AGE, offset=AGE), FOLDS, method="map")
    pd.testing.assert_frame_equal(sz.kfold(model, FOLDS, method="map"), expected)
    pm.set_data({"known": OFFSET}, model=model)
    with pytest.warns(UserWarning, match="offset has changed so much"):
        describe(model)
    pm.set_data({"known": AGE[:5]}, model=model)
    with pytest.raises(ValueError, match="X has 60 rows"):
        sz.fit_map(model)


def test_several_responses_take_a_tensor_offset():
    Y, shift = np.c_[y, AGE], np.c_[OFFSET, -OFFSET]
    with pm.Model() as model:
        sz.models.group_spike_slab(X, Y + shift, offset=pm.Data("known", shift), lam=1)
    np.testing.assert_allclose(describe(model).responses.unit, Y.std(axis=0, ddof=1))


@pytest.mark.parametrize(
    "offset",
    [
        lambda: pt.constant(OFFSET),
        lambda: OFFSET + pm.Normal("cage", 0, pm.HalfNormal("sd"), shape=3)[FOLDS],
        lambda: OFFSET + (sd := pm.HalfNormal("sd")) * pm.Normal("cage", 0, sd, shape=3)[FOLDS],
        lambda: pm.Data("known", OFFSET - 1) + pm.Normal("seen", pm.Normal("mean"), observed=np.ones(60)),
        lambda: OFFSET - 1e5 + pm.Normal("level", 1e5, 1),
        lambda: OFFSET + pm.HalfNormal("vague", 1000) * AGE,
    ],
)
def test_a_random_offset_centres_the_priors(offset):
    with pm.Model():
        design = prepare(X, y + OFFSET, offset=offset())
    assert design.likelihood.unit == pytest.approx(y.std(ddof=1))
    assert design.likelihood.level * design.likelihood.unit == pytest.approx(y.mean())


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson"])
def test_rows_that_an_offset_settles_do_not_move_the_intercepts_prior(family):
    offset = np.r_[np.full(8, -1e6), np.full(2, 0 if family == "poisson" else 1e6), np.zeros(50)]
    response = np.where(offset == 0, y > 0, offset > 0)
    rest = prepare(X[offset == 0], response[offset == 0], family=family)
    assert prepare(X, response, family=family, offset=offset).likelihood.level == pytest.approx(
        rest.likelihood.level, abs=0.05
    )


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_exposures_that_were_not_logged_are_named(family):
    counts, exposure = 1 + FOLDS, np.linspace(1000, 5000, 60)
    for arguments in {"offset": exposure}, {"offset": 1000, "intercept": False}:
        with pytest.raises(ValueError, match=r"offset runs from.*overflows.*log of an exposure"):
            sz.models.neg(X, counts, family=family, **arguments)
    with pytest.warns(UserWarning, match="offset runs from 50 to 250"):
        prepare(X, counts, family=family, offset=exposure / 20)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "add",
    [
        lambda beta: pm.Potential("extra", -1e4 * (beta**2).sum()),
        lambda beta: pm.Normal("extra", beta, 0.01, observed=np.zeros(X.shape[1])),
    ],
)
def test_folds_keep_what_the_user_added(add):
    with sz.models.ridge(X, y, scale=1.0) as model:
        pm.Deterministic("total", model["beta"].sum())
        add(model["beta"])
    held, free = (sz.kfold(each, 2, method="map") for each in (model, sz.models.ridge(X, y, scale=1.0)))
    assert held["prediction"].std() < 0.3 * free["prediction"].std()


@pytest.mark.filterwarnings("ignore:X has constant columns:")
@pytest.mark.parametrize(
    "form", [lambda frame: frame, lambda frame: scipy.sparse.csr_array(frame.to_numpy())]
)
def test_a_fold_finds_its_own_means_and_constants(form):
    age = np.where(np.arange(60) % 7, AGE, np.nan)
    shared = {"missing": "mean", "groups": np.arange(8) // 2}
    model = sz.models.hierarchical_de(form(GAPPY), y, covariates=age, **shared)
    with pytest.warns(UserWarning, match="some folds: ('rare'|7)\\.") as caught:
        table = sz.kfold(model, FOLDS, method="map")
    assert len(caught) == 1
    train, held = FOLDS != 1, FOLDS == 1
    filled, age = GAPPY.fillna(GAPPY[train].mean()), np.nan_to_num(age, nan=np.nanmean(age[train]))
    fit = sz.fit_map(sz.models.hierarchical_de(filled[train], y[train], covariates=age[train], **shared))
    expected = sz.predict(fit, filled[held], covariates=age[held])
    np.testing.assert_allclose(table["prediction"][held], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:X has constant columns", "error::shrinkzoo.ConvergenceWarning")
def test_with_no_feature_left_the_mean_is_predicted():
    table = sz.kfold(sz.models.spike_slab(GAPPY[["rare"]], y), FOLDS, method="map")
    np.testing.assert_allclose(table["prediction"][FOLDS == 1], y[FOLDS != 1].mean(), atol=1e-6)
    estimator = ShrinkzooRegressor().fit(np.ones((60, 2)), y)
    np.testing.assert_allclose(estimator.predict(ARRAY[:3, :2]), y.mean(), atol=1e-6)
    assert not estimator.coef_.any()


def test_a_scan_warns_once_and_takes_an_offset_for_each_trait():
    Y = pd.DataFrame({"u": y + OFFSET, "v": np.where(FOLDS == 1, np.nan, y)})
    offset = pd.DataFrame({"v": 0.0, "u": OFFSET})
    with pytest.warns(UserWarning, match="some traits: 'same', 'rare'") as caught:
        results = sz.fit_many("neg", GAPPY, Y, missing="mean", offset=offset)
    assert len(caught) == 1
    for trait, rows in ("u", FOLDS < 3), ("v", FOLDS != 1):
        with pytest.warns(UserWarning, match="constant"):
            alone = sz.fit_map(sz.models.neg(GAPPY[rows], y[rows], missing="mean"))
        np.testing.assert_allclose(results[trait].beta, alone.beta, atol=1e-6)


def test_an_estimator_fills_gaps_and_keeps_its_width():
    with pytest.warns(UserWarning, match="constant columns: 'same'"):
        estimator = ShrinkzooRegressor("neg", prior_params={"missing": "mean"}).fit(GAPPY, y)
    assert estimator.constant_.tolist() == [name == "same" for name in GAPPY]
    filled = GAPPY.fillna(GAPPY.mean())
    np.testing.assert_allclose(estimator.predict(GAPPY), filled @ estimator.coef_ + estimator.intercept_)


def test_an_estimator_keeps_offset_and_covariates():
    target, by_row = y + OFFSET + 3 * AGE, {"offset": OFFSET, "covariates": AGE}
    expected = sz.predict(sz.fit_map(sz.models.spike_slab(X, target, **by_row)), X, **by_row)
    direct = ShrinkzooRegressor().fit(ARRAY, target, **by_row)
    np.testing.assert_allclose(direct.predict(ARRAY, **by_row), expected)
    with pytest.raises(ValueError, match="fitted with an offset"):
        direct.predict(ARRAY)
    with pytest.raises(ValueError, match="Pass covariates= to fit and predict"):
        ShrinkzooRegressor(prior_params=by_row).fit(ARRAY, target).predict(ARRAY[::-1])

    labelled = ShrinkzooRegressor(prior_params={key: pd.Series(each)[::-1] for key, each in by_row.items()})
    np.testing.assert_allclose(labelled.fit(X, target).predict(X[10:20]), expected[10:20])
    scores = cross_val_score(labelled, X, target, cv=3, error_score="raise")
    assert scores.min() > 0.99
    with sklearn.config_context(enable_metadata_routing=True):
        wanted = dict.fromkeys(by_row, True)
        routed = ShrinkzooRegressor().set_fit_request(**wanted).set_score_request(**wanted)
        np.testing.assert_allclose(cross_val_score(routed, ARRAY, target, cv=3, params=by_row), scores)


def test_a_classifier_keeps_a_single_offset():
    classes = np.where(y > 0, 7, 2.5)
    plain, shifted = (ShrinkzooClassifier(prior_params={"offset": at}).fit(X, classes) for at in (None, 3.0))
    np.testing.assert_allclose(shifted.predict_proba(X), plain.predict_proba(X), atol=1e-4)
    assert shifted.score(X, classes) > 0.7


def test_a_noise_prior_that_would_be_ignored_is_named():
    with pytest.warns(UserWarning, match="noise_prior has no effect"):
        sz.fit_map(sz.models.neg(X, y), noise_prior=(3, 2))
