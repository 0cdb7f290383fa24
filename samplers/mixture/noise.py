"""A move of a Gaussian sigma with every coefficient integrated out.

When p is near n or beyond, many small effects can stand in for the noise. Given them, sigma is pinned
to the residuals, and it explores that trade-off very slowly.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.numerics.compiled import add_scaled, assign, dot, kernel
from shrinkzoo.models.numerics.linalg import factorise, ridge
from shrinkzoo.samplers.common.gaussian import predicted, scaled_columns, variance_of
from shrinkzoo.samplers.common.likelihood import log_normaliser
from shrinkzoo.samplers.common.problem import Problem, log_spread_prior
from shrinkzoo.samplers.common.random import accept, jump
from shrinkzoo.samplers.mixture.block import STIFF
from shrinkzoo.samplers.mixture.scales import (
    choose_centred,
    follow_scales,
    is_inside,
    is_wide,
    log_weight_prior,
)
from shrinkzoo.samplers.mixture.state import Prior, State, capped_log_variances, copy_features


@kernel
def _log_marginal(problem: Problem, state: State) -> float:
    """log p(y | variances, sigma) + log p(log sigma). NaN where the block draw would be split or skipped."""
    size, n = problem.columns.shape
    p = len(state.log_scale)
    sigma = state.spread[0]
    log_variance = capped_log_variances(state)
    for j in range(size):
        if variance_of(log_variance[j]) * problem.norms[j] > 0.5 * STIFF * sigma**2:
            return math.nan
    root_weight = np.empty(n)
    target = np.zeros(n)
    for i in range(n):
        root_weight[i] = 1.0 / sigma
        target[i] = (problem.response.y[i] - problem.response.offset[i]) / sigma
    for j in range(p, size):
        add_scaled(target, -problem.unshrunk_mean[j - p] / sigma, problem.columns[j])
    phi = scaled_columns(problem.columns, log_variance, np.arange(size), root_weight)[1]
    upper, factorised = factorise(phi)
    if not factorised:
        return math.nan
    u = ridge(phi, upper, target, np.zeros(size))
    add_scaled(target, -1.0, predicted(phi, u))
    total = log_spread_prior(problem, sigma) + log_normaliser(problem.response, sigma)
    total -= 0.5 * (dot(u, u) + dot(target, target))
    for i in range(len(upper)):
        total -= math.log(upper[i, i])
    return total


@kernel
def collapsed_sigma(
    rng: Generator, problem: Problem, prior: Prior, state: State, trial: State, log_information: Floats
) -> None:
    """A block draw must follow at once, since the coefficients are stale.

    Under a prior that scales with sigma, the widely shared weights move against it, so that the
    background of small effects keeps its size.
    """
    features = np.empty(len(state.log_scale) if prior.scales_with_sigma else 0, dtype=np.int64)
    n_centred = choose_centred(rng, state, np.arange(len(features)), log_information, features)
    current = _log_marginal(problem, state)
    assign(trial.log_variance, state.log_variance)
    for attempt in range(2):
        step = jump(rng, 0.6 if attempt else 0.2)
        ratio = 0.0
        if not abs(step) < 10.0:
            continue
        trial.spread[0] = state.spread[0] * math.exp(step)
        assign(trial.weight, state.weight)
        for k in range(len(state.weight) if prior.scales_with_sigma else 0):
            if is_wide(prior, k) and is_inside(prior, state.weight[k]):
                trial.weight[k] *= math.exp(-2.0 * step / prior.exponent)
                ratio += log_weight_prior(prior, k, trial.weight[k])
                ratio -= log_weight_prior(prior, k, state.weight[k])
                if not is_inside(prior, trial.weight[k]):
                    ratio = -math.inf
        ratio += follow_scales(problem, prior, state, trial, features, n_centred, log_information)
        proposed = _log_marginal(problem, trial)
        if accept(rng, ratio + proposed - current):
            copy_features(state, trial, features)
            assign(state.weight, trial.weight)
            state.spread[0] = trial.spread[0]
            current = proposed
