"""A chain of the group samplers: the moves, in order."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, kernel
from shrinkzoo.models.numerics.evidence import Noise, decompose
from shrinkzoo.models.numerics.packed import Matrix, weigh_rows
from shrinkzoo.samplers.groups.blocks import add_rows, block_of, draw_rows, unexplained
from shrinkzoo.samplers.groups.collapsed import collapsed_moves
from shrinkzoo.samplers.groups.conditional import Fit, flip_features, flip_groups, swap_features
from shrinkzoo.samplers.groups.hyperparameters import draw_hyperparameters
from shrinkzoo.samplers.groups.noise import (
    Frame,
    cholesky_root,
    combined,
    draw_shape,
    draw_sigma,
    draw_size,
    impute,
    set_frame,
)
from shrinkzoo.samplers.groups.pairs import flip_pairs
from shrinkzoo.samplers.groups.state import Prior, draw_variances, n_features, nonzero
from shrinkzoo.samplers.groups.switches import restored, trade_groups
from shrinkzoo.samplers.kernels.chain import COLLAPSE, SWAP, Plan, State, Tally, note, rounds
from shrinkzoo.samplers.kernels.graphs import Neighbours
from shrinkzoo.samplers.kernels.likelihood import GAUSSIAN, Response, augment
from shrinkzoo.samplers.kernels.pairs import Pairs
from shrinkzoo.samplers.kernels.row_variances import RowVariances, move_ratio

SWAPS, PAIRS, COLLAPSED = range(3)
"""The optional moves."""


class Parts(NamedTuple):
    """Views of a chain's hyperparameters, or of a trace's, in their order there."""

    on: Floats
    """The groups' switches. It is empty unless groups overlap."""
    scalars: Floats
    rate: Floats
    root: Floats
    """The Cholesky factor of Sigma, (responses, responses)."""


class Problem(NamedTuple):
    columns: Matrix
    """(features + unshrunk, rows)."""
    target: Floats
    """(responses, rows): a Gaussian response less its offset and the prior mean of its fit."""
    missing: Bools
    """Like ``target``, or empty if nothing is missing."""
    binary: Response
    """Used in its place outside the Gaussian family. Its offset holds the prior mean of the fit too."""
    noise: Noise
    unshrunk_variance: Floats


@kernel
def _augment(
    rng: Generator, problem: Problem, white: Floats, active: Ints, columns: Matrix, target: Floats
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
def _squares(problem: Problem, white: Floats, frame: Frame, active: Ints) -> Floats:
    """Each row's squared residual in units of Sigma, before any weights."""
    residual = combined(frame.whitener, problem.target)
    add_rows(residual, -1.0, problem.columns, white, active)
    squares = np.zeros(residual.shape[1])
    for c in range(len(residual)):
        for i in range(len(squares)):
            squares[i] += residual[c, i] ** 2
    return squares


@kernel
def _weigh(problem: Problem, weight: Floats, columns: Matrix, target: Floats) -> None:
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
    prior: Prior,
    columns: Matrix,
    target: Floats,
    noise: Noise,
    active: Ints,
    variance: Floats,
    white: Floats,
    frame: Frame,
) -> None:
    """What is conjugate of Sigma given the variances alone, then the coefficients, then any more of it."""
    q = prior.q
    p = n_features(prior)
    block = block_of(columns, active, variance, frame.stretch, len(white) - p)
    if math.isnan(block.half_log_det):
        return  # Singular, so no collapsed move was accepted and the old values stand.
    if noise.learned and prior.fixed_shape:
        if not draw_size(rng, frame, noise, unexplained(block, combined(frame.whitener, target))):
            return
    elif noise.learned and not draw_sigma(rng, frame, noise, decompose(block.phi, target)[2]):
        return
    for j in range(len(white)):
        for c in range(q):
            white[j, c] = 0.0
    residual = combined(frame.whitener, target)
    draw_rows(rng, block, residual, active, variance, white)
    if prior.fixed_shape and q > 1:
        add_rows(residual, -1.0, columns, white, active)
        draw_shape(rng, frame, noise, residual, white, variance, active, p)


@kernel
def _unpack(coef: Floats, frame: Frame) -> Floats:
    q = len(frame.root)
    white = np.zeros((len(coef) // q, q))
    for j in range(len(white)):
        for a in range(q):
            if coef[j * q + a] != 0.0:
                for c in range(q):
                    white[j, c] += frame.whitener[c, a] * coef[j * q + a]
    return white


@kernel
def _pack(white: Floats, frame: Frame, coef: Floats, root: Floats) -> None:
    q = len(root)
    for j in range(len(white)):
        for a in range(q):
            value = 0.0
            for c in range(q):
                value += white[j, c] * frame.root[c, a]
            coef[j * q + a] = value
    cholesky_root(frame, root)


@kernel
def advance(
    rng: Generator,
    problem: Problem,
    columns: Matrix,
    prior: Prior,
    features: Neighbours,
    groups: Neighbours,
    pairs: Pairs,
    rows: RowVariances,
    plan: Plan,
    state: State,
    parts: Parts,
    frame: Frame,
    tally: Tally,
    trace: State,
) -> None:
    """``columns`` is the problem's own where the rows are alike, and otherwise room for a weighted copy."""
    q = prior.q
    sweeps, rates, _ = plan
    hyper = parts.scalars
    set_frame(frame, parts.root, prior.fixed_shape)
    stretch = frame.stretch
    white = _unpack(state.coef, frame)
    chance = tally.chance
    gaussian = problem.binary.family == GAUSSIAN
    target = problem.target.copy()
    everything = np.arange(len(white))
    variance = np.zeros(len(white))
    assign(variance[n_features(prior) :], problem.unshrunk_variance)
    draw_variances(rng, prior, hyper, white, stretch, variance)
    switches = restored(rng, prior, hyper, parts.on, variance)

    for sweep in range(sweeps * len(trace.coef)):
        if sweep > 0:
            draw_variances(rng, prior, hyper, white, stretch, variance)
        active = nonzero(variance, everything)
        if not gaussian:
            _augment(rng, problem, white, active, columns, target)
        if len(rows.ratio) > 0:
            move_ratio(rng, rows, _squares(problem, white, frame, active), q, sweep // sweeps)
        if len(rows.weight) > 0:
            _weigh(problem, rows.weight, columns, target)
        residual = combined(frame.whitener, target)
        add_rows(residual, -1.0, columns, white, active)
        if problem.missing.size > 0:
            impute(rng, problem.missing, frame, target, residual)

        fit = Fit(variance, stretch, white, residual)
        flip_groups(rng, prior, hyper, switches, columns, fit, chance)
        if prior.sparse:
            flip_features(rng, prior, hyper, switches, columns, fit, chance)
            for _ in range(rounds(rng, rates[SWAPS]) if len(features.column) > 0 else 0):
                note(tally, SWAP, swap_features(rng, prior, hyper, switches, columns, fit, features))
        chance[-1] += 1.0
        if rounds(rng, rates[PAIRS]):
            flip_pairs(rng, prior, hyper, switches, columns, fit, pairs)
        if len(parts.on) > 0:
            trade_groups(rng, prior, hyper, switches, variance)
        draw_hyperparameters(rng, prior, hyper, switches, variance)

        noise = problem.noise
        if rounds(rng, rates[COLLAPSED]):
            note(
                tally,
                COLLAPSE,
                collapsed_moves(rng, prior, hyper, switches, columns, target, noise, frame, variance, groups),
            )
        _draw_all(rng, prior, columns, target, noise, nonzero(variance, everything), variance, white, frame)
        if (sweep + 1) % sweeps == 0:
            _pack(white, frame, state.coef, parts.root)
            assign(parts.on, switches.on)
            assign(trace.coef[sweep // sweeps], state.coef)
            assign(trace.hyper[sweep // sweeps], state.hyper)
