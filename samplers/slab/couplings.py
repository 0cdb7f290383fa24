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
from shrinkzoo.models.numerics.perfect import Region, b_limit, perfect_draw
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
def update_couplings(rng: Generator, prior: Prior, coef: Floats, hyper: Floats, learn: Bools) -> None:
    """Random walks on a, on b, and along the ridge between them."""
    graph = prior.graph
    size, pairs = size_and_pairs(graph, coef[: len(prior.log_odds)])
    b_range = min(prior.b_scale, b_limit(prior.region, prior.a_prior[0]))
    current = log_normaliser(graph, _field(prior, hyper[A]), hyper[B]) if graph.exact else 0.0
    for move in range(6 if graph.exact else 3):
        step = jump(rng, (2.0 if move % 3 < 2 else 4.0) / math.sqrt(1.0 + size))
        a_step = step if learn[A] and move % 3 != 1 else 0.0
        b_step = -step * b_range / 3.0 if learn[B] and move % 3 != 0 else 0.0
        a = hyper[A] + a_step
        b = hyper[B] + b_step
        ratio = log_coupling_prior(prior, a, b) - log_coupling_prior(prior, hyper[A], hyper[B])
        if a_step == b_step == 0.0 or (learn[B] and b <= 0.0) or not ratio > -math.inf:
            continue
        ratio += a_step * size + b_step * pairs
        proposed = 0.0
        if graph.exact:
            proposed = log_normaliser(graph, _field(prior, a), b)
            ratio -= proposed - current
        else:
            drawn_size, drawn_pairs = size_and_pairs(graph, perfect_draw(rng, graph, _field(prior, a), b))
            ratio -= a_step * drawn_size + b_step * drawn_pairs
        if accept(rng, ratio):
            hyper[A] = a
            hyper[B] = b
            current = proposed
