"""Ridge regression through one decomposition, and the general sampler's small blocks."""

import numpy as np
import pytest
from scipy import special, stats

import shrinkzoo as sz
from helpers.data import problem
from helpers.proofs import Z_LIMIT, joint_z_scores, mean_and_error, run_chain, transition_of
from shrinkzoo.samplers.mixture.block import SMALL_BLOCK
from shrinkzoo.samplers.mixture.transition import RidgeTransition


@pytest.mark.parametrize(("n", "p"), [(8, 20), (9, 8), (25, 4)])
def test_the_posterior_is_that_found_on_a_grid(n, p):
    X, y = problem(n=n, p=p, intercept=0)
    model = sz.models.ridge(X, y, standardize=False, intercept=False)
    transition = transition_of(model)
    assert isinstance(transition, RidgeTransition)
    median, spread = transition.model.scale, np.sqrt(np.mean(y**2))
    logs = np.stack(np.meshgrid(np.linspace(-9, 4, 200), np.linspace(-9, 10, 250))).reshape(2, -1)
    sigma, scale = np.exp(logs)
    values, vectors = np.linalg.eigh(X @ X.T)
    inflation = 1 + np.outer(scale**2, np.maximum(values, 0))
    log_density = stats.norm.logpdf(y @ vectors, 0, sigma[:, None] * np.sqrt(inflation)).sum(axis=1)
    log_density += stats.norm.logpdf(logs[0], np.log(spread), 1.5) + stats.halfcauchy.logpdf(scale, 0, median)
    beta = scale[:, None] ** 2 * (y @ vectors / inflation) @ vectors.T @ X
    variance = (sigma * scale) ** 2 * (1 - scale**2 * np.sum((X[:, 0] @ vectors) ** 2 / inflation, axis=1))
    exact = special.softmax(log_density + logs[1]) @ np.c_[logs.T, beta, variance + beta[:, 0] ** 2]

    draws = run_chain(model, 20_000, sweeps=1)
    found = np.c_[np.log(draws["sigma"]), np.log(draws["scale"]), draws["beta"], draws["beta"][:, 0] ** 2]
    mean, error = mean_and_error(found)
    assert np.abs((mean - exact) / error).max() < Z_LIMIT


@pytest.mark.heavy
@pytest.mark.parametrize("given", [{}, {"sigma": 0.7}, {"scale": 0.4}])
@pytest.mark.parametrize(("n", "p"), [(5, 8), (14, 3)])
def test_it_keeps_the_joint_distribution_with_covariates(n, p, given):
    model = sz.models.ridge(*problem(n=n, p=p), covariates=np.sin(np.arange(n)), unshrunk_sd=0.8, **given)
    assert np.abs(joint_z_scores(model, 4_000, sweeps=1)).max() < Z_LIMIT


@pytest.mark.heavy
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_block_that_holds_only_some_of_the_constrained_effects_keeps_the_joint_distribution(family):
    X, y = problem(family, n=12, p=2 * SMALL_BLOCK, rho=0.7)
    model = sz.models.laplace(X, y, family=family, scale=0.25, unshrunk_sd=0.8)

    def without_optional_moves(transition):
        transition.plan = transition.plan._replace(rates=0 * transition.plan.rates)

    assert np.abs(joint_z_scores(model, 3_000, sweeps=2, sabotage=without_optional_moves)).max() < Z_LIMIT
