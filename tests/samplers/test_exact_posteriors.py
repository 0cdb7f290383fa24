"""Posteriors that are known without MCMC."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import shrinkzoo as sz
from helpers.data import FAMILIES, SPREAD_NAMES, log_likelihood, problem
from helpers.proofs import Z_LIMIT, importance_mean_and_error, mean_and_error, run_chain
from shrinkzoo.models.regression.description import describe

CASES = json.loads((Path(__file__).parents[1] / "data" / "exact_posteriors.json").read_text())
REFERENCE_ERROR = 0.01


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['factory']}-{case['kwargs'].get('family')}")
def test_reference_cases(case):
    model = getattr(sz.models, case["factory"])(case["X"], case["y"], **case["kwargs"])
    beta, expected = (
        run_chain(model, 30_000 if "family" in case["kwargs"] else 10_000)["beta"],
        case["expect"],
    )
    mean, error = mean_and_error(beta)
    assert error.max() < REFERENCE_ERROR
    np.testing.assert_array_less(np.abs(mean - np.ravel(expected["beta"])), Z_LIMIT * error + REFERENCE_ERROR)
    if "beta_sd" in expected:
        variance, error = mean_and_error((beta - mean) ** 2)
        sd = np.sqrt(variance)
        np.testing.assert_array_less(
            np.abs(sd - expected["beta_sd"]), Z_LIMIT * error / (2 * sd) + REFERENCE_ERROR
        )
    included = (beta != 0).reshape(*beta.shape[:2], -1).any(axis=2)
    patterns = {"included": included}
    if "group_included" in expected:
        patterns["group_included"] = included @ describe(model).prior.groups.membership.T > 0
    for name in patterns.keys() & expected.keys():
        mean, error = mean_and_error(patterns[name])
        np.testing.assert_array_less(np.abs(mean - expected[name]), Z_LIMIT * error + REFERENCE_ERROR)


def draw_as_in_the_paper(factory, rng, size):
    """Equations 4 and 6 to 8 literally, for two features in one group and one in none."""
    weight = rng.gamma(2.0, 1 / 2.0, size)
    local = rng.gamma(0.5, 1 / np.column_stack([weight, weight, np.full(size, 0.5)]))
    if factory == "hierarchical_cauchy":
        variance = local / rng.chisquare(1, local.shape)
    else:
        variance = rng.exponential(2 / local**2)
    return rng.normal(0, np.sqrt(variance)), weight


def null_intercept(family, y):
    """The centre of the intercept's prior, as the manual gives it."""
    if family in ("binomial", "probit"):
        return (stats.logistic if family == "binomial" else stats.norm).ppf((y.sum() + 0.5) / (len(y) + 1))
    return y.mean() if family == "gaussian" else np.log(y.mean() + (0 if family == "gamma" else 0.1))


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("factory", ["hierarchical_cauchy", "hierarchical_de"])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_against_importance_sampling(factory, family):
    """The oracle shares no code with the package. The intercept, weight and dispersion are learned."""
    X, y = problem(family, n=7, p=3, effects=(0.6,), rho=0.7, seed=3)
    X, y = 0.5 * (X - X.mean(axis=0)), y if family != "gaussian" else (y - y.mean()) / y.std(ddof=1)
    rng, size = np.random.default_rng(0), 1_000_000
    beta, weight = draw_as_in_the_paper(factory, rng, size)
    intercept, spread = rng.normal(null_intercept(family, y), 0.5, size), rng.lognormal(0, 1.5, size)
    with np.errstate(all="ignore"):
        log_weight = log_likelihood(family, y, beta @ X.T + intercept[:, None], spread[:, None]).sum(axis=1)

    def statistics(beta, weight, intercept, spread):
        learned = [np.log(spread)] if family in SPREAD_NAMES else []
        return np.column_stack([np.tanh(beta), np.abs(beta) < 0.3, np.log(weight), intercept, *learned])

    exact, exact_error = importance_mean_and_error(
        statistics(beta, weight, intercept, spread), np.nan_to_num(log_weight, nan=-np.inf)
    )
    model = getattr(sz.models, factory)(
        X, y, family=family, groups=["u", "u", None], group_prior=(2, 2), standardize=False, unshrunk_sd=0.5
    )
    draws = run_chain(model, 8_000)
    mean, error = mean_and_error(
        statistics(
            draws["beta"], draws["group_weight"], draws["intercept"], draws.get(SPREAD_NAMES.get(family))
        )
    )
    assert np.abs((mean - exact) / np.hypot(error, exact_error)).max() < Z_LIMIT


BY_DEFINITION = {
    "neg": lambda rng, size: rng.exponential(1 / rng.gamma(0.7, 1 / 0.5**2, size)),
    "normal_gamma": lambda rng, size: rng.gamma(0.7, 2 * 0.5**2, size),
    "student_t": lambda rng, size: 1 / rng.gamma(0.7 / 2, 2 / (0.7 * 0.5**2), size),
    "laplace": lambda rng, size: rng.exponential(2 * 0.5**2, size),
    "ridge": lambda rng, size: np.full(size, 0.5**2),
    "horseshoe": lambda rng, size: (0.5 * rng.standard_cauchy(size)) ** 2,
}


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("factory", BY_DEFINITION)
def test_priors_that_scale_with_a_learned_sigma(factory):
    """Each variance is drawn as equations 4 to 9 of Griffin and Brown define it."""
    X, y = problem(n=6, p=4, rho=0.5)
    rng, size = np.random.default_rng(0), 500_000
    sigma = rng.lognormal(np.log(np.sqrt(np.mean(y**2))), 1.5, (size, 1))
    beta = rng.normal(0, sigma * np.sqrt(BY_DEFINITION[factory](rng, (size, 4))))
    exact, exact_error = importance_mean_and_error(
        np.hstack([np.tanh(beta), np.abs(beta) < 0.2, np.log(sigma)]),
        log_likelihood("gaussian", y, beta @ X.T, sigma).sum(axis=1),
    )
    shape = {"shape": 0.7} if factory in ("neg", "normal_gamma", "student_t") else {}
    draws = run_chain(
        getattr(sz.models, factory)(X, y, scale=0.5, standardize=False, intercept=False, **shape), 8_000
    )
    beta = draws["beta"]
    mean, error = mean_and_error(np.column_stack([np.tanh(beta), np.abs(beta) < 0.2, np.log(draws["sigma"])]))
    assert np.abs((mean - exact) / np.hypot(error, exact_error)).max() < Z_LIMIT


@pytest.mark.parametrize(("n", "p"), [(20, 4), (6, 15)])
def test_ridge_is_the_conjugate_normal(n, p):
    X, y = problem(n=n, p=p)
    covariance = np.linalg.inv(X.T @ X / 0.25 + np.eye(p) / 4)
    model = sz.models.hierarchical_cauchy(
        X, y, nu=np.inf, s=2.0, sigma=0.5, standardize=False, intercept=False
    )
    beta = run_chain(model, 5_000, sweeps=1)["beta"]
    white = (beta - covariance @ X.T @ y / 0.25) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    mean, error = mean_and_error(np.hstack([white, white**2 - 1, white[:, 1:] * white[:, :1]]))
    assert np.abs(mean / error).max() < Z_LIMIT


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_large_responses_are_found_from_a_distant_start(family):
    X, y = problem(family, n=80, p=8, intercept=9.0)
    draws = run_chain(sz.models.hierarchical_de(X, y, family=family), 500, burn=300)["beta"][:, :2]
    assert (np.abs(draws.mean(axis=0) - [1.0, -0.7]) < Z_LIMIT * draws.std(axis=0)).all()
    assert (mean_and_error(draws)[1] < 0.15 * draws.std(axis=0)).all()


def test_almost_noiseless_data_with_more_features_than_rows():
    """The signal's variances are 1e12 times the noise's, which a plain n-space solve cannot hold."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 60))
    y = X[:, :2] @ [1.0, -2.0] + 1e-6 * rng.normal(size=30)
    draws = run_chain(sz.models.hierarchical_cauchy(X, y, b=1e12), 300, burn=700)
    np.testing.assert_allclose(draws["beta"].mean(axis=0), np.r_[1.0, -2.0, np.zeros(58)], atol=1e-4)


def test_identical_columns_share_their_effect():
    X, y = problem("binomial", n=150, p=10, effects=(2.5,))
    X[:, 7] = -X[:, 0]
    beta = run_chain(sz.models.hierarchical_de(X, y, family="binomial", groups=np.zeros(10)), 4_000)["beta"]
    share, error = mean_and_error(np.abs(beta[:, 0]) > np.abs(beta[:, 7]))
    assert error < 0.02
    assert abs(share - 0.5) < Z_LIMIT * error


def test_a_vague_group_prior_keeps_the_mass_that_is_too_small_for_a_float():
    """Most of Gamma(0.001) is below 1e-200. Cutting that off would make an effect far too likely."""
    rng, size = np.random.default_rng(0), 1_000_000
    x = rng.normal(size=16)
    x /= np.linalg.norm(x) / 4
    log_weight = np.log(rng.gamma(1.001, size=size)) - rng.exponential(size=size) / 0.001
    beta = rng.laplace(size=size) * np.exp(log_weight) / rng.gamma(0.5, size=size)
    exact, exact_error = importance_mean_and_error(
        np.column_stack([np.abs(beta) > 0.1, log_weight < np.log(1e-50)]), -8 * (beta - 0.85) ** 2
    )
    options = {"group_prior": (0.001, 1), "sigma": 1.0, "standardize": False, "intercept": False}
    draws = run_chain(
        sz.models.hierarchical_de(x[:, None], 0.85 * x, groups=[0], **options), 4_000, sweeps=50
    )
    mean, error = mean_and_error(np.hstack([np.abs(draws["beta"]) > 0.1, draws["group_weight"] < 1e-50]))
    assert error.max() < 0.02
    assert np.abs((mean - exact) / np.hypot(error, exact_error)).max() < Z_LIMIT


@pytest.mark.parametrize(("link", "direction"), [("inverse", 1), ("identity", -1)])
def test_a_vague_weight_that_the_data_say_nothing_about_keeps_its_prior(link, direction):
    """Every weight that gives effects of nothing fits a response at right angles to X equally well."""
    X, y = problem(n=20, p=2, effects=())
    y -= X @ np.linalg.lstsq(X, y)[0]
    model = sz.models.neg_group(X, y, groups={}, link=link, alpha=0.001, gamma=1.0, g=1.0, intercept=False)
    weight = run_chain(model, 3_000)["baseline_weight"] ** direction
    mean, error = mean_and_error(weight[weight < 1e-10] < 1e-150)
    assert abs(mean - 1e-140**0.001) < Z_LIMIT * error
