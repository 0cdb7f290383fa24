"""One transition of the spike-and-slab sampler, and the updates of its hyperparameters."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.numerics.compiled import add_scaled, assign, kernel
from shrinkzoo.models.numerics.ising import Lattice, log_normaliser, neighbour_sum
from shrinkzoo.models.numerics.packed import column, curvatures
from shrinkzoo.samplers.common.graphs import Neighbours
from shrinkzoo.samplers.common.likelihood import BINOMIAL, GAUSSIAN, augment
from shrinkzoo.samplers.common.pairs import Pairs
from shrinkzoo.samplers.common.problem import Problem, log_spread_prior
from shrinkzoo.samplers.common.random import accept, jump
from shrinkzoo.samplers.slab.moves import Fit, Slab, draw_included, gibbs_pass, nonzero, swap_features
from shrinkzoo.samplers.slab.pairs import flip_pairs

SIGMA, ALPHA, A, B = range(4)
"""Positions in the array of hyperparameters."""


class Prior(NamedTuple):
    graph: Lattice
    has_graph: bool
    log_odds: Floats
    alpha_rate: float
    omega_prior: tuple[float, float]
    a_prior: tuple[float, float]
    b_scale: float


@kernel
def _log_sigma_density(problem: Problem, sigma: float, count: int, rss: float, pull: float) -> float:
    return log_spread_prior(problem, sigma) - count * math.log(sigma) - (0.5 * rss / sigma + pull) / sigma


@kernel
def _update_scales(
    rng: Generator, problem: Problem, prior: Prior, fit: Fit, hyper: Floats, learn: Bools
) -> None:
    """Sigma by random walk, and alpha and omega from their conjugate conditionals."""
    n, p, size, length = len(fit.eta) + problem.response.empty_rows, len(prior.log_odds), 0, 0.0
    for j in range(p):
        size += fit.coef[j] != 0.0
        length += abs(fit.coef[j])
    length *= math.sqrt(n - 1.0)
    if learn[SIGMA]:
        rss, pull = 0.0, hyper[ALPHA] * length
        for i in range(len(fit.eta)):
            rss += (problem.response.y[i] - fit.eta[i]) ** 2
        current = _log_sigma_density(problem, hyper[SIGMA], n + size, rss, pull)
        for _ in range(8):
            sigma = hyper[SIGMA] * math.exp(jump(rng, 1.2 / math.sqrt(n + size)))
            proposed = _log_sigma_density(problem, sigma, n + size, rss, pull)
            if accept(rng, proposed - current):
                hyper[SIGMA], current = sigma, proposed
    if learn[ALPHA]:
        hyper[ALPHA] = rng.standard_gamma(1.0 + size) / (prior.alpha_rate + length / hyper[SIGMA])
    if learn[A] and not prior.has_graph:
        ones, zeros = prior.omega_prior[0] + size, prior.omega_prior[1] + p - size
        hyper[A] = math.log(rng.standard_gamma(ones) / rng.standard_gamma(zeros))


@kernel
def log_coupling_density(prior: Prior, a: float, b: float, size: int, pairs: float) -> float:
    field = np.empty(len(prior.log_odds))
    for j in range(len(field)):
        field[j] = a + prior.log_odds[j]
    log_prior = -0.5 * (((a - prior.a_prior[0]) / prior.a_prior[1]) ** 2 + (b / prior.b_scale) ** 2)
    return log_prior + a * size + b * pairs - log_normaliser(prior.graph, field, b)


@kernel
def _update_couplings(rng: Generator, prior: Prior, coef: Floats, hyper: Floats, learn: Bools) -> None:
    """Random walks on a, on b, and along the ridge between them, with the exact normaliser."""
    included, pairs = nonzero(coef[: len(prior.log_odds)]), 0.0
    for j in included:
        pairs += 0.5 * neighbour_sum(prior.graph, coef, j)
    size = len(included)
    current = log_coupling_density(prior, hyper[A], hyper[B], size, pairs)
    for move in range(6):
        step = jump(rng, (2.0 if move % 3 < 2 else 4.0) / math.sqrt(1.0 + size))
        a = hyper[A] + (step if learn[A] and move % 3 != 1 else 0.0)
        b = hyper[B] - (step * prior.b_scale / 3.0 if learn[B] and move % 3 != 0 else 0.0)
        if (a != hyper[A] or b != hyper[B]) and (b > 0.0 or not learn[B]):
            proposed = log_coupling_density(prior, a, b, size, pairs)
            if accept(rng, proposed - current):
                hyper[A], hyper[B], current = a, b, proposed


@kernel
def advance(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    partners: Neighbours,
    pairs: Pairs,
    coef: Floats,
    hyper: Floats,
    learn: Bools,
    chance: Floats,
    sweeps: int,
) -> None:
    """Update ``coef`` and the entries of ``hyper`` marked in ``learn``, in place."""
    data, columns = problem.response, problem.columns
    size, n = columns.shape
    p = len(prior.log_odds)
    fit = Fit(coef, np.empty(n), np.empty(n), np.empty(n), np.empty(size))
    assign(fit.eta, data.offset)
    for j in range(size):
        if coef[j] != 0.0 or j >= p:
            add_scaled(
                fit.eta, coef[j] + (problem.unshrunk_mean[j - p] if j >= p else 0.0), column(columns, j)
            )

    has_trials = False
    for trials in data.trials:
        has_trials |= trials > 1.0

    for sweep in range(sweeps):
        augment(rng, data, fit.eta, hyper[SIGMA], fit.score, fit.weight)
        if data.family == BINOMIAL:
            curvatures(columns, fit.weight, fit.information)
        elif data.family == GAUSSIAN or not has_trials:
            for j in range(size):
                fit.information[j] = problem.norms[j] * fit.weight[0]
        elif sweep == 0:  # A probit's weights are its trials.
            curvatures(columns, fit.weight, fit.information)
        rate = hyper[ALPHA] * math.sqrt(n + data.empty_rows - 1.0) / hyper[SIGMA]
        slab = Slab(prior.graph, prior.log_odds, hyper[A], hyper[B], rate)
        gibbs_pass(rng, columns, slab, fit, chance)
        if len(partners.column) > 0:
            swap_features(rng, columns, slab, fit, partners)
        flip_pairs(rng, columns, slab, fit, pairs)
        draw_included(rng, problem, slab.rate, fit)
        _update_scales(rng, problem, prior, fit, hyper, learn)
        # The normaliser costs as much as several sweeps of a short column.
        if prior.has_graph and (learn[A] or learn[B]) and (sweeps - 1 - sweep) % 8 == 0:
            _update_couplings(rng, prior, coef, hyper, learn)
