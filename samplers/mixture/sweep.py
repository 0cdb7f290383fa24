"""One transition of the scale-mixture sampler: the moves, in order."""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.numerics.compiled import assign, kernel
from shrinkzoo.samplers.common.graphs import Neighbours
from shrinkzoo.samplers.common.likelihood import (
    BINOMIAL,
    GAUSSIAN,
    PROBIT,
    augment,
    can_augment,
    derivatives,
    typical_weights,
)
from shrinkzoo.samplers.common.pairs import Pairs
from shrinkzoo.samplers.common.problem import Problem
from shrinkzoo.samplers.mixture.block import draw_block
from shrinkzoo.samplers.mixture.noise import collapsed_sigma
from shrinkzoo.samplers.mixture.scales import stretch, update_ceiling, update_spread, update_weights
from shrinkzoo.samplers.mixture.sites import (
    exact_sites,
    gaussian_pairs,
    gaussian_sites,
    random_walk_sites,
)
from shrinkzoo.samplers.mixture.state import (
    Prior,
    draw_variances,
    new_state,
    refresh_eta,
    set_scales,
)
from shrinkzoo.samplers.mixture.swaps import swap_effects


@kernel
def advance(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    graph: Neighbours,
    pairs: Pairs,
    coef: Floats,
    weight: Floats,
    spread: Floats,
    log_ceiling: float,
    sweeps: int,
) -> float:
    """Update ``coef``, ``weight`` and ``spread`` in place, leaving the posterior invariant.
    Returns the next ``log_ceiling``.

    The local variances start as an exact draw given those, and are dropped at the end.
    """
    data = problem.response
    size, n = problem.columns.shape
    p = len(prior.floor)
    state = new_state(size, p, len(weight), n, log_ceiling)
    trial = new_state(size, p, len(weight), n, log_ceiling)
    assign(state.coef, coef)
    assign(state.weight, weight)
    assign(state.spread, spread)
    assign(state.log_variance[p:], problem.unshrunk_log_variance)
    set_scales(prior, state, np.arange(p))
    draw_variances(rng, prior, state, 0.0)

    adaptive = not (math.isinf(prior.peak) and math.isinf(prior.tail))
    score = np.empty(n)
    row_weight = np.empty(n)
    log_norms = np.empty(p)
    log_information = np.empty(p)
    # The collapsed move needs an information that does not depend on sigma. With no free factor to absorb
    # a change, a centred feature would tie that move to its coefficient, so then none is centred.
    fixed_information = np.empty(p)
    mean_norm = 0.0
    for j in range(p):
        log_norms[j] = math.log(problem.norms[j])
        fixed_information[j] = log_norms[j] - 2.0 * problem.log_spread_mean if adaptive else -math.inf
        mean_norm += problem.norms[j] / p

    for _ in range(sweeps):
        refresh_eta(problem, state)
        typical = typical_weights(data, state.spread[0], row_weight)
        gaussian = can_augment(data, state.spread[0])
        if gaussian:
            augment(rng, data, state.eta, state.spread[0], score, row_weight)
            if adaptive:
                gaussian_sites(rng, problem, prior, state, score, row_weight)
                gaussian_pairs(rng, problem, prior, state, score, row_weight, pairs)
            if data.family == GAUSSIAN and problem.learns_spread and 2 * size > n + data.empty_rows:
                collapsed_sigma(rng, problem, prior, state, trial, fixed_information)
                derivatives(data, state.eta, state.spread[0], score, row_weight)
                typical = typical_weights(data, state.spread[0], row_weight)
        else:
            random_walk_sites(rng, problem, state, typical)
            if adaptive:
                exact_sites(rng, problem, prior, state)
        draw_block(rng, problem, state, score, row_weight, gaussian)

        # The latent variables are dropped here: what follows uses the true likelihood.
        for j in range(p):
            log_information[j] = log_norms[j] + math.log(typical)
        if adaptive:
            draw_variances(rng, prior, state, 1.0 / math.sqrt(typical * mean_norm))
            if len(graph.column) > 0:
                swap_effects(rng, problem, prior, state, graph, typical * mean_norm, min(2 * p, 20 + p // 10))
            if data.family == BINOMIAL or data.family == PROBIT:
                stretch(rng, problem, prior, state, trial, log_information)
        update_weights(rng, problem, prior, state, trial, log_information)
        if not math.isinf(prior.ceiling_shape):
            update_ceiling(rng, prior, state, trial)
        if problem.learns_spread:
            for j in range(p):
                log_information[j] = log_norms[j] - 2.0 * problem.log_spread_mean
            update_spread(rng, problem, prior, state, trial, log_information)

    assign(coef, state.coef)
    assign(weight, state.weight)
    assign(spread, state.spread)
    return state.log_ceiling[0]
