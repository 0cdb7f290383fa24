"""Several responses under a prior that gives each a copy."""

import numpy as np
import pymc as pm
import pytest

import shrinkzoo as sz
from shrinkzoo.models.regression.description import describe
from shrinkzoo.samplers.separate import SeparateTransition

rng = np.random.default_rng(0)
X = rng.normal(size=(14, 3))
UNITS = np.array([1.0, 200.0])
Y = (X[:, :2] + rng.normal(size=(14, 1)) + 0.5 * rng.normal(size=(14, 2))) * UNITS
Y[[2, 5], [0, 1]] = np.nan
MODELS = {
    "spike_slab": {"alpha": 0.3},
    "ising_spike_slab": {"graph": sz.graphs.chain(3), "alpha": 0.3},
    "regularized_horseshoe": {},
}


def joint_z(prior, length=2500):
    """A chain that alternates new data with the transition keeps the prior (Geweke 2004)."""
    model = getattr(sz.models, prior)(X, Y, covariates=np.arange(14.0), unshrunk_sd=0.4, **MODELS[prior])
    description = describe(model)
    names = list(description.variables)
    draws = [
        dict(zip(names, each, strict=True))
        for each in zip(*pm.draw([model[n] for n in names], length, random_seed=0), strict=True)
    ]
    transition = SeparateTransition(description, 1)
    generator = np.random.default_rng(0)
    unit = description.responses.unit

    def statistics(values):
        sigma, beta = values["Sigma"] / np.outer(unit, unit), values["beta"] / unit
        effect = values["covariate_effect"][0] / unit
        sizes = [*np.log(np.diag(sigma)), sigma[0, 1] ** 2 / np.prod(np.diag(sigma)), *np.log(np.abs(effect))]
        return np.r_[sizes, np.sign(np.prod(effect) * sigma[0, 1]), np.tanh(np.abs(beta)).mean(axis=0)]

    changes = []
    for values in draws:
        mean = (
            values["intercept"] + X @ values["beta"] + np.outer(np.arange(14.0), values["covariate_effect"])
        )
        response = mean + generator.multivariate_normal([0, 0], values["Sigma"], 14)
        transition.y = np.where(np.isnan(Y), np.nan, response / unit).T
        changes.append(statistics(transition(generator, transition(generator, values))) - statistics(values))
    return np.max(np.abs(np.mean(changes, axis=0)) / np.std(changes, axis=0) * np.sqrt(length))


@pytest.mark.heavy
@pytest.mark.parametrize("prior", MODELS)
def test_the_step_keeps_the_joint_distribution(prior):
    assert joint_z(prior) < 4


@pytest.mark.heavy
def test_forgetting_the_unshrunk_effects_in_sigma_is_caught(monkeypatch):
    right = SeparateTransition.draw_noise
    monkeypatch.setattr(
        SeparateTransition, "draw_noise", lambda self, rng, left, more: right(self, rng, left, 0 * more)
    )
    assert joint_z("spike_slab", 1000) > 4


@pytest.mark.parametrize("method", ["fit_map", "sample"])
def test_shared_noise_shows_an_effect_that_one_response_alone_does_not(method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 20))
    common = rng.normal(size=(150, 1))
    common -= x[:, :1] * (x[:, 0] @ common) / (x[:, 0] @ x[:, 0])
    y = (np.c_[0.15 * x[:, 0], x[:, 1]] + common + 0.1 * rng.normal(size=(150, 2))) * UNITS

    def fit(response):
        model = sz.models.spike_slab(x, response)
        return (
            sz.fit_map(model)
            if method == "fit_map"
            else sz.sample(model, 90, tune=50, chains=1, progressbar=False, random_seed=0)
        )

    assert sz.select(fit(y[:, 0])) == []
    estimate = sz.summary(fit(y))["estimate"].to_numpy() / UNITS
    # The data pin only the difference: a posterior also gives (0, -0.15) a share.
    assert estimate[0, 0] - estimate[0, 1] == pytest.approx(0.15, abs=0.03)
    assert method == "sample" or estimate[0] == pytest.approx([0.15, 0], abs=0.05)
    np.testing.assert_allclose(estimate[1], [0, 1], atol=0.05)


@pytest.mark.heavy_after_first
@pytest.mark.parametrize("method", ["sample", "fit_map"])
@pytest.mark.parametrize("prior", ["horseshoe", "hierarchical_de", "spike_slab"])
def test_every_summary_finds_an_effect_on_any_response(prior, method):
    x = np.random.default_rng(1).normal(size=(80, 8))
    y = (x[:, [0, 5]] + 0.4 * x[:, [6, 7]]) * UNITS
    groups = {"groups": [0, 0, 1, 1, 2, 2]} if prior == "hierarchical_de" else {}
    model = getattr(sz.models, prior)(x[:, :6], y, **groups)
    options = {"draws": 150, "tune": 50, "chains": 2, "progressbar": False} if method == "sample" else {}
    result = getattr(sz, method)(model, random_seed=0, **options)
    assert {0, 5} <= set(sz.select(result))
    assert sz.select(result, fdr=0.001) == [0, 5]
    if groups:
        assert sz.summary_groups(result)["selected"].iloc[[0, 2]].all()
    if method == "sample":
        assert sorted(sz.credible_sets(result)["lead"]) == [0, 5]
    assert sz.plots.effects(result, response=1).has_data()
    assert sz.plots.fdr_curve(result).has_data()


def test_a_default_slab_holds_no_response_in():
    x = np.random.default_rng(2).normal(size=(80, 8))
    y = (x[:, :2] + 0.3 * x[:, 6:]) * [1e-3, 1e3]
    fit = sz.fit_map(sz.models.regularized_horseshoe(x[:, :6], y, standardize=False))
    np.testing.assert_allclose(np.diag(fit.beta), [1e-3, 1e3], rtol=0.15)
