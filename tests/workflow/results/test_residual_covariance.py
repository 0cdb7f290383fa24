"""Sigma is the noise, even where the effects all point one way."""

import numpy as np
import pytest

import shrinkzoo as sz
from shrinkzoo.models.regression.description import describe

FACTORIES = [sz.models.group_spike_slab, sz.models.sparse_group_spike_slab]
N = 80


def aligned(seed):
    """Twenty clear effects along (1, 1, 1), and the least squares estimate of the noise in that direction."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N + 300, 40))
    y = X[:, :20] @ (rng.choice([-1, 1], (20, 1)) * rng.uniform(1, 3, (20, 1))) + rng.normal(
        size=(N + 300, 3)
    )
    squares = np.linalg.lstsq(np.c_[np.ones(N), X[:N, :20]], y[:N].sum(axis=1))[1][0]
    return X, y, squares / (N - 21)


@pytest.mark.parametrize("factory", FACTORIES)
def test_by_default_sigma_agrees_with_least_squares_and_the_papers_does_not(factory):
    ratios = {None: [], "Sigma": []}
    for seed in range(3):
        X, y, noise = aligned(seed)
        for shape, found in ratios.items():
            model = factory(X[:N], y[:N], groups=np.arange(40) // 5, slab_covariance=shape)
            posterior = sz.sample(model, 200, tune=100, chains=1, sweeps=2, random_seed=0, quiet=True)
            draws = posterior.posterior["Sigma"].mean(("chain", "draw"))
            found.append([float(Sigma.sum()) / noise for Sigma in (draws, sz.fit_map(model).Sigma)])
    np.testing.assert_allclose(np.mean(ratios[None], axis=0), 1, atol=0.1)
    assert (np.mean(ratios["Sigma"], axis=0) > 1.3).all()


@pytest.mark.parametrize(("q", "correlation", "effects"), [(6, 0.0, 0), (8, 0.8, 0), (8, 0.3, 3)])
def test_features_do_not_explain_the_noise_of_many_responses(q, correlation, effects):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 100))
    y = np.sqrt(correlation) * rng.normal(size=(60, 1)) + np.sqrt(1 - correlation) * rng.normal(size=(60, q))
    model = FACTORIES[1](X, y + 1.5 * X[:, :effects].sum(axis=1, keepdims=True), groups=np.arange(100) // 5)
    posterior = sz.sample(model, 200, tune=100, chains=2, sweeps=2, random_seed=0, quiet=True)
    for result in posterior, sz.fit_map(model):
        assert effects <= len(sz.select(result)) <= effects + 2
    assert np.trace(posterior.posterior["Sigma"].mean(("chain", "draw"))) > 0.9 * np.trace(np.cov(y.T))


def test_groups_of_effects_too_weak_to_stand_out_alone_count_as_signal():
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(100, 500)), rng.normal(size=(100, 3))
    for y, is_signal in (noise, False), (noise + X[:, :30].sum(axis=1, keepdims=True), True):
        prior = describe(FACTORIES[0](X, y, groups=np.arange(500) // 10)).prior
        assert (prior.slab_shape is not None) == is_signal
        np.testing.assert_allclose(np.diag(prior.noise_estimate) * y.var(axis=0), 1, atol=0.5)


def test_a_covariates_effect_is_not_noise():
    X, y, _ = aligned(0)
    age = np.random.default_rng(1).normal(size=N)
    found = []
    for effect in 0, 30:
        model = FACTORIES[0](X[:N], y[:N] + effect * age[:, None], groups=np.arange(40) // 5, covariates=age)
        posterior = sz.sample(model, 300, tune=100, chains=1, sweeps=2, random_seed=0, quiet=True)
        found.append(float(posterior.posterior["Sigma"].mean()))
    assert found[1] == pytest.approx(found[0], rel=0.1)


def test_a_width_that_is_given_keeps_the_papers_model_unless_another_is_named():
    X, y, _ = aligned(0)

    def shape(**options):
        return sz.fit_map(FACTORIES[0](X[:N, :22], y[:N], **options)).about["slab_covariance"]

    assert shape() == shape(lam="adaptive") == shape(lam=2, slab_covariance="total") == "total"
    assert shape(lam=2) == shape(slab_covariance="Sigma") == "Sigma"
    with pytest.raises(ValueError, match="slab_covariance must be"):
        shape(slab_covariance="sigma")
