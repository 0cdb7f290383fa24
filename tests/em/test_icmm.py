"""ICM/M: its conditional medians, its fixed points, and the paper's simulations."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import shrinkzoo as sz
from helpers.data import problem
from shrinkzoo.datasets.simulated import autocorrelated
from shrinkzoo.em.icmm import inclusion, run
from shrinkzoo.em.icmm.medians import conditional_median
from shrinkzoo.models.regression.description import describe
from shrinkzoo.models.regression.pilot.hidden import hidden_effects

PLAIN, ISING = sz.models.spike_slab, sz.models.ising_spike_slab
TABLES = Path(os.environ.get("SHRINKZOO_DATA", "absent")).parent / "tables"


def by_quadrature(z, rate, log_odds):
    mu = np.linspace(-abs(z) - 10, abs(z) + 10, 200_001)
    slab = integrate.cumulative_trapezoid(
        stats.norm.pdf(z - mu) * stats.laplace.pdf(mu, 0, 1 / rate), mu, initial=0
    )
    included = special.expit(log_odds + np.log(slab[-1]) - stats.norm.logpdf(z))
    return np.interp(0.5, included * slab / slab[-1] + (1 - included) * (mu >= 0), mu), included


@given(st.floats(-12, 12), st.floats(0.02, 3), st.floats(-8, 3))
def test_the_conditional_median(z, rate, log_odds):
    np.testing.assert_allclose(
        conditional_median(z, rate, log_odds), by_quadrature(z, rate, log_odds), atol=5e-4
    )


@pytest.mark.parametrize("z", [40.0, -1000.0, 1e8])
def test_far_out_it_is_soft_thresholding(z):
    assert conditional_median(z, 0.5, -7.0) == pytest.approx((z - 0.5 * np.sign(z), 1.0), rel=1e-12)


@pytest.mark.parametrize("estimate_alpha", [False, True])
def test_its_fixed_point_is_the_papers(estimate_alpha):
    X, y = problem(n=60, p=30, effects=(1.0, -0.8, 0.6))
    X = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
    fit = sz.fit_map(PLAIN(X, y), init=0, estimate_alpha=estimate_alpha, tol=1e-9)
    beta, sigma, alpha = fit.beta.values, fit.sigma, fit.hyperparameters["alpha"]
    residual, size, length = (
        y - fit.intercept - X @ beta,
        np.count_nonzero(beta),
        np.sqrt(59) * np.abs(beta).sum(),
    )
    assert fit.hyperparameters["omega"] == pytest.approx(size / 30)
    assert (61 + size) * sigma**2 == pytest.approx(alpha * length * sigma + residual @ residual)
    assert alpha == pytest.approx(size * sigma / length if estimate_alpha else 0.5)
    z = (X.T @ residual + 59 * beta) / (sigma * np.sqrt(59))
    median, chance = np.transpose([by_quadrature(value, alpha, special.logit(size / 30)) for value in z[:6]])
    np.testing.assert_allclose(beta[:6], median * sigma / np.sqrt(59), atol=1e-4)
    np.testing.assert_allclose(sz.summary(fit).pip[:6], chance, atol=1e-4)


def test_by_default_the_slab_fits_the_effects_and_sigma_is_the_noises():
    X, y = problem(n=60, p=30, effects=(5.0, -4.0, 3.0))
    fit = sz.fit_map(PLAIN(X, y), tol=1e-9)
    residual = y - sz.predict(fit, X)
    assert sz.select(fit) == [0, 1, 2]
    assert fit.sigma**2 == pytest.approx(residual @ residual / (61 - 3))
    length = np.sqrt(59) * np.abs(fit.beta.values) @ X.std(axis=0, ddof=1)
    assert fit.hyperparameters["alpha"] == pytest.approx(3 * fit.sigma / length)
    for held in sz.fit_map(PLAIN(X, y), estimate_alpha=False), sz.fit_map(PLAIN(X, y), init=fit.beta):
        assert held.hyperparameters["alpha"] == 0.5
        assert held.sigma > 1.5 * fit.sigma
    # Later rounds under a background start from the earlier ones, and that is not the user's init.
    assert sz.fit_map(PLAIN(X, y, background=True)).hyperparameters["alpha"] < 0.1
    with pytest.raises((TypeError, ValueError), match="estimate_alpha"):
        sz.fit_map(PLAIN(X, y), estimate_alpha="no")


@pytest.mark.parametrize(("rho", "most"), [(0.0, 3.0), (0.9, 1.55)])
def test_it_finds_many_effects_whether_independent_or_in_runs(rho, most):
    errors = []
    for seed in range(7):
        data = sz.datasets.simulate_runs(rho, n=600, random_seed=seed)
        fit = sz.fit_map(PLAIN(data.X[:100], data.y[:100]))
        errors.append(np.mean((sz.predict(fit, data.X[100:]) - data.y[100:]) ** 2))
    assert np.median(errors) < most


def test_message_passing_allows_for_covariates_offsets_and_units():
    rng = np.random.default_rng(0)
    X, age, offset = rng.normal(size=(100, 800)), rng.normal(size=100), rng.normal(0, 20, 100)
    y = X[:, :20] @ rng.choice([-1.0, 1.0], 20) + 30 * age + offset + rng.normal(0, 0.3, 100)
    model = PLAIN(X * rng.uniform(0.1, 10, 800), y, covariates=age, offset=offset, standardize=False)
    start = hidden_effects(describe(model).design)
    assert np.isin(np.arange(20), np.flatnonzero(start)).all()


def test_lone_effects_in_tight_linkage_do_not_become_runs():
    sizes = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = autocorrelated(rng, 200, 150, 0.97)
        y = X[:, [20, 75, 130]] @ [2.0, -2.0, 1.5] + rng.normal(size=200)
        sizes.append(sz.fit_map(PLAIN(X, y)).selected.sum())
    assert 3 <= np.mean(sizes) <= 3.5


def test_the_pseudo_likelihood_is_a_logistic_regression_that_cannot_separate():
    rng = np.random.default_rng(0)
    prior = describe(
        ISING(rng.normal(size=(5, 20_000)), rng.normal(size=5), graph=sz.graphs.chain(20_000))
    ).prior
    included = np.convolve(rng.random(20_000) < 0.05, [1, 1], "same") + (rng.random(20_000) < 0.05) > 0
    expected = sm.Logit(included, sm.add_constant(prior.couplings.graph @ included)).fit(disp=False).params
    np.testing.assert_allclose(inclusion.as_published(prior, included, 0.0, 0.0), expected, atol=0.01)
    for included in np.arange(20_000) < 10, np.zeros(20_000, dtype=bool), np.arange(20_000) % 5000 == 0:
        a, b = inclusion.as_published(prior, included, 0.0, 0.0)
        assert -15 < a < -5
        assert 0 <= b < 15


@pytest.mark.skipif(
    not (TABLES / "icmm_simGaussian.csv.gz").exists(), reason="icmm's example data are not here"
)
@pytest.mark.parametrize("graph", [False, True])
def test_it_reproduces_the_authors_package(graph):
    X = pd.read_csv(TABLES / "icmm_simGaussian.csv.gz")
    y, start = X.pop("y"), pd.read_csv(TABLES / "icmm_initbetaGaussian.csv", index_col=0)["beta"]
    fit = sz.fit_map(ISING(X, y, graph=sz.graphs.chain(X.columns)) if graph else PLAIN(X, y), init=start)
    expected = {"x71": 0.916, "x72": 1.697, "x73": 1.334, "x74": 1.223, "x363": 1.365, "x364": 1.651}
    assert fit.beta.to_series()[fit.selected].to_dict() == pytest.approx(expected, abs=0.003)


@pytest.mark.heavy
def test_section_3_2_with_the_defaults():
    rows = []
    for seed in range(20):
        data = sz.datasets.simulate_runs(0.5, n=600, random_seed=seed)
        fit = sz.fit_map(PLAIN(data.X[:100], data.y[:100]))
        rows.append(
            [
                np.mean((sz.predict(fit, data.X[100:]) - data.y[100:]) ** 2),
                np.sum(fit.selected != (data.beta != 0)),
            ]
        )
    error, wrong = np.median(rows, axis=0)
    assert error <= 1.5
    assert wrong == 0


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::shrinkzoo.ConvergenceWarning")
def test_on_case_one_the_graph_helps_and_the_false_discovery_rate_holds():
    missed, rates = [], []
    for seed in range(15):
        data = sz.datasets.simulate_markov(random_seed=seed)
        fits, true = (
            [sz.fit_map(m) for m in (PLAIN(data.X, data.y), ISING(data.X, data.y, graph=data.graph))],
            data.beta != 0,
        )
        missed.append([np.sum(true & ~fit.selected) for fit in fits])
        rates.append(np.mean(~true[sz.select(fits[1], fdr=0.1)]))
    assert np.sum(missed, axis=0)[1] < np.sum(missed, axis=0)[0]
    assert np.mean(rates) < 0.1 + 2 * stats.sem(rates)


@pytest.mark.parametrize("family", ["binomial", "probit"])
def test_binary_responses(family):
    X, y = problem(family, n=400, p=100, effects=(1.2, -1.0))
    fit = sz.fit_map(PLAIN(X, y, family=family, covariates=np.arange(400) % 2))
    assert fit.converged
    assert sz.select(fit) == [0, 1]
    assert (np.abs(fit.beta[:2] - [1.2, -1.0]) < 4 * fit.se[:2]).all()


def test_an_empty_start_is_not_absorbing():
    assert sz.select(sz.fit_map(PLAIN(*problem(n=100, p=200)), init=0)) == [0, 1]


def test_cycling_is_detected(monkeypatch):
    def seesaw(columns, information, weight, score, coef, *_):
        coef[0] = 1.0 if coef[0] == 0 else 0.0

    monkeypatch.setattr(run, "median_pass", seesaw)
    with pytest.warns(sz.ConvergenceWarning, match="cycling"):
        fit = sz.fit_map(PLAIN(*problem()), init=0)
    assert (fit.converged, fit.cycles) == (False, True)
    assert fit.n_iter < 10


@pytest.mark.heavy
@given(st.integers(0, 10**6), st.integers(-8, 8))
def test_units_and_row_order_change_nothing(seed, power):
    rng, (X, y) = np.random.default_rng(seed), problem(n=50, p=20, seed=seed)
    rows, units, graph = rng.permutation(50), 10.0 ** rng.integers(-8, 9, 20), sz.graphs.chain(20)
    fit, moved = (
        sz.fit_map(ISING(X, y, graph=graph)),
        sz.fit_map(ISING((X * units)[rows], y[rows] * 10.0**power, graph=graph)),
    )
    np.testing.assert_allclose(moved.beta * units / 10.0**power, fit.beta, atol=1e-4)


def test_sigma_allows_for_what_the_covariates_fit():
    rng = np.random.default_rng(0)
    X, covariates = rng.normal(size=(120, 30)), rng.normal(size=(120, 70))
    y = 2 * X[:, 0] + rng.normal(size=120)
    fit = sz.fit_map(sz.models.spike_slab(X, y, covariates=covariates))
    assert sz.select(fit) == [0]
    squares = np.linalg.lstsq(np.c_[np.ones(120), X[:, 0], covariates], y)[1][0]
    assert fit.sigma == pytest.approx(np.sqrt(squares / 48), rel=0.05)
