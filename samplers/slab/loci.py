"""Choose afresh among a locus's explanations, of up to three features each.

Two sets of features may explain a signal alike while every way between them, one feature at a time, is far
worse. So some candidates are drawn from the locus, as an auxiliary variable (Liang, Livingstone and Griffin
2022), and every subset of them is weighed at once. The weights come from a normal stand-in for the slab, and
Metropolis-Hastings corrects for that.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import inline_kernel, kernel, weighted_dot
from shrinkzoo.models.numerics.packed import Matrix, column
from shrinkzoo.samplers.kernels.graphs import Sparse, pick
from shrinkzoo.samplers.kernels.random import accept
from shrinkzoo.samplers.kernels.tally import counted, spend
from shrinkzoo.samplers.kernels.truth import Truth, conclude, declare, misfit
from shrinkzoo.samplers.slab.state import Fit, Slab, prior_log_odds, set_coefficient

MOST_CANDIDATES = 24
BLANKS = 3
"""The first places in a list of candidates are blank, and fill out a smaller subset to three."""
_REAL = range(BLANKS, BLANKS + MOST_CANDIDATES)
_ALL = [(*range(3 - size), *real) for size in range(4) for real in itertools.combinations(_REAL, size)]
SUBSETS = np.array(sorted(_ALL, key=max))
"""Those of the first m candidates come first."""


class Loci(NamedTuple):
    """Each locus's features, and each one's chance of being a candidate."""

    members: Sparse
    if_out: Floats
    if_in: Floats


class Candidates(NamedTuple):
    """Their joint likelihood with all of them taken out, and their priors."""

    precision: Floats
    """The information, plus the stand-in's precision."""
    pull: Floats
    variance: Floats
    """The stand-in's. It touches the slab where a coefficient's size is rate * variance."""
    log_odds: Floats
    coupling: Floats
    rate: float


@inline_kernel
def _excess(each: Candidates, k: int, value: float) -> float:
    """How far the slab's log density is above the stand-in's."""
    return (abs(value) - each.rate * each.variance[k]) ** 2 / (2.0 * each.variance[k]) if k >= BLANKS else 0.0


@inline_kernel
def _solve(
    each: Candidates, subset: int, noise: tuple[float, float, float]
) -> tuple[float, float, tuple[float, float, float]]:
    """A subset's log weight under the stand-in, and the excess and values of the draw that has this noise."""
    a, b, c = SUBSETS[subset, 0], SUBSETS[subset, 1], SUBSETS[subset, 2]
    matrix = each.precision
    first = matrix[a, a]
    b_on_a = matrix[a, b] / first
    c_on_a = matrix[a, c] / first
    second = matrix[b, b] - b_on_a * matrix[a, b]
    c_on_b = (matrix[b, c] - c_on_a * matrix[a, b]) / second
    third = matrix[c, c] - c_on_a * matrix[a, c] - c_on_b * c_on_b * second
    pull_a = each.pull[a]
    pull_b = each.pull[b] - b_on_a * pull_a
    pull_c = each.pull[c] - c_on_a * pull_a - c_on_b * pull_b
    weight = 0.5 * (pull_a**2 / first + pull_b**2 / second + pull_c**2 / third)
    weight += each.log_odds[a] + each.log_odds[b] + each.log_odds[c]
    weight -= math.log(math.sqrt(first) * math.sqrt(second) * math.sqrt(third))
    weight += each.coupling[a, b] + each.coupling[a, c] + each.coupling[b, c]
    value_c = (pull_c + noise[2] * math.sqrt(third)) / third
    value_b = (pull_b + noise[1] * math.sqrt(second)) / second - c_on_b * value_c
    value_a = (pull_a + noise[0] * math.sqrt(first)) / first - b_on_a * value_b - c_on_a * value_c
    excess = _excess(each, a, value_a) + _excess(each, b, value_b) + _excess(each, c, value_c)
    return weight, excess, (value_a, value_b, value_c)


@kernel
def _describe(columns: Matrix, slab: Slab, fit: Fit, features: Ints, auxiliary: Floats) -> Candidates:
    """``auxiliary`` is that variable's part of their log odds. The features are taken out."""
    count = len(features)
    for k in range(BLANKS, count):
        set_coefficient(columns, fit, features[k], 0.0)
    log_odds = np.zeros(count)
    precision = np.zeros((count, count))
    coupling = np.zeros((count, count))
    pull = np.zeros(count)
    variance = np.empty(count)
    x = np.empty((count, len(fit.residual)))
    for k in range(BLANKS):
        precision[k, k] = 1.0
    for k in range(BLANKS, count):
        j = features[k]
        source = column(columns, j)
        for i in range(len(source)):
            x[k, i] = source[i]
        for other in range(BLANKS, k + 1):
            precision[other, k] = weighted_dot(fit.weight, x[other], source)
            for edge in range(slab.graph.start[j], slab.graph.start[j + 1]):
                if slab.graph.column[edge] == features[other]:
                    coupling[other, k] = slab.b * slab.graph.weight[edge]
        pull[k] = weighted_dot(fit.weight, source, fit.residual)
        variance[k] = (abs(pull[k]) / precision[k, k] + 1.0 / slab.rate) / slab.rate
        precision[k, k] += 1.0 / variance[k]
        log_odds[k] = auxiliary[k] + prior_log_odds(slab, fit.coef, j) - 0.5 * slab.rate**2 * variance[k]
        log_odds[k] += math.log(slab.rate * math.sqrt(0.5 * math.pi))
    spend(fit.meter, 10.0 + count, 0.5 * count**2 * len(fit.residual))
    return Candidates(precision, pull, variance, log_odds, coupling, slab.rate)


@kernel
def _weigh(each: Candidates, held: int, meter: Floats) -> tuple[Floats, float, float]:
    """Running totals of the subsets' weights, the log of their sum, and the excess at the mean of ``held``.

    Each weight allows for the excess at its subset's mean. ``held`` has a bit for each candidate that is in.
    """
    real = len(each.pull) - BLANKS
    weights = np.empty(1 + real + real * (real - 1) * (real + 1) // 6)
    top = -math.inf
    allowed = math.nan
    for subset in range(len(weights)):
        weight, excess, _ = _solve(each, subset, (0.0, 0.0, 0.0))
        weights[subset] = weight + excess
        top = max(top, weight + excess)
        if (1 << SUBSETS[subset, 0] | 1 << SUBSETS[subset, 1] | 1 << SUBSETS[subset, 2]) >> BLANKS == held:
            allowed = excess
    total = 0.0
    for subset in range(len(weights)):
        total += math.exp(weights[subset] - top)
        weights[subset] = total
    spend(meter, len(weights), 0.0)
    return weights, top + math.log(total), allowed


@inline_kernel
def _place(
    columns: Matrix, fit: Fit, features: Ints, subset: int, values: tuple[float, float, float]
) -> None:
    for k in range(3):
        if SUBSETS[subset, k] >= BLANKS:
            set_coefficient(columns, fit, features[SUBSETS[subset, k]], values[k])


@kernel
def redraw_locus(
    rng: Generator, columns: Matrix, slab: Slab, fit: Fit, truth: Truth | None, loci: Loci
) -> None:
    start, members = loci.members
    if len(start) < 2:
        return
    locus = int(rng.random() * (len(start) - 1))
    features = np.empty(BLANKS + MOST_CANDIDATES, dtype=np.int64)
    log_odds = np.zeros(len(features))
    values = np.zeros(len(features))
    count = BLANKS
    size = 0
    held = 0
    for position in range(start[locus], start[locus + 1]):
        value = fit.coef[members[position]]
        if rng.random() < (loci.if_out[position] if value == 0.0 else loci.if_in[position]):
            size += value != 0.0
            if count == len(features) or size > 3:
                return
            features[count] = members[position]
            log_odds[count] = math.log(loci.if_in[position] / loci.if_out[position])
            values[count] = value
            held |= (value != 0.0) << (count - BLANKS)
            count += 1

    each = _describe(columns, slab, fit, features[:count], log_odds)
    weights, log_total, allowed = _weigh(each, held, fit.meter)
    subset = pick(rng, weights)
    noise = (rng.standard_normal(), rng.standard_normal(), rng.standard_normal())
    _, excess, proposal = _solve(each, subset, noise)
    # The posterior over the proposal density: first at the new coefficients, and then at the old.
    ratio = log_total + excess - _solve(each, subset, (0.0, 0.0, 0.0))[1]
    if truth is not None:
        _place(columns, fit, features, subset, proposal)
        for k in range(BLANKS, count):
            declare(truth, features[k], values[k])
        ratio += misfit(columns, truth)
        each = _describe(columns, slab, fit, features[:count], log_odds)
        _, log_total, allowed = _weigh(each, held, fit.meter)
    ratio += allowed - log_total
    for k in range(BLANKS, count):
        ratio -= _excess(each, k, values[k]) if values[k] != 0.0 else 0.0
    accepted = counted(fit.meter, accept(rng, ratio))
    if accepted:
        _place(columns, fit, features, subset, proposal)
    for k in range(BLANKS, BLANKS if accepted else count):
        set_coefficient(columns, fit, features[k], values[k])
    if truth is not None:
        conclude(truth, accepted)
