"""Moves on several coefficients at once, through the slab's normal mixture.

The Laplace slab is Normal(0, v) with v exponential. An included feature's v is drawn given its effect. An
excluded feature's has no bearing on the model, so it may be offered one from any density g (Carlin and Chib
1995), and its odds are multiplied by exponential(v) / g(v). Each move is then an ``exchange``.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import kernel, lean_kernel
from shrinkzoo.models.numerics.packed import Matrix
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.exchange import Form, exchange, two
from shrinkzoo.samplers.kernels.pairs import Pairs, attempts, other_pattern, pick_pair
from shrinkzoo.samplers.kernels.random import inverse_gaussian
from shrinkzoo.samplers.kernels.tally import spend
from shrinkzoo.samplers.kernels.truth import Truth
from shrinkzoo.samplers.slab.state import Fit, Slab, enrol, prior_log_odds

WIDER = 10.0
"""Effects that cancel are large. So g is half the slab's own exponential, and half one this much wider."""


@lean_kernel
def _variance(rng: Generator, value: float, rate: float) -> float:
    mean = 2.0 / (rate * rate)
    if value != 0.0:
        return 0.5 * mean / inverse_gaussian(rng, abs(value) * rate, 1.0)
    return mean * rng.standard_exponential() * (WIDER if rng.random() < 0.5 else 1.0)


@lean_kernel
def _log_own_over_offered(variance: float, rate: float) -> float:
    log_wide_over_own = 0.5 * variance * rate * rate * (1.0 - 1.0 / WIDER) - math.log(WIDER)
    return math.log(2.0) - softplus(log_wide_over_own)


@lean_kernel
def _set_root(fit: Fit, form: Form) -> None:
    for i in range(len(form.root)):
        form.root[i] = math.sqrt(fit.weight[i])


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
def flip_pairs(
    rng: Generator, columns: Matrix, slab: Slab, fit: Fit, form: Form, truth: Truth | None, pairs: Pairs
) -> None:
    """Add, drop or exchange the members of a linked pair."""
    coef = fit.coef
    _set_root(fit, form)
    for _ in range(attempts(pairs, len(slab.log_odds))):
        j, k = pick_pair(rng, pairs)
        variance_j, variance_k = _variance(rng, coef[j], slab.rate), _variance(rng, coef[k], slab.rate)
        of_j, of_k = (
            _log_own_over_offered(variance_j, slab.rate),
            _log_own_over_offered(variance_k, slab.rate),
        )
        only_j, only_k, both = prior_odds(slab, coef, j, k)
        odds = (0.0, only_j + of_j, only_k + of_k, both + of_j + of_k)
        old = (coef[j] != 0.0) + 2 * (coef[k] != 0.0)
        new, log_odds = other_pattern(rng, old)
        form.variance[j], form.variance[k] = variance_j * (old & 1), variance_k * (old >> 1)
        form.offered[j], form.offered[k] = variance_j * (new & 1), variance_k * (new >> 1)
        exchange(rng, columns, form, truth, two(j, k), log_odds + odds[new] - odds[old])
        enrol(fit, j, old & 1 > 0)
        enrol(fit, k, old >> 1 > 0)


@kernel
def with_variances(rng: Generator, slab: Slab, fit: Fit, form: Form) -> Ints:
    """Make ``form`` ready for the included and the unshrunk coefficients, and list them in order."""
    _set_root(fit, form)
    active = np.empty(fit.members[-1] + len(fit.coef) - form.p, dtype=np.int64)
    count = 0
    for j in range(len(fit.coef)):
        if j >= form.p or fit.coef[j] != 0.0:
            form.variance[j] = _variance(rng, fit.coef[j], slab.rate) if j < form.p else form.variance[j]
            active[count] = j
            count += 1
    spend(fit.meter, count, 5.0 * len(fit.coef))
    return active
