"""What the group moves read and write, and the prior as they use it.

Row j of the coefficients is normal, with variance[j] times the slab's covariance. A variance of zero is
exclusion.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import inline_kernel, kernel, lean_kernel
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.graphs import Sparse, row_of
from shrinkzoo.samplers.kernels.random import inverse_gaussian, log_peak_factor

PI0, PI1, SLAB, T = range(4)
"""Positions in the array of hyperparameters: pi0, pi1, s**2 and t."""
LEAST = 1e-15
"""A probability stays this far from 0 and 1, so that its log odds are finite."""


class Prior(NamedTuple):
    sparse: bool
    q: int
    members: Sparse
    holders: Sparse
    """Each feature's groups."""
    fixed_shape: bool
    """Whether the slab sees only Sigma's size, as is always so with one response, and not its shape."""
    rate: Floats
    """Each group's lambda_g, which is state if it is learned. Unused by the sparse-group prior."""
    typical_slab: float
    learns_width: bool
    """Whether lambda or t is learned."""
    adaptive: bool
    learns_pi0: bool
    learns_pi1: bool
    learns_slab: bool = True


@inline_kernel
def n_features(prior: Prior) -> int:
    return len(prior.holders.start) - 1


@kernel
def count_included(prior: Prior, variance: Floats) -> Ints:
    counts = np.zeros(len(prior.rate), dtype=np.int64)
    for j in range(n_features(prior)):
        if variance[j] > 0.0:
            for g in row_of(prior.holders, j):
                counts[g] += 1
    return counts


@lean_kernel
def is_inside(probability: float) -> bool:
    return LEAST < probability < 1.0 - LEAST


@lean_kernel
def shifted(probability: float, step: float) -> float:
    """With that much added to its log odds."""
    return 1.0 / (1.0 + (1.0 - probability) / probability * math.exp(-step))


@inline_kernel
def follows(rng: Generator, on: bool, old: float, new: float) -> int:
    """An indicator whose chance of being 0 goes from old to new. It changes as seldom as that allows."""
    if on:
        return int(new <= old or rng.random() * (1.0 - old) < 1.0 - new)
    return int(new < old and rng.random() * old > new)


@lean_kernel
def chance_on_though_empty(hyper: Floats, size: int) -> float:
    """For the sparse-group prior, the probability that an empty group is on, with every member off."""
    on = (1.0 - hyper[PI0]) * hyper[PI1] ** size
    return on / (on + hyper[PI0])


@lean_kernel
def log_odds_of_first(hyper: Floats, size: int) -> float:
    """The prior log odds of one feature against none, in a group whose other members are all out."""
    all_off = math.log1p(-hyper[PI0]) + size * math.log(hyper[PI1])
    return math.log((1.0 - hyper[PI1]) / hyper[PI1]) - softplus(math.log(hyper[PI0]) - all_off)


@kernel
def slab_draw(rng: Generator, hyper: Floats) -> float:
    """A variance for one feature of the sparse-group prior."""
    return hyper[SLAB] * rng.standard_normal() ** 2


@kernel
def variance_draw(rng: Generator, prior: Prior, hyper: Floats, g: int, size: int) -> float:
    """That, or else the variance that all the members of group g share."""
    if prior.sparse:
        return slab_draw(rng, hyper)
    return 2.0 * rng.standard_gamma(0.5 * (size * prior.q + 1)) / prior.rate[g] ** 2


@kernel
def offer_members(
    rng: Generator, prior: Prior, hyper: Floats, g: int, members: Ints, variance: Floats
) -> int:
    """Give them the variances they would have were g on, from their prior. Returns how many are not zero."""
    if not prior.sparse:
        value = variance_draw(rng, prior, hyper, g, len(members))
        for j in members:
            variance[j] = value
        return len(members)
    count = 0
    for j in members:
        if rng.random() >= hyper[PI1]:
            variance[j] = slab_draw(rng, hyper)
            count += 1
    return count


@kernel
def offer_group(rng: Generator, prior: Prior, hyper: Floats, g: int, members: Ints, variance: Floats) -> int:
    """The same for an empty group whose switch is integrated out. None is offered if it proves to be on."""
    if prior.sparse and rng.random() < chance_on_though_empty(hyper, len(members)):
        return 0
    return offer_members(rng, prior, hyper, g, members, variance)


@lean_kernel
def _length(white: Floats, stretch: Floats, j: int) -> float:
    """A row's squared length under the slab's covariance."""
    length = 0.0
    for c in range(len(stretch)):
        length += white[j, c] ** 2 / stretch[c]
    return length


@kernel
def draw_variances(
    rng: Generator, prior: Prior, hyper: Floats, white: Floats, stretch: Floats, variance: Floats
) -> None:
    """The variances given the coefficients, which ``white`` holds in the units of a ``Frame``."""
    if prior.sparse:
        for j in range(n_features(prior)):
            variance[j] = 0.0
            length = _length(white, stretch, j)
            if length > 0.0:
                # tau**2 / (2 s**2) is a generalised inverse Gaussian of order (1 - q) / 2.
                log_x = math.log(length / (4.0 * hyper[SLAB]))
                log_ratio = log_peak_factor(rng, 1.0 - 0.5 * prior.q, math.inf, log_x)
                variance[j] = 2.0 * hyper[SLAB] * math.exp(log_ratio)
        return
    for g in range(len(prior.rate)):
        length = 0.0
        value = 0.0
        for j in row_of(prior.members, g):
            length += _length(white, stretch, j)
        if length > 0.0:
            # Section 2.3, with the sign of its exponent corrected: the mean is lambda_g / length.
            value = 1.0 / inverse_gaussian(rng, math.sqrt(length) / prior.rate[g], prior.rate[g] ** 2)
        for j in row_of(prior.members, g):
            variance[j] = value
