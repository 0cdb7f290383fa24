"""Moves on the coefficients. The likelihood is the Gaussian with this ``score`` and ``weight``."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import dot, kernel, vector_kernel, weighted_dot
from shrinkzoo.models.numerics.ising import Lattice, neighbour_sum
from shrinkzoo.models.numerics.linalg import factorise
from shrinkzoo.models.numerics.packed import Columns, column, column_dot, sum_for
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI, laplace_evidence, softplus
from shrinkzoo.samplers.common.gaussian import gaussian_draw, scaled_columns
from shrinkzoo.samplers.common.graphs import Neighbours, propose_partner
from shrinkzoo.samplers.common.problem import Problem
from shrinkzoo.samplers.common.random import accept, inverse_gaussian, positive_normal

BLOCK = 32


class Fit(NamedTuple):
    coef: Floats
    eta: Floats
    score: Floats
    weight: Floats
    information: Floats
    """Each column's curvature under ``weight``."""


class Slab(NamedTuple):
    """The prior at the current hyperparameters."""

    graph: Lattice
    log_odds: Floats
    a: float
    b: float
    rate: float


@vector_kernel
def set_coefficient(fit: Fit, x: Floats, j: int, value: float) -> None:
    change = value - fit.coef[j]
    eta = fit.eta
    score = fit.score
    weight = fit.weight
    for i in range(len(x)):
        eta[i] += change * x[i]
        score[i] -= change * weight[i] * x[i]
    fit.coef[j] = value


@kernel
def _slab_draw(rng: Generator, z: float, rate: float, log_positive: float) -> float:
    """From the two truncated normals that a Laplace prior gives, in units of the standard error."""
    sign = 1.0 if accept(rng, log_positive) else -1.0
    return sign * positive_normal(rng, sign * z - rate)


@vector_kernel
def gibbs_pass(rng: Generator, columns: Columns, slab: Slab, fit: Fit, chance: Floats) -> None:
    """Draw each indicator and coefficient together, from their exact conditional.

    If ``chance`` is not empty, it gets each conditional probability of inclusion.
    """
    coef = fit.coef
    score = fit.score
    information = fit.information
    log_odds = slab.log_odds
    start = slab.graph.start
    neighbour = slab.graph.column
    weight = slab.graph.weight
    least = math.inf
    for j in range(len(log_odds)):
        least = min(least, information[j])
    # No Bayes factor exceeds exp(this + z**2 / 2), so most features are settled without computing theirs.
    ceiling = math.log(slab.rate / math.sqrt(least)) + LOG_ROOT_2PI
    total = sum_for(columns, score)
    for j in range(len(log_odds)):
        pull = column_dot(columns, j, score, total) + information[j] * coef[j]
        prior = slab.a + log_odds[j]
        threshold = -rng.standard_exponential()
        for edge in range(start[j], start[j + 1]):
            if coef[neighbour[edge]] != 0.0:
                prior += slab.b * weight[edge]
        value = 0.0
        if len(chance) > 0 or prior + ceiling + 0.5 * pull * pull / information[j] > threshold:
            root = math.sqrt(information[j])
            evidence, log_positive = laplace_evidence(pull / root, slab.rate / root)
            log_included = -softplus(-prior - evidence)
            if len(chance) > 0:
                chance[j] += math.exp(log_included)
            if log_included > threshold:
                value = _slab_draw(rng, pull / root, slab.rate / root, log_positive) / root
        if value != coef[j]:
            set_coefficient(fit, column(columns, j), j, value)
            total = sum_for(columns, score)


@kernel
def nonzero(coef: Floats) -> Ints:
    found = np.empty(len(coef), dtype=np.int64)
    count = 0
    for j in range(len(coef)):
        if coef[j] != 0.0:
            found[count] = j
            count += 1
    return found[:count]


@kernel
def swap_features(rng: Generator, columns: Columns, slab: Slab, fit: Fit, partners: Neighbours) -> None:
    """Offer an included feature's place to a correlated one, with both coefficients integrated out."""
    coef = fit.coef
    included = nonzero(fit.coef[: len(slab.log_odds)])
    size = len(included)
    p = len(slab.log_odds)
    for _ in range(max(size, min(10 * size, p // 40))):  # More where a full pass costs more.
        slot = int(rng.random() * len(included))
        j = included[slot]
        k, _, ratio = propose_partner(rng, partners, j)
        if coef[k] != 0.0:
            continue
        old = coef[j]
        root_j = math.sqrt(fit.information[j])
        root_k = math.sqrt(fit.information[k])
        x_j, x_k = column(columns, j), column(columns, k)
        z_j = dot(x_j, fit.score) / root_j + root_j * old
        z_k = (dot(x_k, fit.score) + old * weighted_dot(fit.weight, x_j, x_k)) / root_k
        coef[j] = 0.0
        ratio += slab.b * (neighbour_sum(slab.graph, coef, k) - neighbour_sum(slab.graph, coef, j))
        coef[j] = old
        evidence, log_positive = laplace_evidence(z_k, slab.rate / root_k)
        ratio += slab.log_odds[k] - slab.log_odds[j] + evidence - laplace_evidence(z_j, slab.rate / root_j)[0]
        if accept(rng, ratio):
            set_coefficient(fit, x_j, j, 0.0)
            set_coefficient(fit, x_k, k, _slab_draw(rng, z_k, slab.rate / root_k, log_positive) / root_k)
            included[slot] = k


@kernel
def draw_included(rng: Generator, problem: Problem, rate: float, fit: Fit) -> None:
    """Redraw the included and unshrunk coefficients in blocks, through the Laplace's normal mixture."""
    size = len(fit.coef)
    p = len(fit.coef) - len(problem.unshrunk_mean)
    block = np.empty(size, dtype=np.int64)
    log_variance = np.empty(size)
    count = 0
    for j in range(size):
        if j >= p:
            log_variance[j] = problem.unshrunk_log_variance[j - p]
        elif fit.coef[j] != 0.0:
            log_variance[j] = -math.log(inverse_gaussian(rng, abs(fit.coef[j]) / rate, rate * rate))
        else:
            continue
        block[count] = j
        count += 1
    root_weight = np.empty(len(fit.weight))
    for i in range(len(root_weight)):
        root_weight[i] = math.sqrt(fit.weight[i])
    # Correlated features tend to be adjacent, and a random shift keeps any pair from always being parted.
    width = count if count <= 2 * BLOCK else BLOCK
    for first in range(0 if width == count else -int(rng.random() * width), count, max(width, 1)):
        part = block[max(first, 0) : min(first + width, count)]
        sd, phi = scaled_columns(problem.columns, log_variance, part, root_weight)
        upper, factorised = factorise(phi)
        if factorised:
            u = np.empty(len(part))
            for k in range(len(part)):
                u[k] = fit.coef[part[k]] / sd[k]
            gaussian_draw(rng, phi, upper, root_weight, u, fit.eta, fit.score)
            for k in range(len(part)):
                fit.coef[part[k]] = u[k] * sd[k]
