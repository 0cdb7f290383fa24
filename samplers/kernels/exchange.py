"""The one move of the point-mass samplers under a likelihood that is not Gaussian.

Some features are offered new prior variances, where zero is exclusion. Their coefficients are drawn from the
Gaussian that has the likelihood's slope at the current point, and the move is corrected by Metropolis and
Hastings. Births, deaths, swaps and plain updates are all cases of it.

That Gaussian first gives its own verdict, which needs no call to the likelihood and refuses nearly all births
(Christen and Fox 2005). For a block b, it is exp(pull' b - b' information b / 2).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, dot, inline_kernel, kernel, weighted_dot
from shrinkzoo.models.numerics.linalg import small_cholesky, solve_transposed, solve_upper
from shrinkzoo.models.numerics.packed import Matrix, column, weighted_moments
from shrinkzoo.samplers.kernels.graph import Graph, evaluate
from shrinkzoo.samplers.kernels.pairs import log_evidence
from shrinkzoo.samplers.kernels.random import accept, jump

LEAST_VERDICT = -6.0
"""The first verdict passes at least exp(this) of all offers. The Gaussian may misjudge a large effect by any
amount, and the second would have to make up for it."""
LARGEST_BLOCK = 16
ROUNDING = 1e-9
WALKED = 0.2
"""The share of the coefficients that take a random step in a sweep."""


class Fit(NamedTuple):
    coef: Floats
    variance: Floats
    noise: float
    """The unit of ``variance``."""
    eta: Floats
    residual: Floats
    """Each row's slope over its weight."""
    value: Floats
    """One number: the log likelihood."""
    trial: Floats
    """Room for the ``eta`` of a proposal."""
    counter: Ints
    """Of the proposals accepted, and of those made."""


@kernel
def _put(columns: Matrix, j: int, old: float, new: float, eta: Floats) -> None:
    """A row that its last coefficient leaves comes back to exactly zero: a likelihood may jump there."""
    x = column(columns, j)
    for i in range(len(eta)):
        rest = eta[i] - old * x[i]
        eta[i] = (rest if abs(rest) > ROUNDING * abs(old * x[i]) else 0.0) + new * x[i]


@inline_kernel
def _adopt(graph: Graph, fit: Fit, value: float) -> None:
    """Make the last point that was evaluated the current one."""
    assign(fit.eta, fit.trial)
    fit.value[0] = value
    for i in range(len(fit.eta)):
        fit.residual[i] = graph.room[i] / graph.weight[i]


@kernel
def fit_of(columns: Matrix, base: Floats, coef: Floats, noise: float) -> Fit:
    """``base`` is what the prior means add to the rows. ``refresh`` and the variances are still to come."""
    n = len(base)
    counter = np.zeros(2, dtype=np.int64)
    fit = Fit(coef, np.zeros(len(coef)), noise, base.copy(), np.empty(n), np.empty(1), np.empty(n), counter)
    for j in range(len(coef)):
        if coef[j] != 0.0:
            _put(columns, j, 0.0, coef[j], fit.eta)
    return fit


@kernel
def refresh(graph: Graph, fit: Fit) -> None:
    """After theta or the weights have changed."""
    assign(fit.trial, fit.eta)
    _adopt(graph, fit, evaluate(graph, fit.trial, graph.room))


@kernel
def _evidence(information: Floats, pull: Floats, sd: Floats, upper: Floats, white: Floats) -> float:
    """The Gaussian's log marginal likelihood. ``upper`` and ``white`` are left ready for a draw."""
    for a in range(len(sd)):
        white[a] = sd[a] * pull[a]
        for b in range(a, len(sd)):
            upper[a, b] = sd[a] * information[a, b] * sd[b] + (a == b)
    if not small_cholesky(upper):
        return math.nan
    solve_transposed(upper, white)
    total = 0.5 * dot(white, white)
    for a in range(len(sd)):
        total -= math.log(upper[a, a])
    return total


@inline_kernel
def _verdict(log_odds: float) -> float:
    return log_odds if math.isnan(log_odds) else min(max(log_odds, LEAST_VERDICT), 0.0)


@kernel
def _settle(
    rng: Generator,
    columns: Matrix,
    graph: Graph,
    fit: Fit,
    features: Ints,
    offered: Floats,
    log_odds: float,
    has_passed: bool,
) -> bool:
    size = len(features)
    information = np.empty((size, size))
    upper = np.empty((size, size))
    old = np.empty(size)
    new = np.empty(size)
    old_sd = np.empty(size)
    new_sd = np.empty(size)
    pull = np.empty(size)
    back_pull = np.empty(size)
    white = np.empty(size)
    weight = graph.weight[:-1]
    for a in range(size):
        x = column(columns, features[a])
        old[a] = fit.coef[features[a]]
        old_sd[a] = math.sqrt(fit.variance[features[a]] * fit.noise)
        new_sd[a] = math.sqrt(offered[a] * fit.noise)
        pull[a] = weighted_dot(weight, x, fit.residual)
        for b in range(a + 1):
            information[a, b] = information[b, a] = weighted_dot(weight, x, column(columns, features[b]))
    for a in range(size):
        pull[a] += dot(information[a], old)
    staying = _evidence(information, pull, old_sd, upper, white)
    ratio = log_odds + _evidence(information, pull, new_sd, upper, white)
    verdict = _verdict(ratio - staying)
    if not (has_passed or accept(rng, verdict)):
        return False

    for a in range(size):
        white[a] += rng.standard_normal()
    solve_upper(upper, white)
    assign(fit.trial, fit.eta)
    for a in range(size):
        new[a] = new_sd[a] * white[a] if offered[a] > 0.0 else 0.0
        _put(columns, features[a], old[a], new[a], fit.trial)
    value = evaluate(graph, fit.trial, graph.room)
    for a in range(size):
        bent = dot(information[a], new)
        back_pull[a] = dot(column(columns, features[a]), graph.room) + bent
        ratio += old[a] * (back_pull[a] - 0.5 * dot(information[a], old)) - new[a] * (pull[a] - 0.5 * bent)
    back = _evidence(information, back_pull, old_sd, upper, white)
    back_verdict = _verdict(back - log_odds - _evidence(information, back_pull, new_sd, upper, white))
    if not accept(rng, ratio - back + value - fit.value[0] + back_verdict - verdict):
        return False
    for a in range(size):
        fit.coef[features[a]] = new[a]
        fit.variance[features[a]] = offered[a]
    _adopt(graph, fit, value)
    fit.counter[0] += 1
    return True


@kernel
def exchange(
    rng: Generator, columns: Matrix, graph: Graph, fit: Fit, features: Ints, offered: Floats, log_odds: float
) -> bool:
    """Give those features the variances ``offered``, if that is accepted.

    ``log_odds`` is the log ratio of the variances' prior, new over old, times that of proposing them back.
    """
    fit.counter[1] += 1
    return _settle(rng, columns, graph, fit, features, offered, log_odds, False)


@kernel
def flip(
    rng: Generator, columns: Matrix, graph: Graph, fit: Fit, j: int, variance: float, log_odds: float
) -> float:
    """Drop feature j, or else offer it that variance. Returns the Gaussian's evidence for having it in.

    ``log_odds`` are the prior's for having it in. A first refusal costs one pass down a column.
    """
    fit.counter[1] += 1
    is_in = fit.variance[j] > 0.0
    information, pull = weighted_moments(columns, j, graph.weight, fit.residual, fit.trial)
    slab = fit.noise * (fit.variance[j] if is_in else variance)
    evidence = log_evidence(slab, information, pull + information * fit.coef[j])
    sign = -1.0 if is_in else 1.0
    if accept(rng, _verdict(sign * (log_odds + evidence))):
        features = np.empty(1, dtype=np.int64)
        offered = np.empty(1)
        features[0] = j
        offered[0] = 0.0 if is_in else variance
        _settle(rng, columns, graph, fit, features, offered, sign * log_odds, True)
    return evidence


@kernel
def trade(
    rng: Generator,
    columns: Matrix,
    graph: Graph,
    fit: Fit,
    pair: tuple[int, int],
    variances: tuple[float, float],
    log_odds: float,
) -> bool:
    """``exchange`` on two features."""
    features = np.empty(2, dtype=np.int64)
    offered = np.empty(2)
    for side in range(2):
        features[side] = pair[side]
        offered[side] = variances[side]
    return exchange(rng, columns, graph, fit, features, offered, log_odds)


@kernel
def active_among(variance: Floats, room: Ints) -> Ints:
    """The positions of the variances that are not zero, at the start of ``room``."""
    count = 0
    for j in range(len(variance)):
        room[count] = j
        count += variance[j] > 0.0
    return room[:count]


@kernel
def redraw_active(rng: Generator, columns: Matrix, graph: Graph, fit: Fit, active: Ints) -> None:
    """Blocks of adjacent coefficients, at the variances that they have."""
    width = int(LARGEST_BLOCK ** rng.random()) + 1
    offered = np.empty(width)
    for first in range(-int(rng.random() * width), len(active), width):
        block = active[max(first, 0) : first + width]
        for a in range(len(block)):
            offered[a] = fit.variance[block[a]]
        if len(block) > 0:
            exchange(rng, columns, graph, fit, block, offered, 0.0)


@kernel
def walk_active(rng: Generator, columns: Matrix, graph: Graph, fit: Fit, active: Ints) -> None:
    """Random-walk steps. Proposals from a slope are refused far from the mode, and these bring a chain in."""
    for j in active:
        if rng.random() < WALKED:
            fit.counter[1] += 1
            variance = fit.variance[j] * fit.noise
            information, _ = weighted_moments(columns, j, graph.weight, fit.residual, fit.trial)
            old = fit.coef[j]
            new = old + jump(rng, 2.0 / math.sqrt(information + 1.0 / variance))
            assign(fit.trial, fit.eta)
            _put(columns, j, old, new, fit.trial)
            value = evaluate(graph, fit.trial, graph.room)
            if accept(rng, value - fit.value[0] + 0.5 * (old * old - new * new) / variance):
                fit.coef[j] = new
                fit.counter[0] += 1
                _adopt(graph, fit, value)
