"""Moves that redraw one feature's variance with its coefficient integrated out.

Gibbs sampling ties each variance to its coefficient, so a feature needs many sweeps to go from
negligible to large. Here a fresh variance is judged by its marginal likelihood, so a feature can
switch on or off in one move. The proposal is the prior. But a sparse prior seldom offers a large
variance, so where the data hint at an effect, half the proposals are of the size that they hint at.

The likelihood of one coefficient b is written exp(pull b - information b**2 / 2).
"""

import math

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import (
    lean_kernel,
    vector_kernel,
)
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.gaussian import variance_of
from shrinkzoo.samplers.kernels.pairs import (
    Pairs,
    attempts,
    conditional_draw,
    draw_pair,
    log_evidence,
    log_pair_evidence,
    pair_likelihood,
    pick_pair,
)
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.random import accept
from shrinkzoo.samplers.mixture.ceiling import capped
from shrinkzoo.samplers.mixture.state import (
    Latent,
    Prior,
    absorb,
    has_local_variances,
    prior_factors,
)

HINT = 3.0
"""The squared z-score past which the data guide the proposal."""
IDENTICAL = 1e-8
"""Two columns with 1 - r**2 below this differ by rounding alone, and are left to the swaps."""


Law = tuple[float, float, float, float]
"""The peak, the tail, the power, and the log of the ceiling."""


@lean_kernel
def variance_under(law: Law, log_variance: float) -> float:
    return variance_of(capped(log_variance, law[3]))


@lean_kernel
def propose_variance(
    rng: Generator, law: Law, log_scale: float, information: float, pull: float
) -> tuple[float, float]:
    """A log variance, and the log of its free factor. The other factor always comes from its prior."""
    peak, tail, power, _ = law
    log_factor, log_free = prior_factors(rng, peak, tail, power)
    if not pull * pull > HINT * information or rng.random() < 0.5:
        return log_scale + log_factor, log_free
    u = rng.random()
    log_variance = 2.0 * math.log(abs(pull) / information) + math.log(u / (1.0 - u))
    return log_variance, absorb(peak, tail, power, log_free, log_variance - log_scale - log_factor)[0]


@lean_kernel
def _log_prior_ratio(
    law: Law, log_variance: float, log_free: float, information: float, pull: float
) -> float:
    """log of (prior density / the density of ``propose_variance``)."""
    if not pull * pull > HINT * information:
        return 0.0
    peak, tail, power, _ = law
    shape, jacobian = (peak, 1.0) if math.isinf(tail) else (tail, power)
    gap = log_variance - 2.0 * math.log(abs(pull) / information)
    guided = math.log(jacobian) - gap - 2.0 * softplus(-gap)
    from_prior = shape * log_free - math.exp(log_free) - math.lgamma(shape)
    return math.log(2.0) - softplus(guided - from_prior)


@lean_kernel
def log_importance(law: Law, log_variance: float, log_free: float, information: float, pull: float) -> float:
    """log of (marginal likelihood * prior density / the density of ``propose_variance``)."""
    evidence = log_evidence(variance_under(law, log_variance), information, pull)
    return evidence + _log_prior_ratio(law, log_variance, log_free, information, pull)


@vector_kernel
def moments(x: Floats, score: Floats, weight: Floats) -> tuple[float, float]:
    information = 0.0
    slope = 0.0
    for i in range(len(x)):
        information += weight[i] * x[i] * x[i]
        slope += x[i] * score[i]
    return information, slope


@vector_kernel
def lower_score(score: Floats, change: float, weight: Floats, x: Floats) -> None:
    for i in range(len(x)):
        score[i] -= change * weight[i] * x[i]


@lean_kernel
def gaussian_sites(
    rng: Generator, problem: Problem, prior: Prior, state: Latent, score: Floats, weight: Floats
) -> None:
    """Redraw every coefficient in turn, for the Gaussian likelihood with this ``score`` and ``weight``."""
    coef, log_variance, log_scale, log_free = state[:4]
    law = (prior.peak, prior.tail, prior.power, state.log_ceiling[0])
    eta = state.eta
    for i in range(len(eta)):  # The working response, which no coefficient changes.
        eta[i] += score[i] / weight[i]
    for j in range(len(coef)):
        x = problem.columns[j]
        information, pull = moments(x, score, weight)
        pull += information * coef[j]
        variance = (
            variance_under(law, log_variance[j]) if j < len(log_scale) else variance_of(log_variance[j])
        )
        if j < len(log_scale) and has_local_variances(prior):
            proposal, free = propose_variance(rng, law, log_scale[j], information, pull)
            offered = variance_under(law, proposal)
            ratio = (
                0.5
                * pull
                * pull
                * (1.0 / (information + 1.0 / offered) - 1.0 / (information + 1.0 / variance))
            )
            ratio += 0.5 * math.log((1.0 + variance * information) / (1.0 + offered * information))
            ratio += _log_prior_ratio(law, proposal, free, information, pull)
            if accept(rng, ratio - _log_prior_ratio(law, log_variance[j], log_free[j], information, pull)):
                variance = offered
                log_variance[j] = proposal
                log_free[j] = free
        value = conditional_draw(rng, variance, information, pull)
        lower_score(score, value - coef[j], weight, x)
        coef[j] = value
    for i in range(len(eta)):
        eta[i] -= score[i] / weight[i]


@lean_kernel
def gaussian_pairs(
    rng: Generator, problem: Problem, prior: Prior, state: Latent, score: Floats, weight: Floats, pairs: Pairs
) -> None:
    """The same move on two linked features at once. Each takes its hint from least squares on both."""
    coef, log_variance, log_scale, log_free = state[:4]
    law = (prior.peak, prior.tail, prior.power, state.log_ceiling[0])
    for _ in range(attempts(pairs, len(log_scale))):
        j, k = pick_pair(rng, pairs)
        x_j, x_k = problem.columns[j], problem.columns[k]
        pair = pair_likelihood(x_j, x_k, coef[j], coef[k], score, weight)
        unshared = 1.0 - pair.information_jk**2 / (pair.information_j * pair.information_k)
        if not unshared > IDENTICAL:
            continue
        information_j, information_k = unshared * pair.information_j, unshared * pair.information_k
        pull_j = pair.pull_j - pair.pull_k * pair.information_jk / pair.information_k
        pull_k = pair.pull_k - pair.pull_j * pair.information_jk / pair.information_j
        proposal_j, free_j = propose_variance(rng, law, log_scale[j], information_j, pull_j)
        proposal_k, free_k = propose_variance(rng, law, log_scale[k], information_k, pull_k)

        ratio = log_pair_evidence(pair, variance_under(law, proposal_j), variance_under(law, proposal_k))
        ratio += _log_prior_ratio(law, proposal_j, free_j, information_j, pull_j)
        ratio += _log_prior_ratio(law, proposal_k, free_k, information_k, pull_k)
        ratio -= log_pair_evidence(
            pair, variance_under(law, log_variance[j]), variance_under(law, log_variance[k])
        )
        ratio -= _log_prior_ratio(law, log_variance[j], log_free[j], information_j, pull_j)
        ratio -= _log_prior_ratio(law, log_variance[k], log_free[k], information_k, pull_k)
        if accept(rng, ratio):
            value_j, value_k = draw_pair(
                rng, pair, variance_under(law, proposal_j), variance_under(law, proposal_k)
            )
            for i in range(len(x_j)):
                change = (value_j - coef[j]) * x_j[i] + (value_k - coef[k]) * x_k[i]
                state.eta[i] += change
                score[i] -= change * weight[i]
            coef[j] = value_j
            log_variance[j] = proposal_j
            log_free[j] = free_j
            coef[k] = value_k
            log_variance[k] = proposal_k
            log_free[k] = free_k
