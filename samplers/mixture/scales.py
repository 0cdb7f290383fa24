"""Moves on the scales that features share: the weights and the ceiling."""

import math

from numpy.random import Generator

from shrinkzoo.models.numerics.compiled import inline_kernel, lean_kernel
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.likelihood import log_likelihood
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.random import accept, jump, log_gamma
from shrinkzoo.samplers.kernels.tally import ACCEPTED, TRIED, spend
from shrinkzoo.samplers.mixture.ceiling import log_tilt
from shrinkzoo.samplers.mixture.followers import (
    Followers,
    apply_growth,
    choose_centred,
    split_up,
    weigh_growth,
)
from shrinkzoo.samplers.mixture.state import Latent, Prior, spend_likelihood, total_weight

GAMMA, INVERSE_GAMMA, HALF_CAUCHY = range(3)
LAWS = {"gamma": GAMMA, "inverse_gamma": INVERSE_GAMMA, "half_cauchy": HALF_CAUCHY}
LOG_REACH = 400.0
"""A weight changes a variance by a factor of at most exp(this), which leaves room inside ``LOG_LIMIT``."""
ROUNDING = 1e-9
"""A weight on a bound may come back this far from it, once PyMC has taken its log."""
TRIES = 4
"""Proposals for a weight that acts alone, which need not read X. A narrow one gets half as many."""


@inline_kernel
def is_wide(prior: Prior, k: int) -> bool:
    """Whether a weight acts on a quarter of the features or more."""
    return 4 * (prior.members.start[k + 1] - prior.members.start[k]) >= len(prior.floor)


@inline_kernel
def log_weight_prior(prior: Prior, k: int, weight: float) -> float:
    """The prior density of log(weight)."""
    law = prior.weight_law[k]
    shape = prior.weight_shape[k]
    rate = prior.weight_rate[k]
    if law == GAMMA:
        return shape * math.log(weight) - rate * weight
    if law == INVERSE_GAMMA:
        return -shape * math.log(weight) - rate / weight
    return math.log(weight) - softplus(2.0 * math.log(weight / rate))


@inline_kernel
def weight_bounds(prior: Prior) -> tuple[float, float]:
    """The least and greatest weight held. Each stands for every weight beyond it.

    Most of a Gamma(0.001) prior is too small for a float. The data cannot tell such weights apart, since
    all give effects of nothing (or all give effects beyond any scale), so their prior mass is lumped on the
    bound. Cutting it off would raise the odds of every group that matters.
    """
    reach = LOG_REACH / abs(prior.exponent)
    return math.exp(-reach), math.exp(reach)


@inline_kernel
def is_inside(prior: Prior, weight: float) -> bool:
    """Whether a weight has a density. Random walks keep to those, and only prior draws reach the bounds."""
    least, greatest = weight_bounds(prior)
    return least * (1.0 + ROUNDING) < weight < greatest * (1.0 - ROUNDING)


@inline_kernel
def propose_weight(
    rng: Generator, prior: Prior, k: int, weight: float, n_centred: int
) -> tuple[float, float]:
    """A random-walk step in the log, or a prior draw, and the log ratio of prior to proposal densities.

    Prior draws suit a weight that the data say little about, which is one with few centred features.
    """
    law = prior.weight_law[k]
    shape = prior.weight_shape[k]
    rate = prior.weight_rate[k]
    if rng.random() < (0.7 if n_centred < 2 else 0.25):
        if law == HALF_CAUCHY:
            proposal = abs(jump(rng, rate))
        else:
            log_draw = log_gamma(rng, shape) - math.log(rate)
            proposal = math.exp(log_draw if law == GAMMA else -log_draw)
        least, greatest = weight_bounds(prior)
        return min(max(proposal, least), greatest), 0.0
    proposal = weight * math.exp(jump(rng, 1.5 / math.sqrt(shape + n_centred)))
    if not (is_inside(prior, weight) and is_inside(prior, proposal)):
        return weight, -math.inf
    return proposal, log_weight_prior(prior, k, proposal) - log_weight_prior(prior, k, weight)


@inline_kernel
def power_of(ratio: float, exponent: float) -> float:
    """Quick for the exponents that priors have."""
    if abs(exponent) == 1.0 or abs(exponent) == 2.0:
        ratio *= ratio if abs(exponent) == 2.0 else 1.0
        return ratio if exponent > 0.0 else 1.0 / ratio
    return ratio**exponent


@inline_kernel
def _update_weight(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    state: Latent,
    room: Followers,
    k: int,
    row_weight: float,
    current: float,
) -> float:
    """Takes and returns the log likelihood."""
    members = prior.members.column[prior.members.start[k] : prior.members.start[k + 1]]
    centred = choose_centred(rng, problem, state, members, row_weight, room)
    alone = True
    for place in range(len(members)):
        room.rest[place] = total_weight(prior, state.weight, room.features[place], k)
        alone &= room.rest[place] == 0.0
    split = split_up(problem, state, room, len(members), centred, alone)
    pinned = centred if row_weight else min(len(members), len(state.eta)) // 4
    for _ in range((TRIES if is_wide(prior, k) else TRIES // 2) if alone else 1):
        state.meter[TRIED] += 1.0
        old = state.weight[k]
        new, ratio = propose_weight(rng, prior, k, old, pinned)
        if ratio > -math.inf:
            for place in range(len(members)):
                rest = room.rest[place]
                room.growth[place] = power_of((rest + new) / (rest + old), prior.exponent)
            ratio += weigh_growth(problem, prior, state, room, split)
            proposed = log_likelihood(problem.response, room.eta, state.spread[0])
            spend_likelihood(problem.response, state, 1.0)
            if accept(rng, ratio + proposed - current):
                apply_growth(prior, state, room, split)
                state.weight[k] = new
                state.meter[ACCEPTED] += 1.0
                current = proposed
    return current


@lean_kernel
def update_weights(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    state: Latent,
    room: Followers,
    row_weight: float,
) -> None:
    """Metropolis-Hastings steps on each weight in turn. A wide one also moves with all following."""
    current = log_likelihood(problem.response, state.eta, state.spread[0])
    for k in range(len(state.weight)):
        for turn in range(0 if prior.is_held[k] else 2 if is_wide(prior, k) else 1):
            current = _update_weight(rng, problem, prior, state, room, k, row_weight * (1 - turn), current)


@lean_kernel
def _total_tilt(state: Latent, log_ceiling: float) -> float:
    total = 0.0
    for j in range(len(state.log_scale)):
        total += log_tilt(state.coef[j], state.log_variance[j], log_ceiling)
    spend(state.meter, 0.5 * len(state.log_scale), 0.0)
    return total


@lean_kernel
def update_ceiling(rng: Generator, prior: Prior, state: Latent) -> None:
    """Metropolis-Hastings steps on log c**2: a draw from its prior, and then a random walk."""
    current = _total_tilt(state, state.log_ceiling[0])
    for attempt in range(3):
        old = state.log_ceiling[0]
        if attempt == 0:
            new = math.log(prior.ceiling_rate) - log_gamma(rng, prior.ceiling_shape)
            ratio = 0.0
        else:
            new = old + jump(rng, 0.7)
            ratio = prior.ceiling_shape * (old - new) + prior.ceiling_rate * (math.exp(-old) - math.exp(-new))
        proposed = _total_tilt(state, new)
        if abs(new) < LOG_REACH and accept(rng, ratio + proposed - current):
            state.log_ceiling[0] = new
            current = proposed
