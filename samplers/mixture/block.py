"""Moves of many coefficients at once, given their variances."""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.block import Block, add_fit, block_of, draw_block, ridge
from shrinkzoo.models.numerics.compiled import add_scaled, assign, dot, kernel, lean_kernel, weighted_dot
from shrinkzoo.samplers.kernels.likelihood import Response, derivatives, log_likelihood, typical_weights
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.random import accept
from shrinkzoo.samplers.kernels.tally import counted, spend, spend_block
from shrinkzoo.samplers.mixture.state import Latent, spend_likelihood, variance_now

STIFF = 1e9
"""A prior variance this many times the sampling variance would swamp the identity in I + Phi' Phi."""
CONSTRAINED = 0.5
"""The data constrain a coefficient whose prior variance is more than so many sampling variances."""
SMALL_BLOCK = 32


@lean_kernel
def choose_block(rng: Generator, state: Latent, information: float, room: Ints) -> int:
    """Put the unshrunk coefficients in ``room``, then a stretch of those that the data constrain. How many?

    The others are nearly independent of them, and mix as well one at a time.
    """
    p = len(state.log_scale)
    count = len(state.coef) - p
    for k in range(count):
        room[k] = p + k
    least = math.log(CONSTRAINED / information)
    first = int(rng.random() * p)
    for step in range(p):
        j = first + step - (p if first + step >= p else 0)
        if state.log_variance[j] > least:
            room[count] = j
            count += 1
            if count >= SMALL_BLOCK:
                break
    return count


@kernel
def redraw_block(
    rng: Generator,
    problem: Problem,
    state: Latent,
    chosen: Ints,
    score: Floats,
    weight: Floats,
    gaussian: bool,
    counts: Response | None,
) -> None:
    """Update the ``chosen`` coefficients jointly.

    If ``gaussian``, the likelihood is the Gaussian with this ``score`` and ``weight``, and the update
    is an exact draw. Otherwise it is a Hamiltonian move on the true likelihood, that of ``counts``.

    When p > n, stiff coefficients form a block of their own, which keeps both solves accurate.
    """
    size = len(chosen)
    n = len(state.eta)
    if not gaussian:
        typical_weights(problem.response, state.spread[0], weight)
    variance = np.empty(len(state.coef))
    order = np.empty(size, dtype=np.int64)
    n_soft = 0
    n_stiff = 0
    for j in chosen:
        x = problem.columns[j]
        variance[j] = variance_now(state, j, state.log_variance[j])
        if size > n and variance[j] * weighted_dot(weight, x, x) > STIFF:
            n_stiff += 1
            order[size - n_stiff] = j
        else:
            order[n_soft] = j
            n_soft += 1

    root = np.empty(n)
    for i in range(n):
        root[i] = math.sqrt(weight[i])
    for part in (order[:n_soft], order[n_soft:]):
        if len(part) == 0:
            continue
        block = block_of(problem.columns, part, variance, root, np.ones(1), len(variance))
        spend_block(state.meter, len(part), n)
        if math.isnan(block.half_log_det):  # That depends on nothing this move changes, so skipping is valid.
            continue
        if gaussian:
            _exact_draw(rng, problem, state, block, score, weight)
        elif counts is not None:
            counted(state.meter, _hamiltonian_move(rng, problem, state, block))


@kernel
def _exact_draw(
    rng: Generator, problem: Problem, state: Latent, block: Block, score: Floats, weight: Floats
) -> None:
    coef = state.coef.reshape(len(state.coef), 1)
    residual = np.empty((1, len(score)))
    for i in range(len(score)):
        residual[0, i] = score[i] / weight[i]
        state.eta[i] += residual[0, i]
    add_fit(residual, 1.0, problem.columns, coef, block.features)
    draw_block(rng, block, residual, coef)
    add_fit(residual, -1.0, problem.columns, coef, block.features)
    for i in range(len(score)):
        score[i] = weight[i] * residual[0, i]
        state.eta[i] -= residual[0, i]


@kernel
def _normals(rng: Generator, size: int) -> Floats:
    values = np.empty(size)
    for i in range(size):
        values[i] = rng.standard_normal()
    return values


@kernel
def _velocity(block: Block, rows: Floats, coefs: Floats) -> tuple[Floats, Floats]:
    """Of the coefficients, and of the rows."""
    velocity = ridge(block, 0, rows, coefs)
    shift = np.zeros(len(rows))
    for k in range(len(velocity)):
        add_scaled(shift, velocity[k], block.phi[k])
    return velocity, shift


@kernel
def _hamiltonian_move(rng: Generator, problem: Problem, state: Latent, block: Block) -> bool:
    """Hamiltonian Monte Carlo with mass matrix I + Phi Phi', on the coefficients over their prior's spread.

    Kicks of tan(angle / 2) and drifts of sin(angle) compose to a rotation, so the path is exact for
    any Gaussian with that precision, and a quarter turn is an independent draw. Only the likelihood's
    departure from it costs acceptance. The momentum is held as Phi rows + coefs.
    """
    data = problem.response
    spread = state.spread[0]
    size, n = block.phi.shape
    steps = int(2.0 ** (1.0 + 3.5 * rng.random()))
    angle = (1.0 + rng.random()) / steps
    rows = _normals(rng, n)
    coefs = _normals(rng, size)
    position = np.empty(size)
    eta = np.empty(n)
    score = np.empty(n)
    unused = np.empty(n)
    for k in range(size):
        position[k] = state.coef[block.features[k]] / block.sd[k]
    assign(eta, state.eta)
    spend_likelihood(data, state, steps + 3.0)
    spend(state.meter, 0.0, 3.0 * (steps + 2) * size * n)

    velocity, shift = _velocity(block, rows, coefs)
    ratio = 0.5 * (dot(velocity, velocity) + dot(shift, shift) + dot(position, position))
    ratio -= log_likelihood(data, eta, spread)
    for step in range(steps + 1):
        kick = math.tan(0.5 * angle) * (1.0 if step == 0 or step == steps else 2.0)
        derivatives(data, eta, spread, score, unused)
        for i in range(n):
            rows[i] += kick * score[i] / block.root[i]
        add_scaled(coefs, -kick, position)
        velocity, shift = _velocity(block, rows, coefs)
        if step < steps:
            add_scaled(position, math.sin(angle), velocity)
            for i in range(n):
                eta[i] += math.sin(angle) * shift[i] / block.root[i]
    ratio -= 0.5 * (dot(velocity, velocity) + dot(shift, shift) + dot(position, position))
    if not accept(rng, ratio + log_likelihood(data, eta, spread)):
        return False
    for k in range(size):
        state.coef[block.features[k]] = position[k] * block.sd[k]
    assign(state.eta, eta)
    return True
