"""What the scale-mixture moves read and write.

The prior is that of ``ScaleMixture``: beta_j is normal with variance scale_j**2 * A_j / B_j**power.
One of the two gamma factors is called *free*: B if there is one, or else A. When a move changes a
variance or a scale, the free factor takes up the difference. Everything positive is kept in logs.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.numerics.compiled import add_scaled, assign, inline_kernel, kernel, lean_kernel
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.graphs import Sparse
from shrinkzoo.samplers.kernels.likelihood import GAUSSIAN, GRAPH, Response
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.random import log_gamma, log_peak_factor
from shrinkzoo.samplers.kernels.tally import spend, spend_rows
from shrinkzoo.samplers.mixture.ceiling import capped, log_ratio_under_ceiling

SPREAD, LOG_CEILING, WEIGHTS = range(3)
"""Where each begins in a chain's hyperparameters."""


LOG_LIMIT = 600.0
"""Variances are used between exp(-LOG_LIMIT) and exp(LOG_LIMIT), so that their squares stay finite."""


class Prior(NamedTuple):
    peak: float
    tail: float
    power: float
    exponent: float
    scales_with_sigma: bool
    log_base: Floats
    floor: Floats
    members: Sparse
    """The features that each weight acts on."""
    sets: Sparse
    """The weights that act on each feature."""
    weight_law: Ints
    weight_shape: Floats
    weight_rate: Floats
    is_held: Bools
    """By weight: whether something else moves it."""
    ceiling_shape: float
    """Of the ceiling's inverse gamma prior. Infinite if it is fixed, or if there is none."""
    ceiling_rate: float


class Latent(NamedTuple):
    """A chain's state, with the local variances that are not kept."""

    coef: Floats
    """Features, then the unshrunk coefficients less their prior means."""
    log_variance: Floats
    log_scale: Floats
    """The log of each feature's squared scale."""
    log_free: Floats
    weight: Floats
    spread: Floats
    """One number, like ``log_ceiling``."""
    log_ceiling: Floats
    eta: Floats
    meter: Floats


@kernel
def variance_of(log_variance: float) -> float:
    return math.exp(min(max(log_variance, -LOG_LIMIT), LOG_LIMIT))


@inline_kernel
def variance_now(state: Latent, j: int, log_variance: float) -> float:
    """That which coefficient j is drawn with, at that local one."""
    return variance_of(
        capped(log_variance, state.log_ceiling[0]) if j < len(state.log_scale) else log_variance
    )


@lean_kernel
def refresh_eta(problem: Problem, state: Latent) -> None:
    """Recompute the linear predictor, which clears the rounding error of many small updates."""
    p = len(state.log_scale)
    eta = state.eta
    columns = problem.columns
    assign(eta, problem.response.offset)
    for j in range(len(state.coef)):
        add_scaled(eta, state.coef[j] + (problem.unshrunk_mean[j - p] if j >= p else 0.0), columns[j])
    spend(state.meter, 0.0, columns.size)


@inline_kernel
def spend_likelihood(data: Response, state: Latent, calls: float) -> None:
    """For so many calls to it, each with a few passes down a column."""
    rows = calls * len(state.eta)
    spend(state.meter, calls, 4.0 * rows)
    spend_rows(
        state.meter, 0.0 if data.family == GAUSSIAN else 3.0 * rows if data.family == GRAPH else rows / 2
    )


@inline_kernel
def total_weight(prior: Prior, weight: Floats, j: int, without: int) -> float:
    """Feature j's floor and all its weights but one."""
    total = prior.floor[j]
    for position in range(prior.sets.start[j], prior.sets.start[j + 1]):
        k = prior.sets.column[position]
        total += weight[k] if k != without else 0.0
    return total


@lean_kernel
def set_scales(prior: Prior, state: Latent) -> None:
    """Recompute the scales from the weights and sigma."""
    noise = 2.0 * math.log(state.spread[0]) if prior.scales_with_sigma else 0.0
    for j in range(len(prior.floor)):
        total = total_weight(prior, state.weight, j, -1)
        state.log_scale[j] = prior.log_base[j] + prior.exponent * math.log(total) + noise


@inline_kernel
def has_local_variances(prior: Prior) -> bool:
    return not (math.isinf(prior.peak) and math.isinf(prior.tail))


@lean_kernel
def absorb(peak: float, tail: float, power: float, log_free: float, change: float) -> tuple[float, float]:
    """The free factor that multiplies A / B**power by exp(change), and the log prior ratio of that."""
    shape, step = (peak, change) if math.isinf(tail) else (tail, -change / power)
    return log_free + step, shape * step - (math.exp(log_free + step) - math.exp(log_free))


@lean_kernel
def prior_factors(rng: Generator, peak: float, tail: float, power: float) -> tuple[float, float]:
    """A prior draw of log(A / B**power) and of the log of the free factor."""
    log_a = 0.0 if math.isinf(peak) else log_gamma(rng, peak)
    if math.isinf(tail):
        return log_a, log_a
    log_b = log_gamma(rng, tail)
    return log_a - power * log_b, log_b


@lean_kernel
def draw_variances(rng: Generator, prior: Prior, state: Latent, smallest: float) -> None:
    """Draw A and B exactly given beta, for each feature whose coefficient is ``smallest`` or more."""
    peak = prior.peak
    tail = prior.tail
    coef, log_variance, log_scale, log_free = state[:4]
    for j in range(len(log_scale)):
        if abs(coef[j]) < smallest:
            continue
        log_x = 2.0 * math.log(max(abs(coef[j]), 1e-300)) - log_scale[j] - math.log(2.0)
        log_a = log_b = 0.0
        if not math.isinf(state.log_ceiling[0]):
            log_ratio = log_ratio_under_ceiling(rng, peak, tail, log_x, state.log_ceiling[0] - log_scale[j])
            log_b = log_gamma(rng, peak + tail) - softplus(log_ratio)
            log_a = log_b + log_ratio
        elif prior.power == 2.0:
            # Equation 17 of Yi and Ma has A integrated out, so B comes first; then their equation 16.
            log_b = log_gamma(rng, tail + 1.0) - softplus(math.log(2.0) + 0.5 * log_x)
            log_a = log_peak_factor(rng, peak, math.inf, log_x + 2.0 * log_b)
        else:
            if not math.isinf(peak):
                log_a = log_peak_factor(rng, peak, tail, log_x)
            if not math.isinf(tail):
                log_b = log_gamma(rng, tail + 0.5) - softplus(log_x - log_a)
        log_variance[j] = log_scale[j] + log_a - prior.power * log_b
        log_free[j] = log_a if math.isinf(tail) else log_b
        spend(state.meter, 6.0, 0.0)
