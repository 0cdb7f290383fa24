import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import shrinkzoo as sz
from helpers.data import FAMILIES, correlated, problem, response
from helpers.zoo import KINDS, build
from shrinkzoo.models.inference.linearised import linearise
from shrinkzoo.models.inference.significance import benjamini_hochberg
from shrinkzoo.models.regression.preparation import prepare


@pytest.mark.heavy
def test_with_rows_to_spare_they_are_the_t_tests_of_the_full_fit():
    X, y = problem(n=80)
    age, offset = np.cos(np.arange(80)), np.linspace(0, 3, 80)
    fit = sz.fit_map(sz.models.ridge(X, y + offset, covariates=age, offset=offset))
    expected = sm.OLS(y, np.c_[X, age, np.ones(80)]).fit().pvalues[:6]
    np.testing.assert_allclose(fit.conditional_p_value, expected, rtol=1e-6)


@pytest.mark.heavy
@given(st.integers(0, 10**6))
def test_otherwise_each_is_the_worst_over_the_rivals(seed):
    """The first two columns are clear. Crowds are rivals too, and can only raise a p-value."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(50, 30))
    X[:, 2] = X[:, 0] + 0.08 * X[:, 2]
    y = X[:, :2] @ [9, 9] + rng.normal(size=50)
    found = sz.fit_map(sz.models.ridge(X, y)).conditional_p_value.to_numpy()
    beside_rival = sm.OLS(y, np.c_[X[:, :3], np.ones(50)]).fit()
    # Up to two noise columns may join the clear effects, which moves a t statistic a little.
    assert stats.norm.isf(found[0] / 2) < beside_rival.tvalues[0] + 1
    assert found[1] < 1e-20
    assert found[2] > min(beside_rival.pvalues[2], 1e-3) / 30


@pytest.mark.heavy
@pytest.mark.parametrize(("width", "correlation"), [(10, 0.7), (25, 0.5), (300, 0.5), (300, 0.06)])
def test_many_weak_effects_among_linked_features_keep_the_rate(width, correlation):
    shares = []
    for rng in np.random.default_rng(width).spawn(30):
        shared = np.repeat(rng.normal(size=(200, 300 // width)), width, axis=1)
        X = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=(200, 300))
        true = rng.choice(300, 80, replace=False)
        y = 0.2 * X[:, true].sum(axis=1) + rng.normal(size=200)
        is_false = ~np.isin(sz.select(sz.fit_map(sz.models.neg(X, y)), fdr=0.1), true)
        shares.append(is_false.sum() / max(len(is_false), 1))
    assert np.mean(shares) < 0.1 + 2 * stats.sem(shares)


@pytest.mark.heavy
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_strong_effect_is_kept_beside_a_neighbour_that_has_a_twin(noise):
    for rng in np.random.default_rng(0).spawn(5):
        X = rng.normal(size=(100, 200))
        X[:, 1] = 0.6 * X[:, 0] + 0.8 * X[:, 1]
        X[:, 2] = X[:, 1] + noise * X[:, 2]
        fit = sz.fit_map(sz.models.neg(X, 3 * X[:, 0] + X[:, 1] + rng.normal(size=100)))
        assert fit.conditional_p_value[0] < 1e-20


def test_a_feature_amid_three_effects_is_not_taken_for_their_cause():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 400))
    X[:, 1:4] = X[:, [0]] + 0.3 * X[:, 1:4]
    X[:, 0] = X[:, 1:4].mean(axis=1) + 0.05 * rng.normal(size=300)
    y = 0.7 * X[:, 1:4].sum(axis=1) + rng.normal(size=300)
    assert max(sm.OLS(y, X[:, [0, rival]]).fit().pvalues[0] for rival in (1, 2, 3)) < 0.1 / 400
    assert sz.select(sz.fit_map(sz.models.ridge(X, y)), fdr=0.1) == []


@pytest.mark.heavy
@pytest.mark.parametrize("n", [40, 200])
def test_identical_columns_cannot_be_told_apart(n):
    X, y = problem(n=n, p=30, effects=(3.0, -3.0))
    assert sz.select(sz.fit_map(sz.models.ridge(np.c_[X, X[:, 0]], y)), fdr=0.01) == [1]


def false_share_and_finds(fit_to, columns, family="gaussian", replicates=15):
    shares, finds = [], []
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        X = columns(rng)
        y = response(family, X[:, [0, 7]] @ [1.0, -1.0], 1.0).rvs(random_state=rng)
        chosen = np.array(sz.select(fit_to(X, y), fdr=0.1))
        finds.append(np.isin(chosen, [0, 7]).sum())
        shares.append(1 - finds[-1] / len(chosen) if len(chosen) else 0)
    assert np.mean(shares) <= 0.1 + 2 * stats.sem(shares)
    return np.mean(finds)


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::shrinkzoo.ConvergenceWarning")
@pytest.mark.parametrize("prior", KINDS)
def test_the_rate_holds_among_linked_features(prior):
    def linked(rng):
        return np.hstack([correlated(rng, 100, 5, 0.85) for _ in range(16)])

    assert false_share_and_finds(lambda X, y: sz.fit_map(build(prior, X, y)), linked) > 0.8


@pytest.mark.heavy
@pytest.mark.parametrize("family", FAMILIES[1:])
def test_the_rate_holds_in_every_family(family):
    def fit_to(X, y):
        return sz.fit_map(sz.models.neg(X, y, family=family))

    assert false_share_and_finds(fit_to, lambda rng: rng.normal(size=(150, 100)), family) > 1.5


@pytest.mark.heavy
def test_a_joint_mode_that_fits_noise_has_no_discoveries():
    rng = np.random.default_rng(0)
    models = [sz.models.neg(rng.normal(size=(60, 500)), 5 * rng.normal(size=60)) for _ in range(10)]
    fits = [sz.fit_map(model, noise="joint") for model in models]
    assert sum(fit.selected.sum() for fit in fits) > 50
    assert sum(bool(sz.select(fit, fdr=0.1)) for fit in fits) <= 3


def test_equation_17_is_there_for_the_asking():
    X, y = problem(p=20)
    fit = sz.fit_map(sz.models.spike_slab(X, y))
    running = (1 - fit.pip.to_series()).sort_values().expanding().mean()
    with pytest.warns(sz.ErrorRateWarning, match="use sample"):
        assert sz.select(fit, fdr=0.3, rule="local") == sorted(running.index[running <= 0.3])
    with pytest.raises(ValueError, match="needs fdr"):
        sz.select(fit, rule="local")
    with pytest.raises(ValueError, match="needs ICM/M"):
        sz.select(sz.fit_map(sz.models.neg(X, y)), fdr=0.1, rule="local")


@pytest.mark.heavy
@pytest.mark.parametrize(("family", "level"), [("binomial", -3.5), ("poisson", -2.0), ("gamma", 0.0)])
def test_rare_variants_are_not_discovered_in_noise(family, level):
    """By t tests alone, a fifth to three quarters of such data sets had a discovery."""
    discoveries = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.binomial(2, 0.005, (1000, 60))
        X[np.arange(60), np.arange(60)] = 1
        y = response(family, np.full(1000, level), 1.0).rvs(random_state=rng)
        discoveries += bool(sz.select(sz.fit_map(sz.models.ridge(X, y, family=family)), fdr=0.1))
    assert discoveries <= stats.binom.ppf(0.99, 20, 0.1)


@pytest.mark.heavy
def test_a_dispersion_that_the_mode_has_lost_is_found_again():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 200))
    y = response("negative_binomial", 1.5 + X[:, 0], 1.0).rvs(random_state=rng)
    fit = sz.fit_map(sz.models.ridge(X, y, family="negative_binomial", scale=1.0))
    assert fit.dispersion < 0.1
    assert 0.5 < fit.uncertainty["spread"].item() < 2


def test_a_refit_recovers_from_effects_that_make_every_outcome_certain():
    X, y = problem("probit", n=40, p=5)
    design = prepare(X, y, family="probit")
    near, far = (linearise((design,), [np.zeros(5), level], np.ones(1))[0] for level in (0.0, -30.0))
    expected = near.refitted(np.arange(2)).log_likelihood
    assert far.refitted(np.arange(2)).log_likelihood == pytest.approx(expected, abs=0.01)


@given(st.lists(st.floats(0, 1) | st.just(0.5), min_size=1, max_size=30))
def test_benjamini_hochberg_is_scipys(p_values):
    np.testing.assert_allclose(
        benjamini_hochberg(np.array(p_values)), stats.false_discovery_control(p_values)
    )
