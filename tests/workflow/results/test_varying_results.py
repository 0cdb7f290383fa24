"""What varying effects add to predictions, intervals and scores."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import shrinkzoo as sz
from shrinkzoo.models.numerics.quadrature import log_normal_mean

rng = np.random.default_rng(0)
N = 240
DATA = pd.DataFrame(rng.normal(size=(N, 3)), columns=["a", "x1", "c"]).assign(
    site=np.arange(N) % 8, day=np.arange(N) // 24
)
BY_SITE = np.linspace(-4, 4, 8)[DATA["site"]]
DATA["y"] = DATA["a"] + BY_SITE + rng.normal(0, 2, 10)[DATA["day"]] + 0.5 * rng.normal(size=N)
ROWS = pd.DataFrame({"a": 1.0, "x1": 0.5, "c": 0.0, "site": [3, 99], "day": 2})
RUN = {"draws": 300, "tune": 100, "chains": 1, "random_seed": 0, "progressbar": False}


def widths(result):
    table = sz.predict(result, ROWS, interval=0.9)
    return (table["upper"] - table["lower"]).to_numpy()


@pytest.mark.heavy
@pytest.mark.parametrize(
    "terms", ["(1 | site)", "(1 | site) + (1 | day)", "(0 + x1 | site) + (1 | site) + (1 | day)"]
)
def test_a_modes_interval_is_about_the_posteriors_at_a_fitted_level_and_a_new_one(terms):
    model = sz.Formula(f"y ~ a + c + {terms}", DATA).model("spike_slab")
    np.testing.assert_allclose(widths(sz.fit_map(model)), widths(sz.sample(model, **RUN)), rtol=0.3)


@pytest.mark.heavy
def test_a_new_levels_chances_are_averaged_over_its_effect():
    grade = np.digitize(DATA["a"] + BY_SITE + rng.logistic(size=N), [-1.5, 1.5])
    model = sz.models.laplace(DATA[["a", "c"]], grade, family="ordinal", varying=DATA["site"])
    posterior = sz.sample(model, **RUN)
    expected = sz.predict(posterior, pd.concat([ROWS[1:]] * 30), draws=True).mean(("chain", "draw"))[0]
    for result in posterior, sz.fit_map(model):
        np.testing.assert_allclose(sz.predict(result, ROWS).iloc[1], expected, atol=0.07)


@given(st.floats(-3, 3), st.floats(-2, 1))
def test_a_normal_mean_finds_a_peak_of_any_width(centre, log_width):
    centres, width = centre + np.array([[0.0, 0.37, -0.11]]), 10**log_width
    found = log_normal_mean(lambda z: stats.norm.logpdf(centres, z, width))
    np.testing.assert_allclose(found, stats.norm.logpdf(centres, 0, np.hypot(1, width)), atol=1e-3)


@pytest.mark.heavy
def test_a_scan_and_an_estimator_take_them():
    X, sites = DATA[["a", "c"]], DATA["site"][::-1]
    traits = DATA[["y"]].assign(gaps=DATA["y"].where(DATA["day"] > 0))
    scan = sz.fit_many("laplace", X, traits, varying=sites)
    alone = sz.fit_map(sz.models.laplace(X[24:], DATA["y"][24:], varying=DATA["site"][24:]))
    np.testing.assert_allclose(scan["gaps"].beta, alone.beta, atol=1e-8)
    estimator = sz.estimators.ShrinkzooRegressor("laplace", prior_params={"varying": sites})
    found = estimator.fit(X[24:], DATA["y"][24:]).predict(X[:24])
    np.testing.assert_allclose(found, sz.predict(alone, DATA[:24]), atol=1e-6)
