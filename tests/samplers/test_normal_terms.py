"""Varying effects, and a background that cannot be whitened."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm

import shrinkzoo as sz
from shrinkzoo.models.regression.description import describe
from shrinkzoo.samplers.normal_terms import NormalTermsTransition

rng = np.random.default_rng(0)
SITE = np.repeat(np.arange(12), 10)
X = pd.DataFrame(rng.normal(size=(120, 8))).add_prefix("x")
SHIFT = rng.normal(0, 1.5, 12)
y = 100 * (3 + X["x0"] + SHIFT[SITE] + rng.normal(size=120))
VARYING = pd.DataFrame({"site": SITE})
RUN = {"progressbar": False, "random_seed": 0, "cores": 1, "chains": 2, "compute_convergence_checks": False}


def agree(first, second, allowance=4.5):
    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    error = np.hypot(*(float(np.asarray(az.mcse(each))) for each in (first, second)))
    return abs(first.mean() - second.mean()) < allowance * error


@pytest.fixture(scope="module")
def posterior():
    return sz.sample(sz.models.spike_slab(X, y, varying=VARYING), 500, tune=200, **RUN)


@pytest.fixture(scope="module")
def mixed():
    return sm.MixedLM(y, sm.add_constant(X[["x0"]]), SITE).fit()


def test_the_posterior_is_near_the_mixed_models_fit(posterior, mixed):
    draws = posterior.posterior
    assert sz.select(posterior) == ["x0"]
    assert float(draws["1|site_sd"].median()) == pytest.approx(mixed.cov_re.iloc[0, 0] ** 0.5, rel=0.15)
    assert float(draws["sigma"].median()) == pytest.approx(mixed.scale**0.5, rel=0.05)
    assert float(draws["intercept"].std()) == pytest.approx(mixed.bse["const"], rel=0.25)
    assert az.ess(draws["intercept"].to_numpy()) > 300


@pytest.mark.parametrize("method", ["sample", "fit_map"])
def test_a_fitted_level_keeps_its_effect_and_a_new_one_gets_their_spread(method, posterior, mixed):
    result = posterior if method == "sample" else sz.fit_map(sz.models.spike_slab(X, y, varying=VARYING))
    rows = pd.DataFrame(0.0, range(2), X.columns).assign(site=[3.0, 99])
    found = sz.predict(result, rows, interval=0.95)
    expected = mixed.params["const"] + np.array([mixed.random_effects[3].iloc[0], 0])
    np.testing.assert_allclose(found["estimate"], expected, atol=12)
    widths = (found["upper"] - found["lower"]) / 4
    assert widths[1] == pytest.approx(np.hypot(mixed.cov_re.iloc[0, 0] ** 0.5, mixed.bse["const"]), rel=0.25)
    assert widths[0] < widths[1] / 2


def test_the_stored_log_likelihood_is_pymcs(posterior):
    model = sz.models.spike_slab(X, y, varying=VARYING)
    few = posterior.isel(draw=slice(3))
    options = {
        "extend_inferencedata": False,
        "progressbar": False,
        "compile_kwargs": {"mode": "FAST_COMPILE"},
    }
    np.testing.assert_allclose(
        few.log_likelihood["y"], pm.compute_log_likelihood(few, model=model, **options)["y"]
    )


@pytest.mark.parametrize(
    ("varying", "message"),
    [
        (np.zeros(120), "only the level"),
        (SITE[:5], "varying has 5 rows"),
        (np.where(SITE == 0, np.nan, SITE), "is missing in the rows"),
        ({"x|site": X["x1"]}, "lacks the column 'site'"),
        ({"site": SITE, "x|site": np.ones(120)}, "never varies"),
    ],
)
def test_bad_factors_are_named(varying, message):
    with pytest.raises(ValueError, match=message):
        sz.models.ridge(X, y, varying=varying)


def small_model(kind):
    """Smooth and small, so that NUTS gives the answer."""
    x, site = X.iloc[::3, :2], SITE[::3] // 2
    eta = 0.5 * x["x0"] + 0.4 * SHIFT[site]
    noise = np.random.default_rng(1)
    shared = {"scale": 0.5, "covariates": pd.DataFrame({"of_site": site % 2}, x.index)}
    slopes = pd.DataFrame({"site": site, "1|site": 1, "x1|site": 5 + x["x1"]})
    if kind == "gaussian":
        return sz.models.ridge(x, 50 * (eta + noise.normal(size=40)), varying=slopes, **shared)
    if kind == "ordinal":
        levels = np.digitize(eta + noise.logistic(size=40), [-0.5, 0.8])
        return sz.models.ridge(x, levels, family="ordinal", varying=site, **shared)
    related = np.equal.outer(site, site) + 0.2 * np.eye(40)
    return sz.models.ridge(x, noise.poisson(np.exp(1 + eta)), family="poisson", background=related, **shared)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["gaussian", "ordinal", "poisson"])
def test_the_posterior_is_that_of_nuts(kind):
    model = small_model(kind)
    with model:
        reference = pm.sample(1500, step=pm.NUTS(target_accept=0.95), **RUN).posterior
    found = sz.sample(model, 1500, **RUN).posterior
    assert set(found.data_vars) == set(reference.data_vars)
    for name in found.data_vars:
        first, second = (each[name].to_numpy().reshape(2, 1500, -1)[..., 0] for each in (found, reference))
        if "ratio" in name:
            first, second = np.log(first), np.log(second)
        assert agree(first, second), name
        assert agree(np.abs(first - second.mean()), np.abs(second - second.mean())), name


def moved_prior_draws(model, move):
    """Prior draws, before and after the move is made on data that are drawn with them."""
    description = describe(model)
    names = list(description.variables)
    draws = pm.draw([model[name] for name in (*names, "y")], 1500, random_seed=0)
    transition = NormalTermsTransition(description, 1)
    generator = np.random.default_rng(0)
    pairs = []
    for *values, response in zip(*draws, strict=True):
        transition.inner.y = np.atleast_2d(response.T) / description.responses.unit[:, None]
        chain = transition.chain(generator, dict(zip(names, values, strict=True)))
        before = transition.values(chain.state)
        for _ in range(6):
            getattr(transition, move)(chain, 0)
        pairs.append(
            [statistics_of(each, transition, response) for each in (before, transition.values(chain.state))]
        )
    return np.array(pairs)


def statistics_of(values, transition, response):
    ratio, effects = values["1|unit_ratio"], values["1|unit"] / transition.responses.unit
    level = (
        values["intercept"] - transition.responses.level * transition.responses.unit
    ) / transition.responses.unit
    fit = values["intercept"] + values["1|unit"][np.arange(24) % 4] + X.to_numpy()[:24, :2] @ values["beta"]
    sizes = [
        ratio,
        np.sum(effects**2),
        np.sum(effects**2) / ratio,
        np.sum(level**2),
        np.sum((response - fit) ** 2),
    ]
    return np.r_[np.log(sizes), np.tanh(np.sum(level * effects))]


def largest_z(pairs):
    change = pairs[:, 1] - pairs[:, 0]
    assert change.std(axis=0).max() > 0.1
    return np.max(np.abs(change.mean(axis=0)) / (1e-9 + change.std(axis=0) / np.sqrt(len(change))))


@pytest.fixture(scope="module", params=["one", "several"])
def tiny(request):
    x, shared = X.iloc[:24, :2], {"varying": np.arange(24) % 4, "unshrunk_sd": 0.7}
    if request.param == "one":
        return sz.models.ridge(x, y[:24], scale=0.3, **shared)
    return sz.models.group_spike_slab(x, np.c_[y[:24], y[24:48]], lam=3.0, **shared)


@pytest.mark.heavy
@pytest.mark.parametrize("move", ["trade", "draw_ratio", "rescale"])
def test_a_move_alone_keeps_the_joint_distribution(tiny, move):
    assert largest_z(moved_prior_draws(tiny, move)) < 4


@pytest.mark.heavy
@pytest.mark.parametrize("move", ["trade", "draw_ratio", "rescale"])
def test_a_move_under_the_wrong_variance_is_caught(tiny, move, monkeypatch):
    right = NormalTermsTransition._coefficients
    monkeypatch.setattr(NormalTermsTransition, "_coefficients", lambda *a: (right(*a)[0], 1.6 * right(*a)[1]))
    assert largest_z(moved_prior_draws(tiny, move)) > 4
