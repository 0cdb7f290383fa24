"""A model of summary statistics is the model of the rows, and refuses whatever needs those."""

import itertools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import shrinkzoo as sz
from helpers.association import centred, genotypes, scan, summarise, trait
from helpers.proofs import Z_LIMIT, mean_and_error, run_chain
from helpers.zoo import KINDS, PRIORS, build
from shrinkzoo.factories import takes
from shrinkzoo.models.families.parameters import LOG_SPREAD_SD
from shrinkzoo.models.regression.description import describe

X, Y = centred()
STATISTICS = summarise(X, Y)
SHAPES = {"tall": (300, 12), "wide": (60, 70)}
RUN = {"draws": 300, "tune": 100, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


def both(prior, shape="tall", **arguments):
    """The model of the rows, and that of their statistics."""
    rows, y = centred(*SHAPES[shape])
    if shape == "wide":  # So few rows show only a larger effect.
        y += 2 * rows["rs1"]
    p = rows.shape[1]
    structure = {"groups": np.arange(p) // 2, "graph": [(j, j + 1) for j in range(p - 1)]}
    arguments |= {key: value for key, value in structure.items() if takes(prior, key)}
    return build(prior, rows, y, **arguments), getattr(sz.models, prior)(summarise(rows, y), **arguments)


@pytest.fixture(scope="module")
def posterior():
    return sz.sample(sz.models.spike_slab(STATISTICS), **RUN)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("prior", ["spike_slab", "horseshoe", "neg_group", "sparse_group_spike_slab"])
def test_the_log_density_is_that_of_the_rows(prior, shape):
    models = both(prior, shape)
    densities = [model.compile_logp(mode="FAST_COMPILE") for model in models]
    rng = np.random.default_rng(0)
    for _ in range(3):
        point = {
            name: value + rng.normal(0, 0.3, value.shape) if value.dtype.kind == "f" else np.ones_like(value)
            for name, value in models[0].initial_point().items()
        }
        of_rows, of_statistics = (density(point) for density in densities)
        assert np.isfinite(of_rows)
        assert of_statistics == pytest.approx(of_rows, rel=1e-9)


def assert_same_modes(models):
    expected, found = map(sz.fit_map, models)
    assert np.count_nonzero(expected.beta)
    for name in "beta", "sigma", "deviance", "conditional_p_value":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-4, atol=1e-6)
    return expected, found


@pytest.mark.parametrize("prior", PRIORS)
def test_modes_errors_and_predictions_are_those_of_the_rows(prior):
    expected, found = assert_same_modes(both(prior))
    # A sandwich estimate reads each row's residual, so from statistics it is only near that of the rows.
    np.testing.assert_allclose(found.se, expected.se, rtol=0.2 if prior == "neg_group" else 1e-6, atol=1e-9)
    intervals = [sz.predict(fit, X[:5], interval=0.9) for fit in (expected, found)]
    pd.testing.assert_frame_equal(*intervals, rtol=1e-6)


@pytest.mark.parametrize("prior", KINDS)
@pytest.mark.parametrize(
    "arguments",
    [{"shape": "wide"}, {"sigma": 1.4}, {"standardize": False}],
    ids=lambda each: next(iter(each)),
)
def test_modes_agree_with_more_variants_than_rows_and_under_options(prior, arguments):
    assert_same_modes(both(prior, **arguments))


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "prior",
    ["spike_slab", "ising_spike_slab", "horseshoe", "ridge", "group_spike_slab", "sparse_group_spike_slab"],
)
def test_each_sampler_gives_the_posterior_of_the_rows(prior, shape):
    draws = [run_chain(model, 6000, seed) for seed, model in enumerate(both(prior, shape))]
    tracked = [np.c_[each["beta"], each["beta"] != 0, np.log(each["sigma"])] for each in draws]
    varies = tracked[0].std(axis=0) * tracked[1].std(axis=0) > 0
    (first, first_error), (second, second_error) = (mean_and_error(each[:, varies]) for each in tracked)
    np.testing.assert_array_less(np.abs(first - second), Z_LIMIT * np.hypot(first_error, second_error))


def test_inclusion_probabilities_match_a_sum_over_all_patterns():
    """The oracle sees only the rows. It integrates the slab and a learned sigma on a grid."""
    n, alpha, omega = 80, 0.4, 0.3
    rows = genotypes(n, 2, rho=0.8)
    y = trait(rows, {0: 0.5})
    unit, target = (((each - each.mean()) / each.std()).to_numpy() for each in (rows, y))
    grid = np.linspace(-0.8, 0.8, 321)
    sigma = np.exp(np.linspace(-0.5, 0.5, 41))[:, None]
    of_sigma = stats.norm.logpdf(np.log(sigma), 0, LOG_SPREAD_SD)
    of_intercept = -0.5 * np.log1p(100 * n / sigma**2)
    patterns = np.array(list(itertools.product([0, 1], repeat=2)))
    evidence = []
    for on in patterns:
        beta = np.array(list(itertools.product(*(grid if each else [0.0] for each in on))))
        rss = n - 1 - 2 * beta @ (unit.T @ target) + np.sum(beta @ (unit.T @ unit) * beta, axis=1)
        rate = alpha * np.sqrt(n - 1) / sigma
        slab = on.sum() * np.log(rate / 2 * (grid[1] - grid[0])) - rate * np.abs(beta).sum(axis=1)
        total = special.logsumexp(of_sigma + of_intercept + slab - n * np.log(sigma) - rss / (2 * sigma**2))
        evidence.append(total + stats.bernoulli.logpmf(on, omega).sum())
    exact = special.softmax(evidence) @ patterns
    assert np.all((exact > 0.1) & (exact < 0.95))

    statistics = sz.SummaryStatistics(scan(rows, y)["z"], rows.corr(), n)
    draws = run_chain(sz.models.spike_slab(statistics, alpha=alpha, omega=omega), 20_000)
    mean, error = mean_and_error(draws["included"])
    np.testing.assert_array_less(np.abs(mean - exact), Z_LIMIT * error)


def test_a_large_study_holds_no_more_rows_and_pins_sigma():
    n = 500_000
    R = X.corr()
    z = 12 * R["rs4"] + np.linalg.cholesky(R) @ np.random.default_rng(0).normal(size=12)
    model = sz.models.spike_slab(sz.SummaryStatistics(z, R, n))
    assert describe(model).design.columns.values.shape == (13, 14)
    result = sz.sample(model, **RUN)
    assert sz.credible_sets(result)["features"].tolist() == [("rs4",)]
    assert float(result.posterior["sigma"].std()) == pytest.approx((2 * n) ** -0.5, rel=0.2)


def test_results_are_read_as_any_other_even_from_a_file(posterior, tmp_path):
    sz.save(posterior, tmp_path / "fit.nc")
    loaded = sz.load(tmp_path / "fit.nc")
    assert sz.diagnose(loaded).ok
    assert set(sz.select(loaded)) == {"rs1", "rs10"}
    sets = sz.credible_sets(loaded, 0.999)
    assert set(sets["lead"]) == {"rs1", "rs10"}
    pd.testing.assert_frame_equal(sets, sz.credible_sets(posterior, 0.999, X=X), atol=1e-5)
    np.testing.assert_allclose(sz.predict(loaded, X[:5]), X[:5] @ sz.summary(loaded)["estimate"], atol=0.02)
    assert sz.plots.inclusion(loaded).get_ylabel() == "Inclusion probability"


def test_purity_is_the_correlation_in_r():
    rows = X.assign(proxy=X["rs1"].mask(X.index < 2, 0.0))
    sets = sz.credible_sets(sz.sample(sz.models.spike_slab(summarise(rows, Y)), **RUN))
    (purity,) = sets.loc[sets["features"].map(set) == {"rs1", "proxy"}, "purity"]
    assert purity == pytest.approx(rows["rs1"].corr(rows["proxy"]), abs=1e-5)


def test_prediction_aligns_the_counted_allele():
    alleles = pd.DataFrame({"counted_allele": "A", "other_allele": "G"}, X.columns)
    fit = sz.fit_map(sz.models.spike_slab(summarise(X, Y, alleles=alleles)))
    new = genotypes(6, 12, seed=5)
    other = 2 - new
    other.attrs["shrinkzoo_variants"] = pd.Series({name: ["G", "A"] for name in new}).to_json()
    np.testing.assert_allclose(sz.predict(fit, other), new @ fit.beta.to_numpy(), atol=1e-9)


def test_structure_may_name_variants_that_were_left_out():
    with pytest.warns(UserWarning, match="not in R"):
        statistics = summarise(X, Y, R=X.iloc[:, :-1].corr())
    fit = sz.fit_map(sz.models.group_spike_slab(statistics, groups=np.arange(12) // 3))
    assert fit.groups.sizes.tolist() == [3, 3, 3, 2]


@pytest.mark.heavy
def test_plain_pm_sample_picks_the_step(posterior):
    with sz.models.spike_slab(STATISTICS):
        result = pm.sample(**RUN, compute_convergence_checks=False)
    assert set(sz.credible_sets(result, X=STATISTICS)["lead"]) == {"rs1", "rs10"}
    np.testing.assert_allclose(sz.summary(result)["pip"], sz.summary(posterior)["pip"], atol=0.15)


@pytest.mark.heavy
@pytest.mark.parametrize("prior", ["spike_slab", "horseshoe"])
def test_a_potential_of_ones_own_acts_as_it_does_on_the_rows(prior):
    found = []
    for model in both(prior):
        with model:
            pm.Potential("pull", -20 * (model["beta"][1] - 0.3) ** 2)
        draws = sz.sample(model, **RUN | {"draws": 2000, "chains": 1}, log_likelihood=False).posterior
        found.append(mean_and_error(np.c_[draws["beta"][0], draws["sigma"][0]]))
    (first, first_error), (second, second_error) = found
    np.testing.assert_array_less(np.abs(first - second), Z_LIMIT * np.hypot(first_error, second_error))


@pytest.mark.heavy
def test_prior_draws_have_the_sum_of_squares_of_n_rows_and_posterior_draws_are_refused(posterior):
    with sz.models.ridge(STATISTICS, sigma=2.0, scale=1e-6, unshrunk_sd=1e-6):
        y = pm.sample_prior_predictive(400, random_seed=0).prior_predictive["y"].to_numpy()[0]
    assert stats.kstest(np.sum(y**2, axis=1) / 4, stats.chi2(len(X)).cdf).pvalue > 1e-3
    with sz.models.spike_slab(STATISTICS), pytest.raises(ValueError, match="needs individual rows"):
        pm.sample_posterior_predictive(posterior, progressbar=False)


@pytest.mark.heavy
def test_sets_from_a_small_panel_hold_the_effect():
    """One strong effect in a study of 4000, and a panel of 150."""
    sets = []
    for seed in range(25):
        study = genotypes(4000, 50, seed, rho=0.97)
        z = scan(study, trait(study, {25: 0.7}, seed))["z"]
        statistics = sz.SummaryStatistics(z, genotypes(150, 50, 100 + seed, rho=0.97).corr(), 4000)
        sets += list(sz.credible_sets(sz.sample(sz.models.spike_slab(statistics), **RUN))["features"])
    true = sum("rs25" in each for each in sets)
    assert true >= 20
    assert true / len(sets) >= 0.9


@pytest.mark.heavy
@pytest.mark.parametrize("panel", [0, 500])
def test_one_effect_in_a_long_tight_block_gives_one_set(panel):
    """As in an inversion: 500 variants that differ in a thousandth of their calls."""
    held = 0
    sizes = []
    for rng in np.random.default_rng(panel).spawn(5):
        block = np.repeat(rng.binomial(2, 0.22, (1000 + panel, 1)), 500, axis=1)
        block = np.where(rng.random(block.shape) < 0.001, rng.binomial(2, 0.22, block.shape), block)
        rows = pd.DataFrame(np.c_[block, rng.binomial(2, 0.3, (len(block), 100))])
        study = rows[:1000]
        z = scan(study, 0.5 * study[5] + rng.normal(size=1000))["z"]
        statistics = sz.SummaryStatistics(z, np.corrcoef(rows[-panel:].T), 1000)
        assert statistics.in_sample or panel
        result = sz.sample(sz.models.spike_slab(statistics), **RUN | {"draws": 1000})
        sizes.append(sz.summary(result)["pip"].sum())
        held += [5 in members for members in sz.credible_sets(result)["features"]] == [True]
    assert held >= 4
    assert np.mean(sizes) < 2.5


@pytest.mark.parametrize(
    "arguments",
    [
        {"y": Y},
        {"covariates": X["rs0"]},
        {"offset": 1.0},
        {"background": np.eye(len(X))},
        {"family": "binomial"},
    ],
    ids=lambda each: next(iter(each)),
)
@pytest.mark.parametrize("factory", [sz.models.horseshoe, sz.models.spike_slab])
def test_arguments_that_need_rows_are_refused(factory, arguments):
    with pytest.raises(ValueError, match="rows"):
        factory(STATISTICS, **arguments)


def test_leaving_rows_out_is_refused(posterior):
    model = sz.models.spike_slab(STATISTICS)
    for attempt in (
        lambda: az.loo(posterior),
        lambda: sz.compare({"one": posterior}),
        lambda: sz.compare({"one": model}),
        lambda: sz.kfold(model),
    ):
        with pytest.raises((ValueError, TypeError), match="individual rows"):
            attempt()


def test_prediction_in_unknown_units_is_refused(posterior):
    fit = sz.fit_map(sz.models.spike_slab(sz.SummaryStatistics(STATISTICS.z, X.corr(), len(X))))
    with pytest.raises(ValueError, match="beta= and se="):
        sz.predict(fit, X)
    with pytest.raises(ValueError, match="trait's mean"):
        sz.predict(posterior, X, interval=0.9, noise=True)
