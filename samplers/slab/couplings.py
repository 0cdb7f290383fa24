"""Moves on the Ising prior's a and b.

Where the normaliser is out of reach, the exchange algorithm (Murray, Ghahramani and MacKay 2006) draws
indicators w from the prior at the proposed values. The ratio of w's unnormalised densities, current over
proposed, then takes the place of the normalisers' ratio, and the move is still exact.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.numerics.compiled import kernel
from shrinkzoo.models.numerics.ising import Lattice, log_normaliser, neighbour_sum
from shrinkzoo.models.numerics.perfect import QUICK, Region, b_limit, perfect_draw
from shrinkzoo.samplers.common.random import accept, jump
from shrinkzoo.samplers.slab.moves import nonzero

SIGMA, ALPHA, A, B = range(4)
"""Positions in the array of hyperparameters."""


class Prior(NamedTuple):
    graph: Lattice
    has_graph: bool
    log_odds: Floats
    alpha_rate: float
    omega_prior: tuple[float, float]
    a_prior: tuple[float, float]
    b_scale: float
    region: Region


@kernel
def log_coupling_prior(prior: Prior, a: float, b: float) -> float:
    limit = b_limit(prior.region, a)
    if a > prior.region.highest_a or b > limit:
        return -math.inf
    mean, sd = prior.a_prior
    kept_mass = math.erf(limit / prior.b_scale / math.sqrt(2.0))
    return -0.5 * (((a - mean) / sd) ** 2 + (b / prior.b_scale) ** 2) - math.log(kept_mass)


@kernel
def size_and_pairs(graph: Lattice, z: Floats) -> tuple[int, float]:
    """The statistics that a and b multiply."""
    included = nonzero(z)
    pairs = 0.0
    for j in included:
        pairs += 0.5 * neighbour_sum(graph, z, j)
    return len(included), pairs


@kernel
def _field(prior: Prior, a: float) -> Floats:
    field = np.empty(len(prior.log_odds))
    for j in range(len(field)):
        field[j] = a + prior.log_odds[j]
    return field


@kernel
def _walk(rng: Generator, prior: Prior, size: int, pairs: float, hyper: Floats, learn: Bools) -> None:
    """Random walks on a, on b, and along the ridge between them, with the exact normaliser."""
    current = log_coupling_prior(prior, hyper[A], hyper[B]) + hyper[A] * size + hyper[B] * pairs
    current -= log_normaliser(prior.graph, _field(prior, hyper[A]), hyper[B])
    for move in range(6):
        step = jump(rng, (2.0 if move % 3 < 2 else 4.0) / math.sqrt(1.0 + size))
        a = hyper[A] + (step if learn[A] and move % 3 != 1 else 0.0)
        b = hyper[B] - (step * prior.b_scale / 3.0 if learn[B] and move % 3 != 0 else 0.0)
        if (a != hyper[A] or b != hyper[B]) and (b > 0.0 or not learn[B]):
            proposed = log_coupling_prior(prior, a, b) + a * size + b * pairs
            proposed -= log_normaliser(prior.graph, _field(prior, a), b)
            if accept(rng, proposed - current):
                hyper[A] = a
                hyper[B] = b
                current = proposed


@kernel
def _exchange(rng: Generator, prior: Prior, size: int, pairs: float, hyper: Floats, learn: Bools) -> None:
    """Random walks on a, on b, and along the ridge, where b keeps its share of the limit."""
    for moves_a, moves_b in ((True, False), (False, True), (True, True)):
        if (moves_a and not learn[A]) or (moves_b and not learn[B]):
            continue
        a = hyper[A]
        b = hyper[B]
        limit = b_limit(prior.region, a)
        step = jump(rng, 1.5 / math.sqrt(1.0 + size))
        stretch = 1.0
        if moves_a:
            a += step
            stretch = b_limit(prior.region, a) / limit if moves_b else 1.0
            b *= stretch
        else:
            b += step * min(prior.b_scale, limit) / 3.0
        ratio = log_coupling_prior(prior, a, b) - log_coupling_prior(prior, hyper[A], hyper[B])
        if (learn[B] and b <= 0.0) or not ratio > -math.inf:
            continue
        # The bounds meet soon, except near the limit.
        sweeps = int(QUICK * max(b / b_limit(prior.region, a), 0.5) ** 3)
        drawn = perfect_draw(rng, prior.graph, _field(prior, a), b, sweeps)
        drawn_size, drawn_pairs = size_and_pairs(prior.graph, drawn)
        ratio += (a - hyper[A]) * (size - drawn_size) + (b - hyper[B]) * (pairs - drawn_pairs)
        if accept(rng, ratio + math.log(stretch)):
            hyper[A] = a
            hyper[B] = b


@kernel
def update_couplings(rng: Generator, prior: Prior, coef: Floats, hyper: Floats, learn: Bools) -> None:
    size, pairs = size_and_pairs(prior.graph, coef[: len(prior.log_odds)])
    if prior.graph.exact:
        _walk(rng, prior, size, pairs, hyper, learn)
    else:
        _exchange(rng, prior, size, pairs, hyper, learn)
