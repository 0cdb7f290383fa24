"""Moves on sigma, alpha and omega.

Given the effects, alpha and omega are pinned to a small part of their posterior range, and the effects follow
them in turn. Drawn afresh each sweep, they cross that range by a random walk. So they are mostly reflected to
the far side of their conditional (Adler 1981), which carries on in the direction that the effects last moved.
"""

import math

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.numerics.compiled import inline_kernel, lean_kernel, weighted_dot
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.problem import Problem, log_spread_prior
from shrinkzoo.samplers.kernels.random import accept, jump
from shrinkzoo.samplers.kernels.tally import spend
from shrinkzoo.samplers.slab.couplings import (
    ALPHA,
    SIGMA,
    WALKS,
    A,
    Prior,
    log_normal_part,
    log_sparsity_prior,
)
from shrinkzoo.samplers.slab.state import Fit

REFLECTED = 0.9
FEW = 10.0
"""The share of updates that are reflections among many effects, and the size at which it is half that.
A reflection keeps the distance from the centre, which few effects hardly change."""
NEWTON_STEPS = 3
SIGMA_STEPS = 3


@lean_kernel
def _log_sigma_density(problem: Problem, sigma: float, count: int, rss: float, pull: float) -> float:
    return log_spread_prior(problem, sigma) - count * math.log(sigma) - (0.5 * rss / sigma + pull) / sigma


@lean_kernel
def _next_sigma(rng: Generator, problem: Problem, sigma: float, count: int, rss: float, pull: float) -> float:
    current = _log_sigma_density(problem, sigma, count, rss, pull)
    for _ in range(SIGMA_STEPS):
        trial = sigma * math.exp(jump(rng, 1.0 / math.sqrt(count)))
        proposed = _log_sigma_density(problem, trial, count, rss, pull)
        if accept(rng, proposed - current):
            sigma = trial
            current = proposed
    return sigma


@inline_kernel
def _reflects(rng: Generator, size: float) -> bool:
    return rng.random() < REFLECTED * size / (size + FEW)


@lean_kernel
def _next_gamma(rng: Generator, value: float, shape: float, rate: float) -> float:
    """It is reflected in the cube root, which is nearly normal (Wilson and Hilferty 1931)."""
    if not _reflects(rng, shape):
        return rng.standard_gamma(shape) / rate
    root = (value * rate) ** (1.0 / 3.0)
    other = 2.0 * (shape - 1.0 / 3.0) ** (1.0 / 3.0) - root
    if other > 0.0 and accept(rng, (3.0 * shape - 1.0) * math.log(other / root) + root**3 - other**3):
        return other**3 / rate
    return value


@lean_kernel
def _next_log_odds(rng: Generator, prior: Prior, a: float, size: int) -> float:
    """Given one of the prior's two normals, which is drawn first, the conditional is log-concave."""
    p = len(prior.log_odds)
    is_wide = accept(rng, log_normal_part(prior, 1, a) - log_sparsity_prior(prior, a))
    part = 1 if is_wide else 0
    mean, sd = prior.a_prior[part, 0], prior.a_prior[part, 1]
    centre = math.log((size + 0.5) / (p - size + 0.5))
    curvature = 1.0
    for _ in range(NEWTON_STEPS):
        share = 1.0 / (1.0 + math.exp(-centre))
        curvature = p * share * (1.0 - share) + 1.0 / sd**2
        centre += (size - p * share - (centre - mean) / sd**2) / curvature
    error = 1.0 / math.sqrt(curvature)
    reflects = centre + error < prior.region.highest_a and _reflects(rng, size)
    for _ in range(1 if reflects else WALKS):
        other = 2.0 * centre - a if reflects else a + jump(rng, 2.0 * error)
        ratio = log_normal_part(prior, part, other) - log_normal_part(prior, part, a)
        if accept(rng, ratio + size * (other - a) - p * (softplus(other) - softplus(a))):
            a = other
    return a


@lean_kernel
def update_scales(
    rng: Generator, problem: Problem, prior: Prior, fit: Fit, hyper: Floats, learn: Bools
) -> None:
    n = len(fit.residual) + problem.response.empty_rows
    size = fit.members[-1]
    length = 0.0
    for k in range(size):
        length += abs(fit.coef[fit.members[k]])
    length *= prior.root_n
    if learn[SIGMA]:
        rss = weighted_dot(problem.response.trials, fit.residual, fit.residual)
        hyper[SIGMA] = _next_sigma(rng, problem, hyper[SIGMA], n + size, rss, hyper[ALPHA] * length)
    spend(fit.meter, 12.0, 3.0 * len(fit.residual))
    if learn[ALPHA]:
        hyper[ALPHA] = _next_gamma(rng, hyper[ALPHA], 1.0 + size, prior.alpha_rate + length / hyper[SIGMA])
    if learn[A] and not prior.has_graph:
        hyper[A] = _next_log_odds(rng, prior, hyper[A], size)
