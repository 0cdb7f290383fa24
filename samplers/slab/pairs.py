"""Add, drop or exchange the members of a linked pair in one move.

The Laplace slab is Normal(0, v) with v exponential. An included feature's v is drawn given its effect. An
excluded feature's has no bearing on the model, so it may come from any density g (Carlin and Chib 1995).
Given both variances, the pair's four patterns have the weights

    prior(pattern) * marginal likelihood(pattern, v) * product over its members of exponential(v) / g(v).

The pattern is drawn from those, and then the effects. That is a Gibbs step, so nothing is rejected.
"""

import math

from numpy.random import Generator

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.numerics.compiled import kernel
from shrinkzoo.models.numerics.ising import neighbour_sum
from shrinkzoo.models.numerics.packed import Columns, column
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.common.pairs import (
    Pairs,
    attempts,
    draw_pair,
    log_evidence,
    log_pair_evidence,
    pair_likelihood,
    pick_pair,
    pick_pattern,
)
from shrinkzoo.samplers.common.random import inverse_gaussian
from shrinkzoo.samplers.slab.moves import Fit, Slab, set_coefficient

WIDER = 10.0
"""Effects that cancel are large. So g is half the slab's own exponential, and half one this much wider."""


@kernel
def _variance(rng: Generator, value: float, rate: float) -> tuple[float, float]:
    """A feature's v, and log(exponential(v) / g(v))."""
    mean = 2.0 / (rate * rate)
    if value != 0.0:
        variance = 1.0 / inverse_gaussian(rng, abs(value) / rate, rate * rate)
    else:
        variance = mean * rng.standard_exponential() * (WIDER if rng.random() < 0.5 else 1.0)
    log_wide_over_own = variance / mean * (1.0 - 1.0 / WIDER) - math.log(WIDER)
    return variance, math.log(2.0) - softplus(log_wide_over_own)


@kernel
def _prior_odds(slab: Slab, coef: Floats, j: int, k: int) -> tuple[float, float, float]:
    """The prior log odds of j alone, k alone and both, against neither, given all other features."""
    old_j, old_k = coef[j], coef[k]
    coef[j] = coef[k] = 0.0
    only_j = slab.a + slab.log_odds[j] + slab.b * neighbour_sum(slab.graph, coef, j)
    only_k = slab.a + slab.log_odds[k] + slab.b * neighbour_sum(slab.graph, coef, k)
    coef[j] = 1.0
    both = only_j + slab.a + slab.log_odds[k] + slab.b * neighbour_sum(slab.graph, coef, k)
    coef[j] = old_j
    coef[k] = old_k
    return only_j, only_k, both


@kernel
def flip_pairs(rng: Generator, columns: Columns, slab: Slab, fit: Fit, pairs: Pairs) -> None:
    coef = fit.coef
    for _ in range(attempts(pairs, len(slab.log_odds))):
        j, k = pick_pair(rng, pairs)
        x_j, x_k = column(columns, j), column(columns, k)
        pair = pair_likelihood(x_j, x_k, coef[j], coef[k], fit.score, fit.weight)
        variance_j, weight_j = _variance(rng, coef[j], slab.rate)
        variance_k, weight_k = _variance(rng, coef[k], slab.rate)
        only_j, only_k, both = _prior_odds(slab, coef, j, k)
        only_j += weight_j + log_evidence(variance_j, pair.information_j, pair.pull_j)
        only_k += weight_k + log_evidence(variance_k, pair.information_k, pair.pull_k)
        both += weight_j + weight_k + log_pair_evidence(pair, variance_j, variance_k)
        j_in, k_in = pick_pattern(rng, only_j, only_k, both)
        if j_in or k_in or coef[j] != 0.0 or coef[k] != 0.0:
            value_j, value_k = draw_pair(rng, pair, variance_j if j_in else 0.0, variance_k if k_in else 0.0)
            set_coefficient(fit, x_j, j, value_j if j_in else 0.0)
            set_coefficient(fit, x_k, k, value_k if k_in else 0.0)
