"""Moves on sigma or the dispersion."""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.block import block_of, unexplained
from shrinkzoo.models.numerics.compiled import add_scaled, assign, inline_kernel, kernel, lean_kernel
from shrinkzoo.samplers.kernels.likelihood import log_likelihood, log_normaliser
from shrinkzoo.samplers.kernels.problem import Problem, log_spread_prior
from shrinkzoo.samplers.kernels.random import accept, jump
from shrinkzoo.samplers.kernels.tally import spend_block
from shrinkzoo.samplers.mixture.block import STIFF
from shrinkzoo.samplers.mixture.followers import (
    Followers,
    apply_growth,
    choose_centred,
    split_up,
    weigh_growth,
)
from shrinkzoo.samplers.mixture.scales import is_inside, is_wide, log_weight_prior, power_of
from shrinkzoo.samplers.mixture.state import (
    Latent,
    Prior,
    has_local_variances,
    spend_likelihood,
    total_weight,
    variance_now,
)

STEPS = 3


@lean_kernel
def _log_density(problem: Problem, eta: Floats, spread: float) -> float:
    data = problem.response
    return (
        log_spread_prior(problem, spread) + log_likelihood(data, eta, spread) + log_normaliser(data, spread)
    )


@inline_kernel
def _against_sigma(prior: Prior, k: int, weight: float, step: float) -> tuple[float, float]:
    """The weight that makes up for a step in log sigma, and the log ratio of its prior."""
    new = weight * math.exp(-2.0 * step / prior.exponent)
    if not (is_inside(prior, weight) and is_inside(prior, new)):
        return weight, -math.inf
    return new, log_weight_prior(prior, k, new) - log_weight_prior(prior, k, weight)


@lean_kernel
def update_spread(
    rng: Generator, problem: Problem, prior: Prior, state: Latent, room: Followers, everything: Ints
) -> None:
    """Random-walk steps in log sigma or log dispersion.

    A prior that scales with sigma follows it, unless it has one global weight, which can make up for it.
    """
    has_global = len(state.weight) == 1 and len(prior.members.column) == len(everything)
    for floor in prior.floor:
        has_global &= floor == 0.0
    makes_up = prior.scales_with_sigma and has_global and rng.random() < 0.8
    features = everything[: len(everything) if prior.scales_with_sigma and not makes_up else 0]
    # The information must not depend on the spread.
    centred = choose_centred(rng, problem, state, features, math.exp(-2.0 * problem.log_spread_mean), room)
    split = split_up(problem, state, room, len(features), centred, True)
    current = _log_density(problem, state.eta, state.spread[0])
    for _ in range(STEPS):
        step = jump(rng, 1.5 / math.sqrt(len(state.eta) + problem.response.empty_rows + centred))
        spread = state.spread[0] * math.exp(step)
        if math.isinf(log_spread_prior(problem, spread)):
            continue
        growth = math.exp(2.0 * step)
        for k in range(split.size):
            room.growth[k] = growth
        weight, ratio = _against_sigma(prior, 0, state.weight[0], step) if makes_up else (0.0, 0.0)
        ratio += weigh_growth(problem, prior, state, room, split)
        proposed = _log_density(problem, room.eta, spread)
        spend_likelihood(problem.response, state, 2.0)
        if accept(rng, ratio + proposed - current):
            apply_growth(prior, state, room, split)
            state.spread[0] = spread
            if makes_up:
                state.weight[0] = weight
            current = proposed


@kernel
def _log_marginal(problem: Problem, state: Latent, log_variance: Floats, sigma: float) -> float:
    """log p(y | variances, sigma) + log p(log sigma). NaN where the block draw would be split or skipped."""
    size, n = problem.columns.shape
    p = size - len(problem.unshrunk_mean)
    variance = np.empty(size)
    for j in range(size):
        variance[j] = variance_now(state, j, log_variance[j])
        if variance[j] * problem.norms[j] > 0.5 * STIFF * sigma**2:
            return math.nan
    root = np.empty(n)
    target = np.empty((1, n))
    for i in range(n):
        root[i] = math.sqrt(problem.response.trials[i]) / sigma
        target[0, i] = problem.response.y[i] - problem.response.offset[i]
    for j in range(p, size):
        add_scaled(target[0], -problem.unshrunk_mean[j - p], problem.columns[j])
    block = block_of(problem.columns, np.arange(size), variance, root, np.ones(1), size)
    spend_block(state.meter, size, n)
    total = log_spread_prior(problem, sigma) + log_normaliser(problem.response, sigma)
    return total - 0.5 * unexplained(block, target) - block.half_log_det


@kernel
def collapsed_sigma(
    rng: Generator, problem: Problem, prior: Prior, state: Latent, room: Followers, everything: Ints
) -> None:
    """Move a Gaussian sigma with every coefficient integrated out. A block draw must follow at once.

    When p is near n or beyond, many small effects can stand in for the noise. Given them, sigma is pinned to
    the residuals, and explores that trade-off slowly. Under a prior that scales with sigma, the wide weights
    move against it, so that the background of small effects keeps its size.
    """
    features = everything[: len(everything) if prior.scales_with_sigma else 0]
    # With no free factor to absorb a change, a centred feature would tie this move to its coefficient.
    row_weight = math.exp(-2.0 * problem.log_spread_mean) if has_local_variances(prior) else 0.0
    centred = choose_centred(rng, problem, state, features, row_weight, room)
    split = split_up(problem, state, room, len(features), centred, False)
    current = _log_marginal(problem, state, state.log_variance, state.spread[0])
    for attempt in range(2):
        step = jump(rng, 0.6 if attempt else 0.2)
        if not abs(step) < 10.0:
            continue
        ratio = 0.0
        weight = state.weight.copy()
        for k in range(len(weight) if prior.scales_with_sigma else 0):
            if is_wide(prior, k) and is_inside(prior, weight[k]):
                weight[k], gain = _against_sigma(prior, k, weight[k], step)
                ratio += gain
        log_variance = state.log_variance.copy()
        for k in range(split.size):
            j = room.features[k]
            change = total_weight(prior, weight, j, -1) / total_weight(prior, state.weight, j, -1)
            room.growth[k] = math.exp(2.0 * step) * power_of(change, prior.exponent)
            log_variance[j] += math.log(room.growth[k]) if k >= centred else 0.0
        ratio += weigh_growth(problem, prior, state, room, split)
        sigma = state.spread[0] * math.exp(step)
        proposed = _log_marginal(problem, state, log_variance, sigma)
        if accept(rng, ratio + proposed - current):
            apply_growth(prior, state, room, split)
            assign(state.weight, weight)
            state.spread[0] = sigma
            current = proposed
