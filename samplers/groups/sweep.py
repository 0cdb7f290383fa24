"""A chain of the group samplers: the moves, in order."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Bools, Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, kernel
from shrinkzoo.models.numerics.evidence import Noise, decompose, scaled_rows
from shrinkzoo.models.numerics.linalg import cholesky, solve_transposed
from shrinkzoo.models.numerics.packed import Columns, weigh_rows
from shrinkzoo.samplers.common.chain import Plan, State, Tally, rounds
from shrinkzoo.samplers.common.graphs import Neighbours
from shrinkzoo.samplers.common.likelihood import GAUSSIAN, Response, augment
from shrinkzoo.samplers.common.pairs import Pairs
from shrinkzoo.samplers.common.row_variances import RowVariances, move_ratio
from shrinkzoo.samplers.groups.collapsed import collapsed_moves
from shrinkzoo.samplers.groups.conditional import (
    add_rows,
    draw_rows,
    flip_features,
    flip_groups,
    swap_features,
)
from shrinkzoo.samplers.groups.pairs import flip_pairs
from shrinkzoo.samplers.groups.state import Prior, draw_hyperparameters, draw_variances, nonzero

SWAPS, PAIRS, COLLAPSED = range(3)
"""The optional moves."""
RATES = 4
"""A chain's hyperparameters are so many scalars, the prior's rates, and the rows of Sigma's root."""


class Problem(NamedTuple):
    columns: Columns
    """(features + unshrunk, rows)."""
    target: Floats
    """(responses, rows): a Gaussian response less its offset and the prior mean of its fit."""
    missing: Bools
    """Like ``target``, or empty if nothing is missing."""
    binary: Response
    """Used in its place outside the Gaussian family. Its offset holds the prior mean of the fit too."""
    noise: Noise
    unshrunk_variance: float


@kernel
def _whiten(root: Floats, rows: Floats) -> Floats:
    """root'^-1 rows, where Sigma = root' root and ``rows`` is (responses, anything)."""
    result = rows.copy()
    for c in range(len(root)):
        for earlier in range(c):
            factor = root[earlier, c]
            for i in range(rows.shape[1]):
                result[c, i] -= factor * result[earlier, i]
        factor = 1.0 / root[c, c]
        for i in range(rows.shape[1]):
            result[c, i] *= factor
    return result


@kernel
def _draw_root(rng: Generator, scatter: Floats, noise: Noise, root: Floats) -> bool:
    """The Cholesky factor of an inverse-Wishart Sigma, by Bartlett's method. False if there is none."""
    q = len(root)
    for c in range(q):
        scatter[c, c] += noise.scale
    if not cholesky(scatter):
        return False
    # With U'U the scatter, and A upper triangular such that A A' is a standard Wishart, root = A^-1 U.
    for c in range(q - 1, -1, -1):
        for b in range(c, q):
            root[c, b] = scatter[c, b]
        for later in range(c + 1, q):
            factor = rng.standard_normal()
            for b in range(later, q):
                root[c, b] -= factor * root[later, b]
        factor = 1.0 / math.sqrt(2.0 * rng.standard_gamma(0.5 * (noise.n + 3 + c)))
        for b in range(c, q):
            root[c, b] *= factor
    return True


@kernel
def _impute(rng: Generator, missing: Bools, root: Floats, target: Floats, residual: Floats) -> None:
    """Redraw each row's missing entries jointly, given its others. ``residual`` is whitened."""
    q = len(root)
    inverse = _whiten(root, np.eye(q))
    gaps = np.empty(q, dtype=np.int64)
    step = np.empty(q)
    for i in range(target.shape[1]):
        size = 0
        for c in range(q):
            if missing[c, i]:
                gaps[size] = c
                size += 1
        if size == 0:
            continue
        precision = np.zeros((size, size))
        for a in range(size):
            step[a] = 0.0
            for c in range(q):
                step[a] -= inverse[c, gaps[a]] * residual[c, i]
                for b in range(size):
                    precision[a, b] += inverse[c, gaps[a]] * inverse[c, gaps[b]]
        cholesky(precision)
        solve_transposed(precision, step[:size])
        for a in range(size - 1, -1, -1):
            step[a] += rng.standard_normal()
            for b in range(a + 1, size):
                step[a] -= precision[a, b] * step[b]
            step[a] /= precision[a, a]
            target[gaps[a], i] += step[a]
            for c in range(q):
                residual[c, i] += inverse[c, gaps[a]] * step[a]


@kernel
def _augment(
    rng: Generator, problem: Problem, white: Floats, active: Ints, columns: Columns, target: Floats
) -> None:
    """Turn a binary response into a Gaussian one with unit noise, by weighting the rows."""
    n = target.shape[1]
    eta = np.empty((1, n))
    score = np.empty(n)
    weight = np.empty(n)
    assign(eta[0], problem.binary.offset)
    add_rows(eta, 1.0, problem.columns, white, active)
    augment(rng, problem.binary, eta[0], 1.0, score, weight)
    for i in range(n):
        weight[i] = math.sqrt(weight[i])
        target[0, i] = weight[i] * (eta[0, i] - problem.binary.offset[i]) + score[i] / weight[i]
    weigh_rows(columns, problem.columns, weight)


@kernel
def _squares(problem: Problem, white: Floats, root: Floats, active: Ints) -> Floats:
    """Each row's squared residual in units of Sigma, before any weights."""
    residual = _whiten(root, problem.target)
    add_rows(residual, -1.0, problem.columns, white, active)
    squares = np.zeros(residual.shape[1])
    for c in range(len(residual)):
        for i in range(len(squares)):
            squares[i] += residual[c, i] ** 2
    return squares


@kernel
def _weigh(problem: Problem, weight: Floats, columns: Columns, target: Floats) -> None:
    """Scale rows of unequal precision to one noise."""
    root_weight = np.empty(len(weight))
    for i in range(len(weight)):
        root_weight[i] = math.sqrt(weight[i])
        for c in range(len(target)):
            target[c, i] = root_weight[i] * problem.target[c, i]
    weigh_rows(columns, problem.columns, root_weight)


@kernel
def _draw_all(
    rng: Generator,
    columns: Columns,
    target: Floats,
    noise: Noise,
    active: Ints,
    variance: Floats,
    white: Floats,
    root: Floats,
) -> None:
    """Sigma and then the coefficients, given the variances alone."""
    phi = scaled_rows(columns, active, variance)
    upper, half_log_det, scatter = decompose(phi, target)
    if math.isnan(half_log_det) or (noise.learned and not _draw_root(rng, scatter, noise, root)):
        return  # Singular, so no collapsed move was accepted and the old values stand.
    for j in range(len(white)):
        for c in range(len(root)):
            white[j, c] = 0.0
    draw_rows(rng, phi, upper, _whiten(root, target), active, variance, white)


@kernel
def _unpack(state: State, white: Floats, root: Floats) -> None:
    q = len(root)
    for c in range(q):
        assign(root[c], state.hyper[len(state.hyper) - (q - c) * q :])
    for j in range(len(white)):
        for c in range(q):
            value = state.coef[j * q + c]
            for earlier in range(c):
                value -= white[j, earlier] * root[earlier, c]
            white[j, c] = value / root[c, c]


@kernel
def _pack(white: Floats, root: Floats, state: State) -> None:
    q = len(root)
    for c in range(q):
        assign(state.hyper[len(state.hyper) - (q - c) * q :][:q], root[c])
    for j in range(len(white)):
        for c in range(q):
            value = 0.0
            for earlier in range(c + 1):
                value += white[j, earlier] * root[earlier, c]
            state.coef[j * q + c] = value


@kernel
def advance(
    rng: Generator,
    problem: Problem,
    columns: Columns,
    prior: Prior,
    features: Neighbours,
    groups: Neighbours,
    pairs: Pairs,
    rows: RowVariances,
    plan: Plan,
    state: State,
    tally: Tally,
    trace: State,
) -> None:
    """Sigma = root' root, and the coefficients less their means are white root.

    ``columns`` is the problem's own where the rows are alike, and otherwise room for a weighted version.
    """
    q = prior.q
    size = len(state.coef) // q
    sweeps, rates, _ = plan
    hyper = state.hyper[:RATES]
    root = np.empty((q, q))
    white = np.empty((size, q))
    _unpack(state, white, root)
    chance = tally.chance
    gaussian = problem.binary.family == GAUSSIAN
    target = problem.target.copy()
    variance = np.empty(size)
    everything = np.arange(size)
    on = np.empty(len(prior.rate), dtype=np.int64)
    for j in range(size):
        variance[j] = problem.unshrunk_variance

    for sweep in range(sweeps * len(trace.coef)):
        draw_variances(rng, prior, hyper, white, variance)
        active = nonzero(variance, everything)
        if not gaussian:
            _augment(rng, problem, white, active, columns, target)
        if len(rows.ratio) > 0:
            move_ratio(rng, rows, _squares(problem, white, root, active), q, sweep // sweeps)
        if len(rows.weight) > 0:
            _weigh(problem, rows.weight, columns, target)
        residual = _whiten(root, target)
        add_rows(residual, -1.0, columns, white, active)
        if problem.missing.size > 0:
            _impute(rng, problem.missing, root, target, residual)

        flip_groups(rng, prior, hyper, columns, variance, white, residual, chance)
        if prior.sparse:
            flip_features(rng, prior, hyper, columns, variance, white, residual, chance)
            for _ in range(rounds(rng, rates[SWAPS]) if len(features.column) > 0 else 0):
                swap_features(rng, prior, hyper, columns, variance, white, residual, features)
        chance[-1] += 1.0
        if rounds(rng, rates[PAIRS]):
            flip_pairs(rng, prior, hyper, columns, variance, white, residual, pairs)
        draw_hyperparameters(rng, prior, hyper, variance, on)

        if rounds(rng, rates[COLLAPSED]):
            collapsed_moves(rng, prior, hyper, on, columns, target, problem.noise, variance, groups)
        _draw_all(rng, columns, target, problem.noise, nonzero(variance, everything), variance, white, root)
        if (sweep + 1) % sweeps == 0:
            _pack(white, root, state)
            assign(trace.coef[sweep // sweeps], state.coef)
            assign(trace.hyper[sweep // sweeps], state.hyper)
