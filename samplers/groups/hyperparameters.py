"""The group priors' hyperparameters, given the variances."""

import math

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import kernel
from shrinkzoo.samplers.groups.state import LEAST, PI0, PI1, SLAB, Prior, T, count_included, n_features
from shrinkzoo.samplers.groups.switches import Switches, count_eligible, draw_switches, shift_rate
from shrinkzoo.samplers.kernels.random import inverse_gaussian


@kernel
def _draw_probability(rng: Generator, ones: int, zeros: int) -> float:
    """From a uniform prior and those counts, kept where its logit is finite."""
    first, second = rng.standard_gamma(1.0 + ones), rng.standard_gamma(1.0 + zeros)
    return min(max(first / (first + second), LEAST), 1.0 - LEAST)


@kernel
def _draw_lam(rng: Generator, prior: Prior, variance: Floats, first: int, last: int) -> None:
    """The lambda that those groups share. Its square is gamma, with excluded groups integrated out."""
    start, members = prior.members
    shape = 0.5
    rate = 0.5 * prior.typical_slab / prior.q
    for g in range(first, last):
        size = start[g + 1] - start[g]
        own = variance[members[start[g]]]
        if own > 0.0:
            shape += 0.5 * (size * prior.q + 1)
            rate += 0.5 * size * own
    square = rng.standard_gamma(shape) / rate
    for g in range(first, last):
        prior.rate[g] = math.sqrt((start[g + 1] - start[g]) * square)


@kernel
def draw_hyperparameters(
    rng: Generator, prior: Prior, hyper: Floats, switches: Switches, variance: Floats
) -> None:
    """All of them, and the groups' switches."""
    draw_switches(rng, prior, hyper, switches, variance)
    groups = len(switches.on)
    if prior.learns_pi0:
        n_on = 0
        for on in switches.on:
            n_on += on
        hyper[PI0] = _draw_probability(rng, groups - n_on, n_on)
    if not prior.sparse:
        step = 1 if prior.adaptive else groups
        for first in range(0, groups * prior.learns_width, step):
            _draw_lam(rng, prior, variance, first, first + step)
        return

    included = 0
    total = 0.0
    for j in range(n_features(prior)):
        included += variance[j] > 0.0
        total += variance[j]
    if prior.learns_pi0:
        shift_rate(rng, prior, hyper, switches, count_included(prior, variance), included)
    if prior.learns_pi1:
        hyper[PI1] = _draw_probability(rng, count_eligible(switches) - included, included)
    if prior.learns_slab:
        hyper[SLAB] = (hyper[T] + 0.5 * total) / rng.standard_gamma(1.0 + 0.5 * included)
    if prior.learns_width:  # 1 / t is an inverse Gaussian.
        inverse_mean = math.sqrt(0.5 * prior.typical_slab * hyper[SLAB])
        hyper[T] = 1.0 / inverse_gaussian(rng, inverse_mean, 2.0 / hyper[SLAB])
