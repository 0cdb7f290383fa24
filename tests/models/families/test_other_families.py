"""The Student t, ordinal and cox families, against SciPy and statsmodels."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.miscmodels.ordinal_model import OrderedModel

import shrinkzoo as sz
from helpers import zoo
from helpers.data import OTHER_FAMILIES, any_problem
from shrinkzoo.models.families import FAMILIES
from shrinkzoo.models.families.derivatives import of_one_draw
from shrinkzoo.models.families.parameters import Parameter, in_order


def wide(X, y, **arguments):
    return sz.fit_map(sz.models.ridge(X, y, scale=100.0, **arguments))


def test_ordinal_matches_statsmodels():
    X, y, arguments = any_problem("ordinal", n=300, p=3)
    theirs = OrderedModel(y, X, distr="logit").fit(method="newton", disp=False)
    fit = wide(X[:, :2], y, covariates=X[:, 2], **arguments)
    np.testing.assert_allclose(
        np.r_[fit.beta, fit.covariate_effect], theirs.params[:3], atol=0.02 * theirs.bse[:3].min()
    )
    np.testing.assert_allclose(fit.se, theirs.bse[:2], rtol=0.02)
    np.testing.assert_allclose(
        fit.cutpoints, theirs.model.transform_threshold_params(theirs.params)[1:-1], atol=0.01
    )
    assert fit.deviance == pytest.approx(-2 * theirs.llf, abs=0.01)
    chances = sz.predict(fit, X[:, :2], covariates=X[:, 2])
    assert chances.columns.tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(chances, theirs.predict(X), atol=2e-3)


ROUNDINGS = {
    "no ties": lambda time: time,
    "a bent hazard": lambda time: np.where(time < 5, time**2 / 5, 4 + time / 5),
    "tenths": lambda time: np.ceil(10 * time) / 10,
    "whole numbers": np.ceil,
    "zeros": np.floor,
}


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_cox_matches_the_partial_likelihood(rounding):
    for seed in range(3):
        X, time, arguments = any_problem("cox", n=200, p=3, seed=seed, effects=(0.7, -0.5))
        time = ROUNDINGS[rounding](time)
        theirs = PHReg(time, X, status=arguments["event"], ties="efron").fit()
        fit = wide(X, time, **arguments)
        assert np.abs((fit.beta - theirs.params) / theirs.bse).max() < 0.2
        np.testing.assert_allclose(fit.se, theirs.bse, rtol=0.05)


@pytest.mark.heavy
def test_cox_with_a_few_visits_is_the_discrete_time_model():
    """Efron's approximation is biased where a third of those at risk fail together."""
    X, time, arguments = any_problem("cox", n=300, p=2, effects=(0.7, -0.5))
    visit = np.minimum(np.ceil(time / 4), 5)
    event = arguments["event"] & (time <= 20)
    row, period = np.nonzero(np.arange(1, 6) <= visit[:, None])
    failed = (event[row] & (period + 1 == visit[row])).astype(float)
    link = sm.families.Binomial(sm.families.links.CLogLog())
    theirs = sm.GLM(failed, np.c_[X[row], np.eye(5)[period]], link).fit()
    fit = wide(X, 4 * visit, family="cox", event=event)
    assert np.abs((fit.beta - theirs.params[:2]) / theirs.bse[:2]).max() < 0.2


@pytest.mark.heavy
def test_cox_survival_is_right_where_many_fail_at_once():
    rng = np.random.default_rng(0)
    time = np.where(rng.random(1000) < 0.45, 0, np.ceil(rng.exponential(8, 1000)))
    fit = wide(rng.normal(size=(1000, 1)), time, family="cox", event=1)
    np.testing.assert_allclose(
        sz.predict(fit, [[0.0]], times=[0, 5]).iloc[0], [np.mean(time > 0), np.mean(time > 5)], atol=0.02
    )


@pytest.mark.heavy
def test_cox_predicts_relative_hazards_and_survival():
    X, time, arguments = any_problem("cox", n=400, p=2)
    fit = wide(X, time, **arguments)
    np.testing.assert_allclose(sz.predict(fit, X), np.exp((X - X.mean(axis=0)) @ fit.beta.to_numpy()))
    curves = sz.predict(fit, X, times=[0, 3, 8, 15])
    seen = SurvfuncRight(time, arguments["event"])
    np.testing.assert_allclose(
        curves.mean(), np.interp(curves.columns, seen.surv_times, seen.surv_prob), atol=0.03
    )
    band = sz.predict(fit, X[:5], times=[8], interval=0.9)
    assert ((band["lower"] < band["estimate"]) & (band["estimate"] < band["upper"])).all(axis=None)


@pytest.mark.heavy
def test_the_cox_density_is_proper_and_its_draws_follow_it():
    own = (np.array([-2.0, -0.5, 1.0]), np.array([0.5, 2.0, 3.0]), np.zeros(3), 0.0)
    density = of_one_draw(FAMILIES["cox"], (1, 1, 1, 0))
    time = np.linspace(0, 12, 40_001)[1:]
    eta, ones = np.full(len(time), 0.3), np.ones(len(time))
    cumulative = np.cumsum(np.exp(density(time, eta, *own, ones))) * time[0]
    np.testing.assert_allclose(cumulative, -np.expm1(density(time, eta, *own, 0 * ones)), atol=1e-3)
    assert cumulative[-1] == pytest.approx(1, abs=1e-3)
    law = sz.models.distributions.law
    draws = pm.draw(
        law.rv_type(FAMILIES["cox"], 6).rv_op(*law.as_floats(eta, *own, ones)),
        random_seed=0,
        mode="FAST_COMPILE",
    )
    assert stats.kstest(draws, lambda t: np.interp(t, time, cumulative)).pvalue > 1e-4
    # Whole years, as the probabilities of the intervals that end there.
    years = np.arange(1.0, 13)
    grouped = density(years, eta[:12], own[0], own[1], np.ones(3), 0.0, ones[:12])
    np.testing.assert_allclose(np.cumsum(np.exp(grouped)), np.interp(years, time, cumulative), atol=1e-3)


@pytest.mark.heavy
def test_student_t_matches_scipy():
    X, y, arguments = any_problem("student_t", n=400, p=2)
    fit = wide(X, 50 * y, df=3.0, **arguments)
    residual = 50 * y - sz.predict(fit, X)
    assert fit.deviance == pytest.approx(-2 * stats.t(3, 0, fit.sigma).logpdf(residual).sum())
    assert stats.t.fit(residual, fdf=3)[1:] == pytest.approx((0, fit.sigma), abs=0.01 * fit.sigma)
    assert 2.5 < float(wide(X, y, **arguments).parameters["df"]) < 7


@pytest.mark.heavy
@pytest.mark.parametrize("prior", ["spike_slab", "neg", "hierarchical_de", "horseshoe"])
def test_an_outlier_does_not_select_the_marker_that_it_alone_carries(prior):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (150, 300)).astype(float)
    X[:, 1] = np.arange(150) == 0
    y = 1.2 * X[:, 0] + np.r_[8.0, rng.normal(size=149)]
    assert 1 in sz.select(sz.fit_map(getattr(sz.models, prior)(X, y)))
    chosen = sz.select(sz.fit_map(getattr(sz.models, prior)(X, y, family="student_t")))
    assert 0 in chosen
    assert 1 not in chosen


@pytest.mark.heavy
@pytest.mark.parametrize("prior", ["spike_slab", "horseshoe", "sparse_group_spike_slab"])
@pytest.mark.parametrize("outlier", [8.0, -40.0])
def test_nor_does_a_posterior_though_it_trusts_a_few_carriers(prior, outlier):
    rng = np.random.default_rng(1)
    X = rng.binomial(2, 0.3, (200, 20)).astype(float)
    X[:, 2] = 2 - (np.arange(200) == 0)
    X[:, 4] = np.isin(np.arange(200), [1, 2, 3, 4])
    y = X[:, 0] + 6 * X[:, 4] + np.r_[outlier, rng.normal(size=199)]
    model = zoo.build(prior, X, y, family="student_t")
    assert sz.select(zoo.draw(model)) == [0, 4]
    assert 2 not in sz.select(sz.fit_map(model))


@pytest.mark.heavy
@pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="A term scales X before it knows its likelihood"
)
def test_nor_does_a_term_under_the_users_own_student_t():
    rng = np.random.default_rng(1)
    X = rng.binomial(2, 0.3, (200, 20)).astype(float)
    X[:, 2] = np.arange(200) == 0
    y = X[:, 0] + np.r_[40, rng.normal(size=199)]
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 5) + sz.terms.spike_slab(X)
        pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfNormal("noise", 3), observed=y)
    assert sz.select(sz.sample(model, 300, chains=2, cores=1, quiet=True, random_seed=0)) == [0]


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson", "ordinal"])
def test_the_priors_data_sets_seldom_have_one_response_throughout(family):
    X, y, arguments = any_problem(family, n=100)
    model = sz.models.spike_slab(X, y, **arguments)
    drawn = pm.draw(model["y"], 400, random_seed=0, mode="FAST_COMPILE")
    assert np.mean(np.ptp(drawn, axis=1) == 0) < 0.1


@pytest.mark.parametrize(("family", "name"), [("cox", "event"), ("binomial", "trials")])
def test_a_model_keeps_what_its_response_is_read_with(family, name):
    rng = np.random.default_rng(0)
    values = rng.integers(2, size=30) + (name == "trials")
    y = rng.integers(2, size=30) + (name == "event") * rng.random(30)
    model = sz.models.ridge(rng.normal(size=(30, 3)), y, family=family, **{name: values})
    np.testing.assert_array_equal(model[name].get_value(), values)
    assert model.named_vars_to_dims[name] == model.named_vars_to_dims["y"]


@given(st.lists(st.floats(0.01, 5), min_size=1, max_size=8), st.floats(-20, 20))
def test_an_ordered_vector_comes_back_from_its_variable(gaps, level):
    vector = level + np.cumsum(gaps)
    raw = Parameter.ordered("name", vector, 0.0, pd.RangeIndex(len(gaps))).value
    np.testing.assert_allclose(in_order(np.array([raw, raw]))[1], vector, atol=1e-9)


@pytest.mark.heavy
@pytest.mark.parametrize("family", [*OTHER_FAMILIES, "negative_binomial"])
def test_the_whole_workflow(family, tmp_path):
    X, y, arguments = any_problem(family, n=150, effects=(1.2, -1.0))
    model = sz.models.spike_slab(X, y, offset=np.linspace(-0.2, 0.2, 150), **arguments)
    posterior = sz.sample(model, 300, tune=200, chains=2, cores=1, random_seed=0, quiet=True)
    assert sorted(sz.credible_sets(posterior)["lead"]) == [0, 1]
    short = sz.models.compat.from_groups(
        {"posterior": sz.models.compat.group_of(posterior, "posterior").isel(draw=slice(5))}
    )
    with sz.models.compat.interpreted():
        theirs = pm.compute_log_likelihood(short, model=model, extend_inferencedata=False, progressbar=False)
        replicated = pm.sample_posterior_predictive(short, model, progressbar=False, random_seed=0)
    np.testing.assert_allclose(posterior.log_likelihood["y"][:, :5], theirs["y"], atol=1e-6)
    assert stats.spearmanr(replicated.posterior_predictive["y"].mean(("chain", "draw")), y).statistic > 0.3
    for result in posterior, sz.fit_map(model):
        sz.save(result, tmp_path / "result.nc")
        options = {"offset": 0, "interval": 0.9, "noise": True, "random_seed": 0}
        table = sz.predict(sz.load(tmp_path / "result.nc"), X, **options)
        pd.testing.assert_frame_equal(table, sz.predict(result, X, **options))
        seen = arguments.get("event", slice(None))
        observed = y - (family == "ordinal")
        assert ((table["lower"] <= observed) & (observed <= table["upper"]))[seen].mean() > 0.8
    noise = zoo.build("spike_slab", X[::-1], y, **arguments)
    assert sz.compare({"noise": noise, "signal": model}, 3, method="map").index[0] == "signal"
    assert np.isfinite(sz.compare({"only": posterior})["elpd"]).all()


def test_a_formula_reads_survival_times():
    X, time, arguments = any_problem("cox", p=2)
    table = pd.DataFrame(X, columns=["a", "b"]).assign(time=time, status=1 + arguments["event"])
    formula = sz.Formula("Surv(time, status == 2) ~ .", table)
    assert formula.X.columns.tolist() == ["a", "b"]
    assert (
        sz.fit_map(formula.model("ridge")).logp
        == sz.fit_map(sz.models.ridge(formula.X, time, **arguments)).logp
    )


def ratings(chosen):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 4))
    cuts = np.linspace(-1, 1, len(chosen) - 1)
    rating = np.array(chosen)[np.digitize(X[:, 0] + rng.logistic(size=150), cuts)]
    return X, pd.Series(pd.Categorical(rating, [1, 2, 3, 4, 5], ordered=True))


@pytest.mark.parametrize("chosen", [[2, 3, 4, 5], [1, 2, 4, 5], [1, 2, 3, 4], [3, 4, 5]], ids=str)
@pytest.mark.parametrize("method", ["map", pytest.param("mcmc", marks=pytest.mark.heavy)])
def test_a_level_that_nobody_chose_is_unlikely_and_changes_little_else(chosen, method):
    X, y = ratings(chosen)
    fit = sz.fit_map if method == "map" else partial(sz.sample, draws=500, random_seed=0, quiet=True)
    found, expected = (
        sz.predict(fit(sz.models.neg(X, each, family="ordinal")), X)
        for each in (y, y.cat.remove_unused_categories())
    )
    assert list(found) == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(found, expected.reindex(columns=found.columns, fill_value=0.0), atol=0.05)


def test_whole_numbers_may_skip_a_level():
    X, y = ratings([1, 2, 4, 5])
    found, expected = (sz.fit_map(sz.models.neg(X, each, family="ordinal")) for each in (y.astype(int), y))
    pd.testing.assert_frame_equal(sz.predict(found, X), sz.predict(expected, X))


@pytest.mark.parametrize("rare", [1, 3, 5])
def test_a_fold_may_hold_out_the_only_row_of_a_level(rare):
    X, y = ratings([level for level in range(1, 6) if level != rare])
    y[0] = rare
    elpd = sz.kfold(sz.models.neg(X, y, family="ordinal"), 2, method="map")["elpd"]
    assert np.isfinite(elpd).all()
    assert elpd.idxmin() == 0


LEVELS = pd.Categorical(list("bbbb"), list("acb"), ordered=True)


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        ([1, -2, 3, 4], {"family": "cox", "event": 1}, "y is -2 in row 1.*a time"),
        ([1, 2, 3, 4], {"family": "cox", "event": [0, 0, 0, 0]}, "no events"),
        ([1, 2, 3, 4], {"family": "cox", "event": [1, 2, 1, 2]}, "event is 2 in row 1"),
        ([1, 2, 3, 4], {"family": "cox"}, "needs event="),
        ([1, 2, 3, 4], {"event": 1}, "belongs to the cox family"),
        ([1, 2, 3, 99], {"family": "ordinal"}, "skips from 3 to 99"),
        ([4, 5, 8, 9], {"family": "ordinal"}, "skips from 5 to 8"),
        ([5, 6, 7, 9], {"family": "ordinal"}, "skips from 7 to 9"),
        ([-1, 1, 2, 3], {"family": "ordinal"}, "skips from -1 to 1"),
        (LEVELS, {"family": "ordinal"}, "only the level 'b'"),
        (list("abab"), {"family": "ordinal"}, "have no order"),
        ([1, 1.5, 2, 2], {"family": "ordinal"}, "a whole number"),
        ([2, 2, 2, 2], {"family": "ordinal"}, "only the level 2"),
        ([1, 2, 3, 4], {"df": 3}, "df has no meaning"),
        ([1, 2, 3, 4], {"family": "student_t", "df": 0}, "df must be"),
    ],
)
def test_bad_input_is_named(y, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sz.models.neg(np.eye(4)[:, :2], y, **arguments)
