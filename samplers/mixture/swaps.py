"""Exchange the effects of two correlated features, judged by the true likelihood."""

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.compiled import add_scaled, assign, kernel
from shrinkzoo.samplers.common.graphs import Neighbours, pick, propose_partner
from shrinkzoo.samplers.common.likelihood import log_likelihood
from shrinkzoo.samplers.common.problem import Problem
from shrinkzoo.samplers.common.random import accept
from shrinkzoo.samplers.mixture.state import Prior, State, absorb


@kernel
def swap_effects(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    state: State,
    graph: Neighbours,
    information: float,
    attempts: int,
) -> None:
    """Pick a sizeable effect and offer it, with its variance, to a neighbour.

    The chance of picking an effect depends only on its size and travels with it, so it cancels.
    """
    data = problem.response
    spread = state.spread[0]
    p = len(state.log_scale)
    coef, log_variance, log_scale, log_free = state[:4]
    cumulative = np.empty(p)
    home = np.arange(p)
    effect_at = np.arange(p)
    total = 0.0
    for j in range(p):
        size = min(coef[j] ** 2 * information, 1e100) ** 2
        total += size / (16.0 + size) + 1e-100
        cumulative[j] = total
    eta = np.empty(len(state.eta))
    current = log_likelihood(data, state.eta, spread)

    for _ in range(attempts):
        j = home[pick(rng, cumulative)]
        k, sign, ratio = propose_partner(rng, graph, j)
        free_j, gain_j = absorb(prior.peak, prior.tail, prior.power, log_free[k], log_scale[k] - log_scale[j])
        free_k, gain_k = absorb(prior.peak, prior.tail, prior.power, log_free[j], log_scale[j] - log_scale[k])
        assign(eta, state.eta)
        add_scaled(eta, sign * coef[k] - coef[j], problem.columns[j])
        add_scaled(eta, sign * coef[j] - coef[k], problem.columns[k])
        proposed = log_likelihood(data, eta, spread)
        if accept(rng, ratio + gain_j + gain_k + proposed - current):
            coef[j], coef[k] = sign * coef[k], sign * coef[j]
            log_variance[j], log_variance[k] = log_variance[k], log_variance[j]
            log_free[j] = free_j
            log_free[k] = free_k
            effect_at[j], effect_at[k] = effect_at[k], effect_at[j]
            home[effect_at[j]] = j
            home[effect_at[k]] = k
            assign(state.eta, eta)
            current = proposed
