import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import shrinkzoo as sz
from helpers.data import problem, response
from helpers.zoo import KINDS, build


@pytest.mark.parametrize("noise", [False, True])
def test_without_shrinkage_the_intervals_are_those_of_least_squares(noise):
    X, y = problem(n=40, p=4)
    X, age, new = 5 + 3 * X, np.cos(np.arange(40)), np.arange(15.0).reshape(3, 5)
    fit = sz.fit_map(sz.models.ridge(X, 10 * y, covariates=age, scale=1e3))
    ours = sz.predict(fit, new[:, :4], covariates=new[:, 4], interval=0.9, noise=noise)
    theirs = sm.OLS(10 * y, np.c_[X, age, np.ones(40)]).fit().get_prediction(np.c_[new, np.ones(3)])
    np.testing.assert_allclose(ours[["lower", "upper"]], theirs.conf_int(obs=noise, alpha=0.1), rtol=1e-3)


def test_without_shrinkage_the_intervals_are_those_of_a_poisson_regression():
    X, y = problem("poisson", n=80, p=3)
    model = sz.models.ridge(X, y, family="poisson", scale=1e3, unshrunk_sd=1e3)
    ours = sz.predict(sz.fit_map(model), X[:5], interval=0.95)
    theirs = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit().get_prediction(sm.add_constant(X)[:5])
    np.testing.assert_allclose(ours[["lower", "upper"]], theirs.conf_int(), rtol=1e-3)


@pytest.mark.heavy_after_first
@pytest.mark.filterwarnings("ignore::shrinkzoo.ConvergenceWarning")
@pytest.mark.parametrize(
    ("prior", "family"), [*((prior, "gaussian") for prior in [*KINDS, "ridge"]), ("neg", "gamma")]
)
def test_new_observations_are_covered(prior, family):
    covered = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(400, 130))
        y = response(family, X[:, 0] - X[:, 5]).rvs(random_state=rng)
        fit = sz.fit_map(build(prior, X[:100], y[:100], family=family))
        interval = sz.predict(fit, X[100:], interval=0.9, noise=True, random_seed=seed)
        covered.append(np.mean((interval["lower"] < y[100:]) & (y[100:] < interval["upper"])))
    assert 0.86 < np.mean(covered) < 0.995


def test_each_response_has_its_own_interval():
    X, y = problem(n=200)
    Y = pd.DataFrame({"quiet": y, "loud": y + 10 * np.random.default_rng(1).normal(size=200)})
    Y.iloc[:20, 0] = np.nan
    interval = sz.predict(sz.fit_map(build("group_spike_slab", X, Y)), X[:4], interval=0.95, noise=True)
    np.testing.assert_allclose((interval["upper"] - interval["lower"]) / 3.92, [[0.5, 10]] * 4, rtol=0.15)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("prior", "rho", "size"),
    [
        ("spike_slab", 0, 1),
        ("spike_slab", 0.95, 1),
        ("laplace", 0, 1),
        ("group_spike_slab", 0, 1),
        ("ridge", 0, 4),
    ],
)
def test_the_mean_and_the_selected_effects_are_covered(prior, rho, size):
    of_mean, of_effects = [], []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X = rho**0.5 * rng.normal(size=(250, 30)).repeat(5, axis=1) + (1 - rho) ** 0.5 * rng.normal(
            size=(250, 150)
        )
        beta = np.zeros(150)
        beta[:80:10] = size * np.array([1, 0.6, 0.4, 0.3, 0.25, 0.2, 0.2, 0.15])
        fit = sz.fit_map(build(prior, X[:120], X[:120] @ beta + rng.normal(size=120)))
        band, table = sz.predict(fit, X[120:], interval=0.95), sz.summary(fit)
        assert band["estimate"].between(band["lower"], band["upper"]).all()
        of_mean.append(np.mean((band["lower"] <= X[120:] @ beta) & (X[120:] @ beta <= band["upper"])))
        of_effects += [*((table["lower"] <= beta) & (beta <= table["upper"]))[fit.selected]]
    assert 0.91 < np.mean(of_mean) < 0.99
    assert not fit.sparse or np.mean(of_effects) > 0.85


def test_a_saved_mode_has_the_same_intervals(tmp_path):
    X, y = problem(n=60, p=200)
    fit = sz.fit_map(sz.models.laplace(X, y))
    sz.save(fit, tmp_path / "fit.nc")
    for read in sz.summary, lambda each: sz.predict(each, X[:5], interval=0.95):
        pd.testing.assert_frame_equal(read(sz.load(tmp_path / "fit.nc")), read(fit))
