"""Moves that redraw one feature's variance with its coefficient integrated out.

Gibbs sampling ties each variance to its coefficient, so a feature needs many sweeps to go from
negligible to large. Here a fresh variance is judged by its marginal likelihood, so a feature can
switch on or off in one move. The proposal is the prior. But a sparse prior seldom offers a large
variance, so where the data hint at an effect, half the proposals are of the size that they hint at.

The likelihood of one coefficient b is written exp(pull b - information b**2 / 2).
"""

import math

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import (
    lean_kernel,
    vector_kernel,
)
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.random import accept
from shrinkzoo.samplers.kernels.site import conditional_draw, log_evidence
from shrinkzoo.samplers.kernels.tally import counted, spend
from shrinkzoo.samplers.mixture.ceiling import capped
from shrinkzoo.samplers.mixture.state import (
    Latent,
    Prior,
    absorb,
    has_local_variances,
    prior_factors,
    variance_now,
    variance_of,
)

HINT = 3.0
"""The squared z-score past which the data guide the proposal."""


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
def log_prior_ratio(law: Law, log_variance: float, log_free: float, information: float, pull: float) -> float:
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
    return evidence + log_prior_ratio(law, log_variance, log_free, information, pull)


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
def scan_sites(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    state: Latent,
    score: Floats,
    weight: Floats,
    features: Ints,
    log_most: float,
) -> None:
    """Redraw each in turn, for the Gaussian with this ``score`` and ``weight``. The score is kept current.

    No log variance rises above ``log_most``.
    """
    coef, log_variance, log_scale, log_free = state[:4]
    law = (prior.peak, prior.tail, prior.power, state.log_ceiling[0])
    for j in features:
        x = problem.columns[j]
        information, pull = moments(x, score, weight)
        pull += information * coef[j]
        variance = variance_now(state, j, log_variance[j])
        if j < len(log_scale) and has_local_variances(prior):
            proposal, free = propose_variance(rng, law, log_scale[j], information, pull)
            offered = variance_under(law, proposal)
            gain = 1.0 / (information + 1.0 / offered) - 1.0 / (information + 1.0 / variance)
            ratio = pull * pull * gain + math.log(
                (1.0 + variance * information) / (1.0 + offered * information)
            )
            ratio = 0.5 * ratio + log_prior_ratio(law, proposal, free, information, pull)
            ratio -= log_prior_ratio(law, log_variance[j], log_free[j], information, pull)
            if counted(state.meter, proposal <= log_most and accept(rng, ratio)):
                variance = offered
                log_variance[j] = proposal
                log_free[j] = free
        value = conditional_draw(rng, variance, information, pull)
        lower_score(score, value - coef[j], weight, x)
        coef[j] = value
    spend(state.meter, 2.0 * len(features), 2.5 * len(features) * len(score))


@lean_kernel
def gaussian_sites(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    state: Latent,
    score: Floats,
    weight: Floats,
    features: Ints,
) -> None:
    """Where that Gaussian is exact."""
    eta = state.eta
    for i in range(len(eta)):  # The working response, which no coefficient changes.
        eta[i] += score[i] / weight[i]
    scan_sites(rng, problem, prior, state, score, weight, features, math.inf)
    for i in range(len(eta)):
        eta[i] -= score[i] / weight[i]
