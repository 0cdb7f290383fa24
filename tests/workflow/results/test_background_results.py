"""What a user gets from a fit with a background, against the mixed model's textbook formulas."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import shrinkzoo as sz
from helpers import zoo
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.terms import background as backgrounds


def relatives(n, p, seed=0, effects=(0.7, -0.7), polygenic=1.0):
    """Families of five share over half of their features' variance."""
    rng = np.random.default_rng(seed)
    X = 0.75 * rng.normal(size=(n // 5, p))[np.arange(n) % (n // 5)] + 0.66 * rng.normal(size=(n, p))
    X = pd.DataFrame(X, [f"mouse{i}" for i in range(n)], [f"snp{j}" for j in range(p)])
    sparse = X.iloc[:, : len(effects)] @ np.array(effects)
    small = X @ rng.normal(0, np.sqrt(polygenic / p), p)
    return X, 3 + sparse + small + rng.normal(size=n), sparse, small


X, y, _, _ = relatives(80, 100)
K = X @ X.T / 100
OLD, NEW = slice(60), slice(60, None)
SOURCES = pytest.mark.parametrize("source", ["features", "matrix"])
METHODS = pytest.mark.parametrize("method", ["map", "mcmc"])


@cache
def fitted(source, method):
    model = sz.models.spike_slab(X[OLD], y[OLD], background=True if source == "features" else K)
    return sz.fit_map(model) if method == "map" else sampled(model, 500)


def related(source):
    return {"background": K} if source == "matrix" else {}


def unit_matrix(source):
    """Over all the rows, scaled on the fitted ones."""
    if source == "matrix":
        old = K.to_numpy()[OLD, OLD]
        return K.to_numpy() / (np.diag(old).mean() - old.mean())
    Z = ((X - X[OLD].mean()) / X[OLD].std(ddof=0)).to_numpy()
    return Z @ Z.T / 100


NAMES = ["intercept", "beta", "background_ratio", "sigma"]


def flat(result, name):
    return np.concatenate(result.posterior[name].to_numpy())


def sampled(model, draws):
    options = {"tune": 30, "chains": 2, "sweeps": 2, "compute_convergence_checks": False}
    return sz.sample(model, draws=draws, random_seed=0, cores=1, progressbar=False, **options)


def draws_of(result):
    """The regression's mean in every row, the ratio and sigma, each with a leading axis of draws."""
    if isinstance(result, sz.MapFit):
        values = {name: np.asarray(getattr(result, name))[None] for name in NAMES}
    else:
        values = {name: flat(result, name) for name in NAMES}
    return values["intercept"][:, None] + values["beta"] @ X.to_numpy().T, *(values[k] for k in NAMES[2:])


def kriged(result, source):
    """The mean and variance of each new response, given the fitted ones, for each draw."""
    mean, ratio, sigma = draws_of(result)
    V = np.eye(80) + ratio[:, None, None] * unit_matrix(source)
    slope = np.linalg.solve(V[:, OLD, OLD], V[:, OLD, NEW])
    centre = mean[:, NEW] + np.einsum("di,dij->dj", y[OLD].to_numpy() - mean[:, OLD], slope)
    left = np.einsum("dii->di", V[:, NEW, NEW]) - np.sum(slope * V[:, OLD, NEW], axis=1)
    return centre, sigma[:, None] ** 2 * left


@SOURCES
def test_a_mode_predicts_the_best_linear_unbiased_way(source):
    fit = fitted(source, "map")
    predicted = sz.predict(fit, X[NEW], **related(source))
    np.testing.assert_allclose(predicted, kriged(fit, source)[0][0], atol=0.01)


@SOURCES
def test_a_posterior_predicts_the_conditional_normal(source):
    result = fitted(source, "mcmc")
    draws = sz.predict(result, X[NEW], draws=True, noise=True, random_seed=0, **related(source))
    centre, variance = kriged(result, source)
    z = (np.concatenate(draws.to_numpy()) - centre) / np.sqrt(variance)
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(len(z))
    assert z.var() == pytest.approx(1, abs=0.05)
    mean = sz.predict(result, X[NEW], **related(source))
    np.testing.assert_allclose(mean, centre.mean(axis=0), atol=4.5 * np.sqrt(variance.max() / len(z)))


@SOURCES
@METHODS
def test_a_saved_result_predicts_and_summarises_alike(source, method, tmp_path):
    result = fitted(source, method)
    sz.save(result, tmp_path / "fit.nc")
    loaded = sz.load(tmp_path / "fit.nc")
    options = related(source) | {"interval": 0.9}
    pd.testing.assert_frame_equal(
        sz.predict(loaded, X[NEW], **options), sz.predict(result, X[NEW], **options)
    )
    pd.testing.assert_frame_equal(sz.summary_variance(loaded), sz.summary_variance(result))


@METHODS
def test_new_rows_and_their_relationships_are_matched_by_label(method):
    result = fitted("matrix", method)
    expected = sz.predict(result, X[NEW], background=K.to_numpy()[NEW, OLD])
    shuffled = K.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)
    pd.testing.assert_series_equal(sz.predict(result, X[NEW][::-1], background=shuffled)[::-1], expected)
    result = fitted("features", method)
    pd.testing.assert_series_equal(sz.predict(result, X[NEW].iloc[:, ::-1]), sz.predict(result, X[NEW]))


@pytest.mark.parametrize(
    ("source", "background", "message"),
    [
        ("matrix", None, "Pass background= with the new rows' relationships to the 60 fitted"),
        ("matrix", K.to_numpy()[OLD, NEW], "a row for each of the 20 new rows"),
        ("matrix", K.iloc[:, 1:], "no column for the fitted rows 'mouse0'"),
        ("matrix", K.iloc[:-1], "no row for the new rows 'mouse79'"),
        ("features", K, "background"),
    ],
)
def test_wrong_relationships_are_refused(source, background, message):
    with pytest.raises(ValueError, match=message):
        sz.predict(fitted(source, "map"), X[NEW], background=background)


@METHODS
def test_few_loadings_give_the_same_mean(method, monkeypatch):
    expected = sz.predict(fitted("features", method), X[NEW])
    monkeypatch.setattr(backgrounds, "MOST_LOADINGS", 700)
    result = fitted.__wrapped__("features", method)
    np.testing.assert_allclose(sz.predict(result, X[NEW]), expected, atol=1e-3)


@SOURCES
def test_the_log_likelihood_is_each_rows_density_given_the_others(source):
    result = fitted(source, "mcmc")
    mean, ratio, sigma = (each[7] for each in draws_of(result))
    V = sigma**2 * (np.eye(60) + ratio * unit_matrix(source)[OLD, OLD])
    residual = y[OLD].to_numpy() - mean[OLD]
    whole = stats.multivariate_normal.logpdf(residual, cov=V)
    others = [np.delete(np.arange(60), i) for i in range(60)]
    expected = [whole - stats.multivariate_normal.logpdf(residual[k], cov=V[np.ix_(k, k)]) for k in others]
    np.testing.assert_allclose(result.log_likelihood["y"][0, 7], expected, atol=1e-6)


@pytest.mark.heavy
@pytest.mark.parametrize("family", ["gaussian", "probit"])
def test_loo_agrees_with_leaving_each_row_out(family):
    response = y[:40] if family == "gaussian" else y[:40] > y.median()
    model = sz.models.spike_slab(X.iloc[:40, :10], response, background=K, family=family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loo = az.loo(zoo.draw(model, 4_000), pointwise=True)
    approximate = np.asarray(loo["elpd_i"] if hasattr(loo, "elpd_i") else loo["loo_i"])
    exact = sz.kfold(model, 40, random_seed=0, draws=1_000, tune=30, chains=2, sweeps=1)["elpd"].to_numpy()
    assert abs(approximate.mean() - exact.mean()) < 0.03
    assert np.corrcoef(approximate, exact)[0, 1] > 0.98


@SOURCES
def test_a_fold_is_a_fit_to_the_other_rows(source):
    model = sz.models.spike_slab(X, y, background=True if source == "features" else K)
    folds = sz.kfold(model, np.arange(80) >= 60, method="map")
    expected = sz.predict(fitted(source, "map"), X[NEW], **related(source))
    np.testing.assert_allclose(folds["prediction"][NEW], expected, atol=1e-4)


@pytest.mark.heavy_after_first
@METHODS
def test_the_shares_are_recovered_and_only_the_planted_features_selected(method):
    X, y, sparse, small = relatives(500, 600)
    model = sz.models.spike_slab(X, y, background=True)
    result = sz.fit_map(model) if method == "map" else zoo.draw(model, 500)
    table = sz.summary_variance(result, prob=0.999)
    truth = np.array([small.var(), sparse.var()]) / (small.var() + sparse.var() + 1)
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()
    assert (table["upper"] - table["lower"] < 0.5).all()
    assert set(sz.select(result)) == {"snp0", "snp1"}


@pytest.mark.heavy_after_first
@METHODS
@pytest.mark.parametrize("polygenic", [1.5, 0.0])
def test_diagnose_suggests_a_background_only_where_one_is_needed(method, polygenic):
    X, y, _, _ = relatives(300, 400, polygenic=polygenic)
    model = sz.models.spike_slab(X, y)
    result = sz.fit_map(model) if method == "map" else zoo.draw(model)
    assert ("background=True" in " ".join(sz.diagnose(result).advice)) == (polygenic > 0)


def test_the_shares_need_a_background():
    with pytest.raises(ValueError, match="no background"):
        sz.summary_variance(sz.fit_map(sz.models.spike_slab(X, y)))


@pytest.mark.heavy
@pytest.mark.parametrize("family", ["gaussian", pytest.param("binomial", marks=pytest.mark.slow)])
@pytest.mark.parametrize("prior", zoo.PRIORS)
def test_every_prior_finds_the_planted_features_beside_a_background(prior, family):
    X, y, _, _ = relatives(300, 40, effects=(1.5, -1.5))
    response = y if family == "gaussian" else y > y.median()
    model = zoo.build(prior, X, response, background=np.cov(relatives(300, 400)[0]), family=family)
    results = [sz.fit_map(model)] + ([zoo.draw(model, 100)] if prior in zoo.PROPER else [])
    for result in results:
        assert set(sz.summary(result)["estimate"].abs().nlargest(2).index) == {"snp0", "snp1"}
        assert 0 < sz.summary_variance(result).loc["background_share", "estimate"] < 0.6


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("method", ["map", "mcmc"])
def test_several_responses_each_have_their_shares(method):
    Y = pd.DataFrame({"a": y, "b": 100 * relatives(80, 100, effects=(0, 0, 2))[1]})
    model = zoo.build("sparse_group_spike_slab", X[OLD], Y[OLD], background=K)
    result = sz.fit_map(model) if method == "map" else zoo.draw(model)
    shares = sz.summary_variance(result)["estimate"]
    assert shares.loc["sparse_share", "b"] > shares.loc["sparse_share", "a"]
    predicted = sz.predict(result, X[NEW], background=K)
    assert (predicted.corrwith(Y[NEW]) > 0.4).all()


@pytest.mark.heavy
@pytest.mark.parametrize("family", ["gaussian", "probit"])
def test_plain_pymc_samples_it_and_agrees_on_the_shares(family):
    response = y[OLD] if family == "gaussian" else y[OLD] > y.median()
    with sz.models.spike_slab(X[OLD], response, background=K, family=family) as model:
        result = pm.sample(300, tune=100, chains=2, cores=1, progressbar=False, random_seed=0)
        again = pm.sample_posterior_predictive(result, progressbar=False, random_seed=0)
    raw = flat(result, "background_raw")
    small = describe(model).design.background.on_rows(raw).var(axis=1)
    sparse = (flat(result, "beta") @ X[OLD].to_numpy().T).var(axis=1)
    noise = flat(result, "sigma") ** 2 if family == "gaussian" else 1
    np.testing.assert_allclose(
        np.ravel(result.posterior["background_share"]), small / (small + sparse + noise)
    )
    replicated = again.posterior_predictive["y"].mean(("chain", "draw"))
    assert np.corrcoef(replicated, sz.predict(result, X[OLD], background=K))[0, 1] > 0.98


def test_a_binary_prediction_averages_over_the_new_rows_own_background():
    result = sampled(sz.models.spike_slab(X[OLD], y[OLD] > y.median(), background=K, family="probit"), 50)
    unrelated = sz.predict(result, X[NEW], background=np.zeros((20, 60)))
    posterior = {name: flat(result, name) for name in NAMES[:3]}
    eta = posterior["intercept"][:, None] + posterior["beta"] @ X[NEW].to_numpy().T
    variance = posterior["background_ratio"][:, None] * np.diag(unit_matrix("matrix"))[OLD].mean()
    np.testing.assert_allclose(unrelated, special.ndtr(eta / np.sqrt(1 + variance)).mean(axis=0), atol=0.01)


TRAITS = pd.DataFrame({"a": y, "gaps": y.mask(np.arange(80) % 4 == 0), "b": y[::-1].to_numpy()})
REGIONS = {"left": X.iloc[:, :50], "right": X.iloc[::-1, 50:]}


@pytest.mark.parametrize(
    ("features", "background", "expected"), [(X, True, 2), (X, K, 2), (REGIONS, K, 2), (REGIONS, True, 4)]
)
def test_a_scan_shares_each_eigendecomposition(features, background, expected, monkeypatch):
    calls = []
    eigen = backgrounds._eigen
    monkeypatch.setattr(backgrounds, "_eigen", lambda matrix: calls.append(len(matrix)) or eigen(matrix))
    scan = sz.fit_many("spike_slab", features, TRAITS, background=background)
    assert len(calls) == expected
    for name, fit in scan.items():
        table, trait = (X, name) if features is X else (REGIONS[name[0]].loc[X.index], name[1])
        rows = TRAITS[trait].notna()
        alone = sz.fit_map(sz.models.spike_slab(table[rows], TRAITS[trait][rows], background=background))
        np.testing.assert_allclose(fit.beta, alone.beta, atol=1e-8)
        assert fit.background_ratio == pytest.approx(alone.background_ratio)


def test_a_scan_names_its_fits_by_region_and_trait():
    traits = TRAITS.add(2 * X["snp0"], axis=0)
    with ThreadPoolExecutor(2) as executor:
        scan = sz.fit_many("spike_slab", REGIONS, traits, background=K, executor=executor)
    assert list(scan) == [(region, trait) for region in REGIONS for trait in TRAITS]
    assert ("left", "a", "snp0") in scan.selected().index
    single = sz.fit_many("spike_slab", REGIONS, traits["a"], background=K)
    assert list(single) == ["left", "right"]
    assert single.selected().index.names[0] == "region"
    np.testing.assert_array_equal(single["left"].beta, scan["left", "a"].beta)


@pytest.mark.parametrize(
    ("features", "traits", "message"),
    [
        ({}, y, "no regions"),
        (X, None, "needs Y"),
    ],
)
def test_a_scan_refuses_what_it_cannot_pair(features, traits, message):
    with pytest.raises(ValueError, match=message):
        sz.fit_many("spike_slab", features, traits)


def test_a_region_with_other_rows_fails_alone():
    with pytest.warns(UserWarning, match=r"X\['short'\] has 79 rows"):
        scan = sz.fit_many("spike_slab", REGIONS | {"short": X[1:]}, y)
    assert (list(scan), list(scan.errors)) == (list(REGIONS), ["short"])


def statistics_of(X, y):
    fits = [stats.linregress(X[name], y) for name in X]
    beta, se = (pd.Series([getattr(fit, key) for fit in fits], X.columns) for key in ("slope", "stderr"))
    return sz.SummaryStatistics(beta=beta, se=se, R=X.corr(), n=len(y), y_sd=y.std())


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("method", ["map", "mcmc"])
@pytest.mark.parametrize(("n", "p"), [(300, 40), (100, 150)])
def test_summary_statistics_have_the_background_of_their_rows(n, p, method):
    X, y, _, _ = relatives(n, p, effects=(1.2, -1.2))
    models = [sz.models.spike_slab(*data, background=True) for data in [(X, y), (statistics_of(X, y),)]]
    results = [sz.fit_map(model) if method == "map" else sampled(model, 4_000) for model in models]
    tolerance = 1e-4 if method == "map" else 0.02
    rows, summarised = (sz.summary(result)["estimate"] for result in results)
    np.testing.assert_allclose(summarised, rows, atol=tolerance)
    rows, summarised = (sz.summary_variance(result)["estimate"] for result in results)
    np.testing.assert_allclose(summarised, rows, atol=0.02)
    rows, summarised = (sz.predict(result, X) for result in results)
    assert np.std(summarised - rows) < 2 * tolerance


def test_a_scan_takes_regions_of_summary_statistics():
    regions = {name: statistics_of(table.loc[X.index], y) for name, table in REGIONS.items()}
    scan = sz.fit_many("spike_slab", regions)
    for name, statistics in regions.items():
        np.testing.assert_array_equal(scan[name].beta, sz.fit_map(sz.models.spike_slab(statistics)).beta)
    with pytest.raises(ValueError, match="take the place of both X and Y"):
        sz.fit_many("spike_slab", regions, y)
    with pytest.raises(ValueError, match="no relationship matrix"):
        sz.models.spike_slab(regions["left"], background=K)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("family", ["probit", "binomial"])
def test_a_binary_mode_has_the_posteriors_background(family):
    """With a quadratic expansion about the background's own mode, it would have half."""
    X, y, _, _ = relatives(300, 200, effects=(0.0,), polygenic=2.0)
    model = sz.models.spike_slab(X, y > y.median(), background=True, family=family, omega=1e-6)
    fit = sz.fit_map(model)
    result = sampled(model, 1_500)
    assert fit.converged
    assert fit.background_share == pytest.approx(np.median(flat(result, "background_share")), abs=0.06)
    assert np.std(sz.predict(fit, X) - sz.predict(result, X)) < 0.02


@pytest.mark.heavy
def test_a_mode_settles_when_cases_are_rare():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = rng.binomial(2, rng.uniform(0.02, 0.05, 300), (280, 300))
        model = sz.models.spike_slab(X, rng.random(280) < 0.06, family="binomial", background=True)
        assert sz.fit_map(model).converged


def test_a_modes_interval_is_krigings_where_the_background_overlaps_the_intercept():
    batch = np.arange(80) % 4
    same = (batch[:, None] == batch).astype(float)
    rng = np.random.default_rng(0)
    response = 2.0 * batch + rng.normal(size=80)
    fit = sz.fit_map(sz.models.ridge(X[OLD], response[OLD], background=same[OLD, OLD], scale=1e-6))
    interval = sz.predict(fit, X[NEW], background=same[NEW, OLD], interval=0.9)
    V = np.eye(80) + fit.background_ratio * same / (1 - same.mean()) + 1e6
    left = np.diag(V[NEW, NEW] - V[NEW, OLD] @ np.linalg.solve(V[OLD, OLD], V[OLD, NEW])) - 1
    expected = 2 * stats.t.ppf(0.95, 59) * fit.sigma * np.sqrt(left)
    np.testing.assert_allclose(interval["upper"] - interval["lower"], expected, rtol=0.1)


def test_a_row_in_the_span_of_the_fitted_ones_has_no_background_of_its_own():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(80, 3)) * rng.lognormal(0, 0.5, (80, 1))
    low = factors @ factors.T
    response = factors @ [1.5, -1, 1] + rng.normal(size=80)
    fit = sz.fit_map(sz.models.spike_slab(X[OLD], response[OLD], background=low[OLD, OLD]))
    without, beside = (
        sz.predict(fit, X[NEW], background=each, interval=0.9) for each in (low[NEW, OLD], low[NEW])
    )
    pd.testing.assert_frame_equal(without, beside, atol=1e-5)
    unrelated = sz.predict(fit, X[NEW], background=np.zeros((20, 60)), interval=0.9)
    assert ((unrelated["upper"] - unrelated["lower"]) > 2 * (beside["upper"] - beside["lower"])).all()


def test_a_fold_knows_its_rows_own_relationships():
    uneven = K + np.diag(np.where(np.arange(80) % 2, 30.0, 0.0))
    folds = sz.kfold(sz.models.spike_slab(X, y, background=uneven), np.arange(80) >= 60, method="map")
    fit = sz.fit_map(sz.models.spike_slab(X[OLD], y[OLD], background=uneven))
    ratio = fit.background_ratio / (np.diag(uneven)[OLD].mean() - uneven.to_numpy()[OLD, OLD].mean())
    V = np.eye(80) + ratio * uneven.to_numpy()
    left = np.diag(V[NEW, NEW] - V[NEW, OLD] @ np.linalg.solve(V[OLD, OLD], V[OLD, NEW]))
    expected = stats.norm.logpdf(y[NEW], folds["prediction"][NEW], fit.sigma * np.sqrt(left))
    np.testing.assert_allclose(folds["elpd"][NEW], expected, atol=1e-3)


@pytest.mark.parametrize(
    "labels",
    [np.r_[59:-1:-1, 60:80], pd.MultiIndex.from_product([range(20), list("abcd")])],
    ids=["numbers", "pairs"],
)
@pytest.mark.parametrize("as_array", [True, False])
def test_the_matrixs_own_labels_are_remembered(labels, as_array):
    labelled = pd.DataFrame(K.to_numpy(), labels, labels)
    features = X.to_numpy() if as_array else X.set_axis(labels)
    model = sz.models.spike_slab(features[OLD], y.to_numpy()[OLD], background=labelled.iloc[OLD, OLD])
    predicted = sz.predict(sz.fit_map(model), features[NEW], background=labelled.iloc[NEW, ::-1])
    np.testing.assert_allclose(
        predicted, sz.predict(fitted("matrix", "map"), X[NEW], background=K), atol=1e-6
    )


@pytest.mark.heavy
def test_a_background_that_is_only_more_noise_gains_nothing_in_loo():
    X, y, _, _ = relatives(150, 10, polygenic=0.0)
    scores = []
    for background in False, np.eye(150):
        result = sampled(sz.models.ridge(X, y > y.median(), family="probit", background=background), 1_500)
        log_likelihood = np.concatenate(result.log_likelihood["y"].to_numpy())
        scores.append(-np.log(np.mean(np.exp(-log_likelihood), axis=0)).sum())
    assert abs(scores[0] - scores[1]) < 1


@pytest.mark.heavy
def test_one_gap_leaves_the_other_rows_log_likelihood_much_as_it_was():
    Y = pd.DataFrame({"a": y, "b": relatives(80, 100, effects=(0, 0, 2))[1]})
    gappy = Y.copy()
    gappy.iloc[0, 0] = np.nan
    options = {"background": K, "k": 0.3, "slab_covariance": "Sigma"}  # The default priors follow the data.
    results = [sampled(zoo.build("group_spike_slab", X, each, **options), 1_500) for each in (Y, gappy)]
    whole, partial = (each.log_likelihood["y"].mean(("chain", "draw")).to_numpy()[1:] for each in results)
    assert abs(whole.sum() - partial.sum()) < 1.5


@pytest.mark.heavy
def test_a_dense_prior_that_takes_over_the_background_gives_no_set_for_it():
    sets = 0
    for seed in range(4):
        X, y, _, _ = relatives(200, 150, seed, effects=(0.0,), polygenic=3.0)
        model = sz.models.student_t(X, y, background=True, scale=0.3)
        sets += len(sz.credible_sets(zoo.draw(model)))
    assert sets <= 1
