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
    ours = sz.predict(sz.fit_map(sz.models.ridge(X, y, family="poisson", scale=1e3)), X[:5], interval=0.95)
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
