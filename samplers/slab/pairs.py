"""Add, drop or exchange the members of a linked pair in one move.

The Laplace slab is Normal(0, v) with v exponential. An included feature's v is drawn given its effect. An
excluded feature's has no bearing on the model, so it may come from any density g (Carlin and Chib 1995).
Given both variances, the pair's four patterns have the weights

    prior(pattern) * marginal likelihood(pattern, v) * product over its members of exponential(v) / g(v).

The pattern is drawn from those, and then the effects. That is a Gibbs step, so nothing is rejected.
"""

import math

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import kernel, lean_kernel, weighted_dot
from shrinkzoo.models.numerics.packed import Matrix, column
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.pairs import (
    PairLikelihood,
    Pairs,
    attempts,
    draw_pair,
    log_evidence,
    log_pair_evidence,
    pick_pair,
    pick_pattern,
)
from shrinkzoo.samplers.kernels.random import inverse_gaussian
from shrinkzoo.samplers.slab.state import Fit, Slab, likelihood_of, prior_log_odds, set_coefficient

WIDER = 10.0
"""Effects that cancel are large. So g is half the slab's own exponential, and half one this much wider."""


@lean_kernel
def _variance(rng: Generator, value: float, rate: float) -> tuple[float, float]:
    """A feature's v, and log(exponential(v) / g(v))."""
    mean = 2.0 / (rate * rate)
    if value != 0.0:
        variance = 0.5 * mean / inverse_gaussian(rng, abs(value) * rate, 1.0)
    else:
        variance = mean * rng.standard_exponential() * (WIDER if rng.random() < 0.5 else 1.0)
    log_wide_over_own = variance / mean * (1.0 - 1.0 / WIDER) - math.log(WIDER)
    return variance, math.log(2.0) - softplus(log_wide_over_own)


@lean_kernel
def prior_odds(slab: Slab, coef: Floats, j: int, k: int) -> tuple[float, float, float]:
    """The prior log odds of j alone, k alone and both, against neither, given all other features."""
    old_j, old_k = coef[j], coef[k]
    coef[j] = coef[k] = 0.0
    only_j = prior_log_odds(slab, coef, j)
    only_k = prior_log_odds(slab, coef, k)
    coef[j] = 1.0
    both = only_j + prior_log_odds(slab, coef, k)
    coef[j] = old_j
    coef[k] = old_k
    return only_j, only_k, both


@kernel
def flip_pairs(rng: Generator, columns: Matrix, slab: Slab, fit: Fit, pairs: Pairs) -> None:
    coef = fit.coef
    for _ in range(attempts(pairs, len(slab.log_odds))):
        j, k = pick_pair(rng, pairs)
        information_j, pull_j = likelihood_of(columns, fit, j)
        information_k, pull_k = likelihood_of(columns, fit, k)
        shared = weighted_dot(fit.weight, column(columns, j), column(columns, k))
        pair = PairLikelihood(
            pull_j + shared * coef[k], pull_k + shared * coef[j], information_j, information_k, shared
        )
        variance_j, weight_j = _variance(rng, coef[j], slab.rate)
        variance_k, weight_k = _variance(rng, coef[k], slab.rate)
        only_j, only_k, both = prior_odds(slab, coef, j, k)
        only_j += weight_j + log_evidence(variance_j, pair.information_j, pair.pull_j)
        only_k += weight_k + log_evidence(variance_k, pair.information_k, pair.pull_k)
        both += weight_j + weight_k + log_pair_evidence(pair, variance_j, variance_k)
        j_in, k_in = pick_pattern(rng, only_j, only_k, both)
        if j_in or k_in or coef[j] != 0.0 or coef[k] != 0.0:
            value_j, value_k = draw_pair(rng, pair, variance_j if j_in else 0.0, variance_k if k_in else 0.0)
            set_coefficient(columns, fit, j, value_j if j_in else 0.0)
            set_coefficient(columns, fit, k, value_k if k_in else 0.0)
