"""Moves on the few features whose variance is large, judged by the true likelihood.

Given latent variables, the linear predictor is pinned even in rows that are fitted beyond doubt, so one large
effect can hardly give way to another. These moves ignore the latent variables, and cost nothing for the many
features that are small. A feature is *sizeable* if its variance is above a threshold.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import add_scaled, assign, inline_kernel, lean_kernel
from shrinkzoo.samplers.kernels.graphs import Neighbours, pick, propose_partner
from shrinkzoo.samplers.kernels.likelihood import log_likelihood_above
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.random import jump
from shrinkzoo.samplers.kernels.tally import counted, spend
from shrinkzoo.samplers.mixture.ceiling import log_tilt
from shrinkzoo.samplers.mixture.state import (
    Latent,
    Prior,
    absorb,
    prior_factors,
    spend_likelihood,
    variance_now,
    variance_of,
)

ATTEMPTS = 40
"""Of each move, in one round."""
STRETCHES = 10
MEAN_EXCESS = 2.5
"""A birth offers a log variance that exceeds the threshold by an exponential with this mean."""


class Guide(NamedTuple):
    share: Floats
    """Each feature's chance of being offered an effect."""
    cumulative: Floats


class Sizeable(NamedTuple):
    members: Ints
    """In no order, and in the last place their number."""
    log_threshold: float
    eta: Floats
    """Room for a proposal."""
    fit: Floats
    """One number: the current log likelihood."""


@lean_kernel
def find_sizeable(problem: Problem, state: Latent, large: Sizeable) -> None:
    count = 0
    for j in range(len(state.log_scale)):
        large.members[count] = j
        count += state.log_variance[j] > large.log_threshold
    large.members[-1] = count
    large.fit[0] = log_likelihood_above(problem.response, state.eta, state.spread[0], -math.inf)


@inline_kernel
def _decide(rng: Generator, problem: Problem, state: Latent, large: Sizeable, ratio: float) -> bool:
    """Metropolis-Hastings on ``large.eta``. The bar is drawn first, so that a hopeless sum can stop early."""
    bar = large.fit[0] - ratio - rng.standard_exponential()
    proposed = log_likelihood_above(problem.response, large.eta, state.spread[0], bar)
    spend_likelihood(problem.response, state, 1.0)
    if not counted(state.meter, proposed > bar):
        return False
    assign(state.eta, large.eta)
    large.fit[0] = proposed
    return True


@lean_kernel
def swap_effects(
    rng: Generator, problem: Problem, prior: Prior, state: Latent, large: Sizeable, graph: Neighbours
) -> None:
    """Offer a sizeable effect, with its variance, to a correlated feature that is small."""
    coef, log_variance, log_scale, log_free = state[:4]
    for _ in range(ATTEMPTS if large.members[-1] > 0 and len(graph.column) > 0 else 0):
        slot = int(rng.random() * large.members[-1])
        j = large.members[slot]
        k, sign, ratio = propose_partner(rng, graph, j)
        if log_variance[k] > large.log_threshold:
            continue
        free_j, gain_j = absorb(prior.peak, prior.tail, prior.power, log_free[k], log_scale[k] - log_scale[j])
        free_k, gain_k = absorb(prior.peak, prior.tail, prior.power, log_free[j], log_scale[j] - log_scale[k])
        assign(large.eta, state.eta)
        add_scaled(large.eta, sign * coef[k] - coef[j], problem.columns[j])
        add_scaled(large.eta, sign * coef[j] - coef[k], problem.columns[k])
        if _decide(rng, problem, state, large, ratio + gain_j + gain_k):
            coef[j], coef[k] = sign * coef[k], sign * coef[j]
            log_variance[j], log_variance[k] = log_variance[k], log_variance[j]
            log_free[j] = free_j
            log_free[k] = free_k
            large.members[slot] = k


@inline_kernel
def _log_birth_odds(prior: Prior, log_free: float, excess: float, share: float, count: int) -> float:
    """Of the prior over the proposal, for a birth that makes the sizeable features ``count``."""
    shape, jacobian = (prior.peak, 1.0) if math.isinf(prior.tail) else (prior.tail, prior.power)
    from_prior = shape * log_free - math.exp(log_free) - math.lgamma(shape)
    return from_prior + excess / MEAN_EXCESS + math.log(MEAN_EXCESS / (jacobian * share * count))


@lean_kernel
def births_and_deaths(
    rng: Generator, problem: Problem, prior: Prior, state: Latent, large: Sizeable, guide: Guide
) -> None:
    """Offer a promising feature a large variance, or a sizeable one a draw from its prior."""
    members = large.members
    spend(state.meter, ATTEMPTS, 0.0)
    for _ in range(ATTEMPTS):
        count = members[-1]
        is_birth = rng.random() < 0.5
        if not is_birth and count == 0:
            continue
        slot = count if is_birth else int(rng.random() * count)
        j = pick(rng, guide.cumulative) if is_birth else members[slot]
        log_factor, log_free = prior_factors(rng, prior.peak, prior.tail, prior.power)
        log_variance = state.log_scale[j] + log_factor
        if (state.log_variance[j] if is_birth else log_variance) > large.log_threshold:
            continue
        if is_birth:
            excess = MEAN_EXCESS * rng.standard_exponential()
            change = large.log_threshold + excess - log_variance
            log_free = absorb(prior.peak, prior.tail, prior.power, log_free, change)[0]
            log_variance += change
            ratio = _log_birth_odds(prior, log_free, excess, guide.share[j], count + 1)
        else:
            excess = state.log_variance[j] - large.log_threshold
            ratio = -_log_birth_odds(prior, state.log_free[j], excess, guide.share[j], count)
        value = math.sqrt(variance_now(state, j, log_variance)) * rng.standard_normal()
        assign(large.eta, state.eta)
        add_scaled(large.eta, value - state.coef[j], problem.columns[j])
        if _decide(rng, problem, state, large, ratio):
            state.coef[j] = value
            state.log_variance[j] = log_variance
            state.log_free[j] = log_free
            members[slot] = j if is_birth else members[count - 1]
            members[-1] += 1 if is_birth else -1


@inline_kernel
def _scaled(prior: Prior, state: Latent, j: int, step: float) -> tuple[float, float]:
    """The free factor and log prior ratio, if a coefficient and its standard deviation grow by exp(step)."""
    log_free, ratio = absorb(prior.peak, prior.tail, prior.power, state.log_free[j], 2.0 * step)
    ceiling = state.log_ceiling[0]
    if not math.isinf(ceiling):
        ratio += log_tilt(state.coef[j] * math.exp(step), state.log_variance[j] + 2.0 * step, ceiling)
        ratio -= log_tilt(state.coef[j], state.log_variance[j], ceiling)
    return log_free, ratio


@lean_kernel
def stretch(
    rng: Generator, problem: Problem, prior: Prior, state: Latent, large: Sizeable, moved: Ints
) -> None:
    """Multiply the largest effects, and perhaps the unshrunk coefficients, by one factor.

    Near separation the likelihood is almost flat along that ray. A feature takes part with a probability
    that rises with its variance, and which enters the ratio. ``moved`` is room for every coefficient.
    """
    p = len(state.log_scale)
    threshold = large.log_threshold
    spend(state.meter, STRETCHES * large.members[-1], STRETCHES * large.members[-1] * len(large.eta))
    for _ in range(STRETCHES):
        step = jump(rng, 0.5)
        if not abs(step) < 20.0:
            continue
        factor = math.exp(step)
        count = 0
        ratio = 0.0
        assign(large.eta, state.eta)
        for j in large.members[: large.members[-1]]:
            excess = state.log_variance[j] - threshold
            before = -math.expm1(-0.5 * excess)
            if rng.random() < before:
                ratio += _scaled(prior, state, j, step)[1]
                ratio += math.log(max(-math.expm1(-0.5 * excess - step), 0.0) / before)
                moved[count] = j
                count += 1
        for j in range(p, len(state.coef) if rng.random() < 0.8 else p):
            ratio += step - 0.5 * state.coef[j] ** 2 * (factor**2 - 1.0) / variance_of(state.log_variance[j])
            moved[count] = j
            count += 1
        for j in moved[:count]:
            add_scaled(large.eta, state.coef[j] * (factor - 1.0), problem.columns[j])
        if _decide(rng, problem, state, large, ratio):
            for j in moved[:count]:
                if j < p:
                    state.log_free[j] = _scaled(prior, state, j, step)[0]
                    state.log_variance[j] += 2.0 * step
                state.coef[j] *= factor


@lean_kernel
def walk_effects(rng: Generator, problem: Problem, state: Latent, large: Sizeable) -> None:
    """Step a sizeable or unshrunk coefficient, by a length that follows its prior's, and keep that prior."""
    p = len(state.log_scale)
    count = large.members[-1]
    choices = count + len(state.coef) - p
    for _ in range(ATTEMPTS if choices > 0 else 0):
        slot = int(rng.random() * choices)
        j = large.members[slot] if slot < count else p + slot - count
        variance = variance_now(state, j, state.log_variance[j])
        # From the threshold's standard deviation to the prior's, evenly in the log.
        change = math.exp(0.5 * large.log_threshold) * rng.standard_normal()
        change *= (variance * math.exp(-large.log_threshold)) ** (0.5 * rng.random())
        assign(large.eta, state.eta)
        add_scaled(large.eta, change, problem.columns[j])
        if _decide(rng, problem, state, large, -change * (state.coef[j] + 0.5 * change) / variance):
            state.coef[j] += change
