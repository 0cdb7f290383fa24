"""Ridge regression through one singular value decomposition.

With the features' coefficients integrated out, the response's components along the singular vectors are
independent, with variances sigma**2 + v s_i**2 for a prior variance v. So sigma, the weight and the unshrunk
coefficients move at a cost that is linear in the rows. The features' coefficients are then drawn exactly, for
many draws in one matrix product.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.block import add_fit, block_of, draw_block
from shrinkzoo.models.numerics.compiled import assign, kernel, lean_kernel
from shrinkzoo.samplers.kernels.chain import Chain, State
from shrinkzoo.samplers.kernels.problem import Problem, log_spread_prior
from shrinkzoo.samplers.kernels.random import accept, jump
from shrinkzoo.samplers.kernels.tally import SWEEP, Tally, note, spend
from shrinkzoo.samplers.mixture.scales import is_inside, log_weight_prior, propose_weight
from shrinkzoo.samplers.mixture.state import SPREAD, WEIGHTS, Prior

STEPS = 8
"""Of each of the three random walks, in a sweep."""


class Spectrum(NamedTuple):
    """The features' columns, each times its prior's ``root``, are features @ diag(values) @ rows."""

    root: Floats
    features: Floats
    values: Floats
    """One for each row, so any beyond the number of features are zero."""
    rows: Floats

    @classmethod
    def of(cls, problem: Problem, variance: Floats) -> "Spectrum":
        root = np.sqrt(variance)
        scaled = root[:, None] * problem.columns[: len(root)]
        p, n = scaled.shape
        features, values, rows = scipy.linalg.svd(scaled, full_matrices=p < n, check_finite=False)
        return cls(root, features, np.pad(values, (0, n - len(values))), rows)

    def advance(self, chain: Chain, problem: Problem, prior: Prior, sweeps: int, trace: State) -> None:
        p, rank = self.features.shape
        data = problem.response
        unshrunk = np.ascontiguousarray(problem.columns[p:] @ self.rows.T)
        target = self.rows @ (data.y - data.offset) - problem.unshrunk_mean @ unshrunk
        variance = np.empty((len(trace.coef), 1))
        fixed = (problem, prior, self.values**2, target, unshrunk)
        _move_scales(chain.rng, *fixed, sweeps, chain.state.hyper, chain.tally, trace, variance[:, 0])

        # A prior draw is kept where the data say nothing, and replaced along the singular vectors.
        values = self.values[:rank]
        noise = trace.hyper[:, [SPREAD]] ** 2
        residual = (target - trace.coef[:, p:] @ unshrunk)[:, :rank]
        posterior = variance / (noise + variance * values**2)
        along = posterior * values * residual
        along += np.sqrt(posterior * noise) * chain.rng.standard_normal(along.shape)
        coef = np.zeros((len(variance), p))
        if rank < p:
            coef = np.sqrt(variance) * chain.rng.standard_normal(coef.shape)
            along -= coef @ self.features
        coef += along @ self.features.T
        np.multiply(coef, self.root, out=trace.coef[:, :p])
        chain.state.coef[:] = trace.coef[-1]


@lean_kernel
def _variance(prior: Prior, sigma: float, weight: float) -> float:
    return weight**prior.exponent * (sigma**2 if prior.scales_with_sigma else 1.0)


@lean_kernel
def _log_marginal(
    problem: Problem, squares: Floats, residual: Floats, sigma: float, variance: float
) -> float:
    """With the prior of log sigma."""
    total = 2.0 * (len(squares) + problem.response.empty_rows) * math.log(sigma)
    product = 1.0
    signal = variance / sigma**2
    distance = 0.0
    for i in range(len(squares)):
        spread = 1.0 + signal * squares[i]
        distance += residual[i] ** 2 / spread
        product *= spread
        if product > 1e30:
            total += math.log(product)
            product = 1.0
    own = log_spread_prior(problem, sigma) if problem.learns_spread else 0.0
    return own - 0.5 * (total + math.log(product) + distance / sigma**2)


@lean_kernel
def _walk(
    rng: Generator, problem: Problem, prior: Prior, squares: Floats, residual: Floats, hyper: Floats
) -> None:
    """Steps in the weight; in sigma; and in sigma with the weight against it, as where the two fit alike."""
    has_weight = len(hyper) > WEIGHTS
    sigma = hyper[SPREAD]
    weight = hyper[WEIGHTS] if has_weight else 1.0
    current = _log_marginal(problem, squares, residual, sigma, _variance(prior, sigma, weight))
    for move in range(3 * STEPS):
        new_sigma = sigma
        new_weight = weight
        ratio = 0.0
        if move % 3 == 0 and has_weight:
            new_weight, ratio = propose_weight(rng, prior, 0, weight, int(len(squares) * rng.random() ** 4))
        elif move % 3 != 0 and problem.learns_spread:
            step = jump(rng, (move % 3) / math.sqrt(len(squares) + problem.response.empty_rows))
            new_sigma *= math.exp(step)
            if move % 3 == 2 and has_weight:
                new_weight *= math.exp(-8.0 * rng.random() * step / prior.exponent)
                if not (is_inside(prior, weight) and is_inside(prior, new_weight)):
                    continue
                ratio = log_weight_prior(prior, 0, new_weight) - log_weight_prior(prior, 0, weight)
        else:
            continue
        proposed = _log_marginal(
            problem, squares, residual, new_sigma, _variance(prior, new_sigma, new_weight)
        )
        if accept(rng, ratio + proposed - current):
            sigma = new_sigma
            weight = new_weight
            current = proposed
    hyper[SPREAD] = sigma
    if has_weight:
        hyper[WEIGHTS] = weight


@kernel
def _move_scales(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    squares: Floats,
    target: Floats,
    unshrunk: Floats,
    sweeps: int,
    hyper: Floats,
    tally: Tally,
    trace: State,
    variances: Floats,
) -> None:
    """Fill all of the trace but the features' coefficients, and give each draw's prior variance."""
    root = np.empty(len(target))
    residual = np.empty((1, len(target)))
    count = len(unshrunk)
    columns = np.arange(count)
    spread = np.exp(problem.unshrunk_log_variance)
    coef = np.empty((count, 1))
    variance = _variance(prior, hyper[SPREAD], hyper[WEIGHTS] if len(hyper) > WEIGHTS else 1.0)
    for draw in range(len(variances)):
        for _ in range(sweeps):
            for i in range(len(target)):
                root[i] = 1.0 / math.sqrt(hyper[SPREAD] ** 2 + variance * squares[i])
            assign(residual[0], target)
            draw_block(rng, block_of(unshrunk, columns, spread, root, np.ones(1), count), residual, coef)
            add_fit(residual, -1.0, unshrunk, coef, columns)
            _walk(rng, problem, prior, squares, residual[0], hyper)
            spend(tally.meter, 3.0 * STEPS, 60.0 * STEPS * len(target))
            note(tally, SWEEP)
            variance = _variance(prior, hyper[SPREAD], hyper[WEIGHTS] if len(hyper) > WEIGHTS else 1.0)
        variances[draw] = variance
        assign(trace.coef[draw][len(prior.floor) :], coef.reshape(count))
        assign(trace.hyper[draw], hyper)
