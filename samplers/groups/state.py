"""What the group moves read and write, and the prior as they use it.

Row j of the coefficients is Normal(0, variance[j] Sigma), and a variance of zero is exclusion.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import kernel
from shrinkzoo.samplers.common.graphs import Sparse
from shrinkzoo.samplers.common.random import inverse_gaussian, log_peak_factor

PI0, PI1, SLAB, T = range(4)
"""Positions in the array of hyperparameters: pi0, pi1, s**2 and t."""


class Prior(NamedTuple):
    sparse: bool
    q: int
    members: Sparse
    group_of: Ints
    rate: Floats
    """Each group's lambda_g, which is state if it is learned. Unused by the sparse-group prior."""
    typical_slab: float
    learns_width: bool
    """Whether lambda or t is learned."""
    adaptive: bool
    learns_pi0: bool
    learns_pi1: bool
    learns_slab: bool = True


@kernel
def nonzero(variance: Floats, among: Ints) -> Ints:
    found = np.empty(len(among), dtype=np.int64)
    count = 0
    for j in among:
        if variance[j] > 0.0:
            found[count] = j
            count += 1
    return found[:count]


@kernel
def count_included(prior: Prior, variance: Floats) -> Ints:
    counts = np.zeros(len(prior.rate), dtype=np.int64)
    for j in range(len(prior.group_of)):
        if variance[j] > 0.0:
            counts[prior.group_of[j]] += 1
    return counts


@kernel
def chance_on_though_empty(hyper: Floats, size: int) -> float:
    """For the sparse-group prior, the probability that an empty group is on, with every member off."""
    on = (1.0 - hyper[PI0]) * hyper[PI1] ** size
    return on / (on + hyper[PI0])


@kernel
def slab_draw(rng: Generator, hyper: Floats) -> float:
    """A variance for one feature of the sparse-group prior."""
    return hyper[SLAB] * rng.standard_normal() ** 2


@kernel
def offer_group(rng: Generator, prior: Prior, hyper: Floats, g: int, members: Ints, variance: Floats) -> int:
    """Give an empty group the variances it would have if on, from their prior. Returns how many are not zero.

    That is none if the group turns out to be on already, with every member off.
    """
    if not prior.sparse:
        value = 2.0 * rng.standard_gamma(0.5 * (len(members) * prior.q + 1)) / prior.rate[g] ** 2
        for j in members:
            variance[j] = value
        return len(members)
    count = 0
    if rng.random() >= chance_on_though_empty(hyper, len(members)):
        for j in members:
            if rng.random() >= hyper[PI1]:
                variance[j] = slab_draw(rng, hyper)
                count += 1
    return count


@kernel
def draw_variances(rng: Generator, prior: Prior, hyper: Floats, white: Floats, variance: Floats) -> None:
    """The variances given the coefficients, which ``white`` holds in units where Sigma is the identity."""
    start, members = prior.members
    for g in range(len(prior.rate)):
        group_length = 0.0
        for position in range(start[g], start[g + 1]):
            j = members[position]
            length = 0.0
            for c in range(prior.q):
                length += white[j, c] ** 2
            group_length += length
            variance[j] = 0.0
            if prior.sparse and length > 0.0:
                # tau**2 / (2 s**2) is a generalised inverse Gaussian of order (1 - q) / 2.
                log_x = math.log(length / (4.0 * hyper[SLAB]))
                variance[j] = (
                    2.0 * hyper[SLAB] * math.exp(log_peak_factor(rng, 1.0 - 0.5 * prior.q, math.inf, log_x))
                )
        if not prior.sparse and group_length > 0.0:
            # Section 2.3, with the sign of its exponent corrected: the mean is lambda_g / length.
            value = 1.0 / inverse_gaussian(rng, math.sqrt(group_length) / prior.rate[g], prior.rate[g] ** 2)
            for position in range(start[g], start[g + 1]):
                variance[members[position]] = value


@kernel
def draw_probability(rng: Generator, ones: int, zeros: int) -> float:
    """From a uniform prior and those counts, kept where its logit is finite."""
    first, second = rng.standard_gamma(1.0 + ones), rng.standard_gamma(1.0 + zeros)
    return min(max(first / (first + second), 1e-15), 1.0 - 1e-15)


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
def draw_hyperparameters(rng: Generator, prior: Prior, hyper: Floats, variance: Floats, on: Ints) -> None:
    """All of them. ``on`` is filled with each group's own indicator, drawn along the way."""
    counts = count_included(prior, variance)
    start = prior.members.start
    n_on = n_offered = n_included = 0
    for g in range(len(counts)):
        size = start[g + 1] - start[g]
        on[g] = counts[g] > 0 or (prior.sparse and rng.random() < chance_on_though_empty(hyper, size))
        n_on = n_on + on[g]
        n_offered = n_offered + on[g] * size
        n_included = n_included + counts[g]
    if prior.learns_pi0:
        hyper[PI0] = draw_probability(rng, len(counts) - n_on, n_on)
    if prior.sparse:
        if prior.learns_pi1:
            hyper[PI1] = draw_probability(rng, n_offered - n_included, n_included)
        total = 0.0
        for j in range(len(prior.group_of)):
            total += variance[j]
        if prior.learns_slab:
            hyper[SLAB] = (hyper[T] + 0.5 * total) / rng.standard_gamma(1.0 + 0.5 * n_included)
        if prior.learns_width:  # 1 / t is an inverse Gaussian.
            inverse_mean = math.sqrt(0.5 * prior.typical_slab * hyper[SLAB])
            hyper[T] = 1.0 / inverse_gaussian(rng, inverse_mean, 2.0 / hyper[SLAB])
    elif prior.learns_width:
        step = 1 if prior.adaptive else len(counts)
        for first in range(0, len(counts), step):
            _draw_lam(rng, prior, variance, first, first + step)
