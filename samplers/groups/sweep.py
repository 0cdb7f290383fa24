"""A chain of the group samplers: the moves, in order."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.numerics.block import add_fit, draw_block, scatter_of, unexplained
from shrinkzoo.models.numerics.compiled import assign, kernel
from shrinkzoo.models.numerics.evidence import Noise
from shrinkzoo.models.numerics.packed import Matrix
from shrinkzoo.samplers.groups.collapsed import collapsed_moves
from shrinkzoo.samplers.groups.flips import flip_features, flip_groups, flip_pairs, swap_features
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
from shrinkzoo.samplers.groups.state import Prior, draw_variances, n_features
from shrinkzoo.samplers.groups.switches import restored, trade_groups
from shrinkzoo.samplers.kernels.chain import Plan, State, rounds
from shrinkzoo.samplers.kernels.exchange import Form, block_in, nonzero, redraw_active, walk_active
from shrinkzoo.samplers.kernels.graph import Compiled
from shrinkzoo.samplers.kernels.graphs import Neighbours
from shrinkzoo.samplers.kernels.likelihood import Response, augment
from shrinkzoo.samplers.kernels.pairs import Pairs
from shrinkzoo.samplers.kernels.row_variances import RowVariances, move_ratio
from shrinkzoo.samplers.kernels.tally import (
    BLOCK,
    COLLAPSE,
    FLIP,
    PAIR,
    REST,
    SURVEY,
    SWAP,
    SWEEP,
    WALK,
    Tally,
    note,
    spend,
    spend_rows,
)
from shrinkzoo.samplers.kernels.truth import renew, truth_of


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


class Visits(NamedTuple):
    """The chance that a group or a feature which is out is offered a place, in a sweep without a survey."""

    groups: Floats
    features: Floats


@kernel
def _augment(
    rng: Generator, columns: Matrix, form: Form, binary: Response, active: Ints, target: Floats
) -> None:
    """Give a binary response a new Gaussian stand-in, whose rows have unequal precisions."""
    n = len(form.root)
    eta = np.empty((1, n))
    score = np.empty(n)
    assign(eta[0], binary.offset)
    add_fit(eta, 1.0, columns, form.coef, active)
    augment(rng, binary, eta[0], 1.0, score, form.root)
    for i in range(n):
        target[0, i] = eta[0, i] - binary.offset[i] + score[i] / form.root[i]
        form.root[i] = math.sqrt(form.root[i])
    spend(form.meter, n, 0.0)


@kernel
def _set_residual(columns: Matrix, form: Form, frame: Frame, active: Ints, target: Floats) -> None:
    whitened = combined(frame.whitener, target)
    for c in range(len(target)):
        assign(form.residual[c], whitened[c])
    add_fit(form.residual, -1.0, columns, form.coef, active)
    spend(form.meter, 3.0 * len(active), len(active) * target.size)


@kernel
def _weigh_rows(rng: Generator, form: Form, rows: RowVariances, draw: int) -> None:
    if len(rows.ratio) > 0:
        squares = np.zeros(len(form.root))
        for c in range(len(form.residual)):
            for i in range(len(squares)):
                squares[i] += form.residual[c, i] ** 2
        move_ratio(rng, rows, squares, len(form.residual), draw)
    for i in range(len(rows.weight)):
        form.root[i] = math.sqrt(rows.weight[i])
    spend_rows(form.meter, len(rows.weight))


@kernel
def _draw_all(
    rng: Generator,
    columns: Matrix,
    form: Form,
    prior: Prior,
    active: Ints,
    target: Floats,
    noise: Noise,
    frame: Frame,
) -> None:
    """What is conjugate of Sigma given the variances alone, then the coefficients, then any more of it."""
    white = form.coef
    block = block_in(columns, form, active, form.variance)
    if math.isnan(block.half_log_det):
        return  # Singular, so no collapsed move was accepted and the old values stand.
    if noise.learned and prior.fixed_shape:
        if not draw_size(rng, frame, noise, unexplained(block, combined(frame.whitener, target))):
            return
    elif noise.learned and not draw_sigma(rng, frame, noise, scatter_of(block, target)):
        return
    for j in range(len(white)):
        for c in range(prior.q):
            white[j, c] = 0.0
    residual = combined(frame.whitener, target)
    draw_block(rng, block, residual, white)
    if prior.fixed_shape and prior.q > 1:
        add_fit(residual, -1.0, columns, white, active)
        for c in range(prior.q):
            for i in range(len(form.root)):
                residual[c, i] *= form.root[i]
        draw_shape(rng, frame, noise, residual, white, form.variance, active, form.p)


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
    prior: Prior,
    features: Neighbours,
    groups: Neighbours,
    pairs: Pairs,
    binary: Response | None,
    compiled: Compiled | None,
    rows: RowVariances,
    plan: Plan,
    state: State,
    parts: Parts,
    frame: Frame,
    tally: Tally,
    trace: State,
) -> None:
    """Where ``binary`` or ``compiled`` is None, the moves that only it needs are not compiled."""
    columns, noise = problem.columns, problem.noise
    size, n = columns.shape
    p = n_features(prior)
    sweeps, rates, visits = plan
    hyper = parts.scalars
    chance, _, _, meter = tally
    set_frame(frame, parts.root, prior.fixed_shape)
    white = _unpack(state.coef, frame)
    variance = np.zeros(size)
    assign(variance[p:], problem.unshrunk_variance)
    bar = np.empty(1)
    bar[0] = -rng.standard_exponential()
    form = Form(
        white, np.empty((prior.q, n)), variance, np.zeros(size), np.ones(n), frame.stretch, p, bar, meter
    )
    truth = truth_of(compiled, columns, frame.root[0, 0], white.reshape(white.size), form.residual[0], meter)
    target = problem.target.copy()
    everything = np.arange(size)
    surely = np.ones(max(p, len(prior.rate)))
    draw_variances(rng, prior, hyper, white, frame.stretch, variance)
    switches = restored(rng, prior, hyper, parts.on, variance)

    for sweep in range(sweeps * len(trace.coef)):
        if sweep > 0:
            draw_variances(rng, prior, hyper, white, frame.stretch, variance)
        if compiled is None:
            active = nonzero(variance, everything)
            if binary is not None:
                _augment(rng, columns, form, binary, active, target)
            _set_residual(columns, form, frame, active, target)
            _weigh_rows(rng, form, rows, sweep // sweeps)
            if problem.missing.size > 0:
                impute(rng, problem.missing, frame, target, form.residual)
        elif len(compiled.graph.theta) > 0 or sweep == 0:
            renew(rng, compiled.metric, truth)
            for i in range(n):
                form.root[i] = frame.root[0, 0] * math.sqrt(compiled.graph.weight[i])
        note(tally, REST)

        for turn in range(1 + rounds(rng, rates, SURVEY)):
            of_groups, of_features = (surely[: len(prior.rate)], surely[:p]) if turn else visits[:]
            flip_groups(rng, columns, form, truth, prior, hyper, switches, of_groups, chance)
            if prior.sparse:
                flip_features(rng, columns, form, truth, prior, hyper, switches, of_features, chance)
            note(tally, SURVEY if turn else FLIP)
        for _ in range(rounds(rng, rates, SWAP) if len(features.column) > 0 else 0):
            swap_features(rng, columns, form, truth, prior, hyper, switches, features)
            note(tally, SWAP)
        if rounds(rng, rates, PAIR):
            flip_pairs(rng, columns, form, truth, prior, hyper, switches, pairs)
            note(tally, PAIR)
        if len(parts.on) > 0:
            trade_groups(rng, prior, hyper, switches, variance)
        draw_hyperparameters(rng, prior, hyper, switches, variance)
        if rounds(rng, rates, COLLAPSE):
            collapsed_moves(rng, columns, form, truth, prior, hyper, switches, groups, target, noise, frame)
            note(tally, COLLAPSE)

        active = nonzero(variance, everything)
        if compiled is None:
            _draw_all(rng, columns, form, prior, active, target, noise, frame)
        else:
            redraw_active(rng, columns, form, truth, active)
            note(tally, BLOCK)
            walk_active(rng, columns, form, truth, active)
            note(tally, WALK)
        spend_rows(meter, 3.0 * len(prior.members.column))  # The loops that read every group and feature.
        note(tally, SWEEP)
        if (sweep + 1) % sweeps == 0:
            _pack(white, frame, state.coef, parts.root)
            assign(parts.on, switches.on)
            assign(trace.coef[sweep // sweeps], state.coef)
            assign(trace.hyper[sweep // sweeps], state.hyper)
