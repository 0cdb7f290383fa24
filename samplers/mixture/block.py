"""Moves of many coefficients at once, given their variances."""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import add_scaled, assign, dot, kernel, lean_kernel, weighted_dot
from shrinkzoo.models.numerics.linalg import factorise, ridge
from shrinkzoo.samplers.kernels.chain import Count
from shrinkzoo.samplers.kernels.gaussian import gaussian_draw, normals, predicted, scaled_columns, variance_of
from shrinkzoo.samplers.kernels.likelihood import Response, derivatives, log_likelihood, typical_weights
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.random import accept
from shrinkzoo.samplers.mixture.state import Latent, capped_log_variances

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
def draw_block(
    rng: Generator,
    problem: Problem,
    state: Latent,
    chosen: Ints,
    score: Floats,
    weight: Floats,
    gaussian: bool,
    counts: Response | None,
) -> Count:
    """Update the ``chosen`` coefficients jointly.

    If ``gaussian``, the likelihood is the Gaussian with this ``score`` and ``weight``, and the update
    is an exact draw. Otherwise it is a Hamiltonian move on the true likelihood, that of ``counts``.

    When p > n, stiff coefficients form a block of their own, which keeps both solves accurate.
    """
    size = len(chosen)
    n = len(state.eta)
    log_variance = capped_log_variances(state, state.log_variance)
    if not gaussian:
        typical_weights(problem.response, state.spread[0], weight)
    order = np.empty(size, dtype=np.int64)
    n_soft = 0
    n_stiff = 0
    for j in chosen:
        x = problem.columns[j]
        if size > n and variance_of(log_variance[j]) * weighted_dot(weight, x, x) > STIFF:
            n_stiff += 1
            order[size - n_stiff] = j
        else:
            order[n_soft] = j
            n_soft += 1

    root_weight = np.empty(n)
    for i in range(n):
        root_weight[i] = math.sqrt(weight[i])
    accepted = tried = 0
    for block in (order[:n_soft], order[n_soft:]):
        if len(block) == 0:
            continue
        sd, phi = scaled_columns(problem.columns, log_variance, block, root_weight)
        upper, factorised = factorise(phi)
        if not factorised:  # That depends on nothing this move changes, so skipping it is valid.
            continue
        u = np.empty(len(block))
        for k in range(len(block)):
            u[k] = state.coef[block[k]] / sd[k]
        if gaussian:
            gaussian_draw(rng, phi, upper, root_weight, u, state.eta, score)
        elif counts is not None:
            accepted += _hamiltonian_move(rng, problem, state, phi, upper, root_weight, u)
            tried += 1
        for k in range(len(block)):
            state.coef[block[k]] = u[k] * sd[k]
    return accepted, tried


@kernel
def _kinetic_energy(phi: Floats, upper: Floats, rows: Floats, coefs: Floats) -> float:
    velocity = ridge(phi, upper, rows, coefs)
    shift = predicted(phi, velocity)
    return 0.5 * (dot(velocity, velocity) + dot(shift, shift))


@kernel
def _hamiltonian_move(
    rng: Generator,
    problem: Problem,
    state: Latent,
    phi: Floats,
    upper: Floats,
    root_weight: Floats,
    u: Floats,
) -> bool:
    """Hamiltonian Monte Carlo with mass matrix I + Phi Phi'.

    Kicks of tan(angle / 2) and drifts of sin(angle) compose to a rotation, so the path is exact for
    any Gaussian with that precision, and a quarter turn is an independent draw. Only the likelihood's
    departure from it costs acceptance. The momentum is held as Phi rows + coefs.
    """
    data = problem.response
    spread = state.spread[0]
    n = len(state.eta)
    steps = int(2.0 ** (1.0 + 3.5 * rng.random()))
    angle = (1.0 + rng.random()) / steps
    rows = normals(rng, n)
    coefs = normals(rng, len(u))
    position = np.empty(len(u))
    eta = np.empty(n)
    score = np.empty(n)
    unused = np.empty(n)
    assign(position, u)
    assign(eta, state.eta)
    energy = _kinetic_energy(phi, upper, rows, coefs) + 0.5 * dot(u, u) - log_likelihood(data, eta, spread)

    for step in range(steps + 1):
        kick = math.tan(0.5 * angle) * (1.0 if step == 0 or step == steps else 2.0)
        derivatives(data, eta, spread, score, unused)
        for i in range(n):
            rows[i] += kick * score[i] / root_weight[i]
        add_scaled(coefs, -kick, position)
        if step < steps:
            velocity = ridge(phi, upper, rows, coefs)
            add_scaled(position, math.sin(angle), velocity)
            shift = predicted(phi, velocity)
            for i in range(n):
                eta[i] += math.sin(angle) * shift[i] / root_weight[i]

    energy -= _kinetic_energy(phi, upper, rows, coefs) + 0.5 * dot(position, position)
    if not accept(rng, energy + log_likelihood(data, eta, spread)):
        return False
    assign(u, position)
    assign(state.eta, eta)
    return True
