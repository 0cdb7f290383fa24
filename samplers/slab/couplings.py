"""Moves on the Ising prior's a and b.

Where the normaliser is out of reach, the exchange algorithm (Murray, Ghahramani and MacKay 2006) draws
indicators w from the prior at the proposed values. The ratio of w's unnormalised densities, current over
proposed, then takes the place of the normalisers' ratio, and the move is still exact.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.numerics.compiled import inline_kernel, kernel
from shrinkzoo.models.numerics.ising import Lattice, log_normaliser
from shrinkzoo.models.numerics.perfect import QUICK, Region, b_limit, perfect_draw
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.random import accept, jump
from shrinkzoo.samplers.kernels.tally import counted, spend_rows

SIGMA, ALPHA, A, B = range(4)
"""Positions in the array of hyperparameters."""
WALKS = 4
NUDGE = 1e-4
"""The step of a finite difference."""
OVERSHOOT = 0.8
"""A leap lands this far beyond the mode, as a share of its distance from it."""
FARTHEST = 10.0
FEW_RUNS = 4.0
"""With so few runs the conditional is far from normal, and half the leaps give way to random walks."""


class Prior(NamedTuple):
    graph: Lattice
    has_graph: bool
    log_odds: Floats
    root_n: float
    alpha_rate: float
    a_prior: Floats
    """``Sparsity.parts``, whose last row is the wide normal."""
    b_scale: float
    region: Region


class Expansion(NamedTuple):
    """The log normaliser about one (a, b). Its slopes are the prior's mean size and mean pairs."""

    a: float
    b: float
    value: float
    size: float
    pairs: float
    curvature_a: float
    curvature_ab: float
    curvature_b: float


UNEXPANDED = Expansion(*[math.nan] * len(Expansion._fields))


@inline_kernel
def log_normal_part(prior: Prior, part: int, a: float) -> float:
    """What one of its two normals adds to a's prior density."""
    z = (a - prior.a_prior[part, 0]) / prior.a_prior[part, 1]
    return prior.a_prior[part, 2] - 0.5 * z * z if a <= prior.region.highest_a else -math.inf


@inline_kernel
def log_sparsity_prior(prior: Prior, a: float) -> float:
    wide = log_normal_part(prior, 1, a)
    return wide + softplus(log_normal_part(prior, 0, a) - wide) if wide > -math.inf else wide


@kernel
def log_coupling_prior(prior: Prior, a: float, b: float) -> float:
    limit = b_limit(prior.region, a)
    if b > limit:
        return -math.inf
    kept_mass = math.erf(limit / prior.b_scale / math.sqrt(2.0))
    return log_sparsity_prior(prior, a) - 0.5 * (b / prior.b_scale) ** 2 - math.log(kept_mass)


@kernel
def pattern_statistics(graph: Lattice, z: Floats) -> tuple[int, float, int]:
    """The size and the pairs, which a and b multiply; and the runs, on a graph of chains."""
    size = 0
    pairs = 0.0
    runs = 0
    start = graph.start
    neighbour = graph.column
    for j in range(len(z)):
        if z[j] != 0.0:
            leads = True
            for edge in range(start[j], start[j + 1]):
                if neighbour[edge] < j and z[neighbour[edge]] != 0.0:
                    pairs += graph.weight[edge]
                    leads = False
            size += 1
            runs += leads
    return size, pairs, runs


@kernel
def _field(prior: Prior, a: float) -> Floats:
    field = np.empty(len(prior.log_odds))
    for j in range(len(field)):
        field[j] = a + prior.log_odds[j]
    return field


@kernel
def _normaliser(prior: Prior, a: float, b: float, meter: Floats) -> float:
    cut = len(prior.graph.cut)
    spend_rows(meter, len(prior.log_odds) * (8 << cut if cut else 1))  # Cycles take logarithms.
    return log_normaliser(prior.graph, _field(prior, a), b)


@kernel
def _walk(
    rng: Generator,
    prior: Prior,
    size: int,
    pairs: float,
    runs: int,
    hyper: Floats,
    learn: Bools,
    meter: Floats,
) -> None:
    """Random walks along the ridge and across it, with the exact normaliser.

    Along the ridge, a run of average length keeps its odds. Runs are nearly independent, so their number
    says how far each walk can go.
    """
    current = log_coupling_prior(prior, hyper[A], hyper[B]) + hyper[A] * size + hyper[B] * pairs
    current -= _normaliser(prior, hyper[A], hyper[B], meter)
    for move in range(WALKS):
        along = move % 2 == 0 and learn[A] and learn[B]
        step = jump(rng, 1.5 / math.sqrt(1.0 + runs))
        a = hyper[A]
        b = hyper[B]
        if along:
            a += step
            b -= step * (size + 1.0) / (pairs + (1.0 + 0.1 * runs) * 3.0 / prior.b_scale)
        elif learn[A] and (not learn[B] or rng.random() < 0.5):
            a += step * (runs + 1.0) / (size + 1.0)
        else:
            b += step * (runs + 1.0) / (pairs + math.sqrt(1.0 + runs) * 3.0 / prior.b_scale)
        if (a != hyper[A] or b != hyper[B]) and (b > 0.0 or not learn[B]):
            proposed = log_coupling_prior(prior, a, b) + a * size + b * pairs
            proposed -= _normaliser(prior, a, b, meter)
            if counted(meter, accept(rng, proposed - current)):
                hyper[A] = a
                hyper[B] = b
                current = proposed


@kernel
def _expand(prior: Prior, a: float, b: float, meter: Floats) -> Expansion:
    """By finite differences, so that it is the normaliser itself that is differentiated."""
    step = NUDGE * prior.b_scale
    value = _normaliser(prior, a, b, meter)
    a_up = _normaliser(prior, a + NUDGE, b, meter) - value
    a_down = _normaliser(prior, a - NUDGE, b, meter) - value
    b_up = _normaliser(prior, a, b + step, meter) - value
    b_down = _normaliser(prior, a, b - step, meter) - value
    both_up = _normaliser(prior, a + NUDGE, b + step, meter) - value
    return Expansion(
        a,
        b,
        value,
        (a_up - a_down) / (2.0 * NUDGE),
        (b_up - b_down) / (2.0 * step),
        (a_up + a_down) / NUDGE**2,
        (both_up - a_up - b_up) / (NUDGE * step),
        (b_up + b_down) / step**2,
    )


@kernel
def _leap_from(prior: Prior, at: Expansion, size: int, pairs: float) -> tuple[float, ...]:
    """A leap's mean in a and b, and the upper Cholesky factor of its precision."""
    mean, sd = prior.a_prior[1, 0], prior.a_prior[1, 1]
    root_a = math.sqrt(at.curvature_a + 1.0 / sd**2)
    root_ab = at.curvature_ab / root_a
    root_b = math.sqrt(at.curvature_b + 1.0 / prior.b_scale**2 - root_ab**2)
    white_a = (size - at.size - (at.a - mean) / sd**2) / root_a
    white_b = (pairs - at.pairs - at.b / prior.b_scale**2 - root_ab * white_a) / root_b
    newton_b = white_b / root_b
    newton_a = (white_a - root_ab * newton_b) / root_a
    reach = 1.0 + OVERSHOOT
    sharper = 1.0 / math.sqrt(1.0 - OVERSHOOT**2)
    return (
        at.a + reach * newton_a,
        at.b + reach * newton_b,
        sharper * root_a,
        sharper * root_ab,
        sharper * root_b,
    )


@kernel
def _leap(
    rng: Generator, prior: Prior, size: int, pairs: float, hyper: Floats, at: Expansion, meter: Floats
) -> Expansion:
    """Leap past the conditional mode that Newton's method expects, for the reason given in ``scales``."""
    mean_a, mean_b, root_a, root_ab, root_b = _leap_from(prior, at, size, pairs)
    noise_a = rng.standard_normal()
    noise_b = rng.standard_normal()
    b = mean_b + noise_b / root_b
    a = mean_a + (noise_a - root_ab * noise_b / root_b) / root_a
    if not (b > 0.0 and abs(a - at.a) < FARTHEST and abs(b - at.b) < FARTHEST * prior.b_scale):
        return at
    there = _expand(prior, a, b, meter)
    ratio = log_coupling_prior(prior, a, b) - log_coupling_prior(prior, at.a, at.b)
    ratio += (a - at.a) * size + (b - at.b) * pairs - there.value + at.value
    ratio += 0.5 * (noise_a**2 + noise_b**2) - math.log(root_a * root_b)
    mean_a, mean_b, root_a, root_ab, root_b = _leap_from(prior, there, size, pairs)
    noise_a = root_a * (at.a - mean_a) + root_ab * (at.b - mean_b)
    noise_b = root_b * (at.b - mean_b)
    if counted(meter, accept(rng, ratio - 0.5 * (noise_a**2 + noise_b**2) + math.log(root_a * root_b))):
        hyper[A] = a
        hyper[B] = b
        return there
    return at


@kernel
def _exchange(
    rng: Generator, prior: Prior, size: int, pairs: float, hyper: Floats, learn: Bools, meter: Floats
) -> None:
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
        spend_rows(meter, max(sweeps, 1) * (len(drawn) + len(prior.graph.column) / 2))
        drawn_size, drawn_pairs, _ = pattern_statistics(prior.graph, drawn)
        ratio += (a - hyper[A]) * (size - drawn_size) + (b - hyper[B]) * (pairs - drawn_pairs)
        if counted(meter, accept(rng, ratio + math.log(stretch))):
            hyper[A] = a
            hyper[B] = b


@kernel
def update_couplings(
    rng: Generator, prior: Prior, coef: Floats, hyper: Floats, learn: Bools, last: Expansion, meter: Floats
) -> Expansion:
    """``last`` is what the last call returned. It saves expanding the normaliser again."""
    size, pairs, runs = pattern_statistics(prior.graph, coef[: len(prior.log_odds)])
    if not prior.graph.exact:
        _exchange(rng, prior, size, pairs, hyper, learn, meter)
    elif learn[A] and learn[B] and rng.random() < 0.9 * runs / (runs + FEW_RUNS):
        if last.a != hyper[A] or last.b != hyper[B]:
            last = _expand(prior, hyper[A], hyper[B], meter)
        return _leap(rng, prior, size, pairs, hyper, last, meter)
    else:
        _walk(rng, prior, size, pairs, runs, hyper, learn, meter)
    return last
