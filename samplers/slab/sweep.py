"""One transition of the spike-and-slab sampler, and the updates of its hyperparameters."""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.numerics.compiled import add_scaled, assign, kernel
from shrinkzoo.models.numerics.packed import column, curvatures
from shrinkzoo.samplers.common.graphs import Neighbours
from shrinkzoo.samplers.common.likelihood import BINOMIAL, GAUSSIAN, augment
from shrinkzoo.samplers.common.pairs import Pairs
from shrinkzoo.samplers.common.problem import Problem, log_spread_prior
from shrinkzoo.samplers.common.random import accept, jump
from shrinkzoo.samplers.slab.couplings import ALPHA, SIGMA, A, B, Prior, update_couplings
from shrinkzoo.samplers.slab.moves import Fit, Slab, draw_included, gibbs_pass, swap_features
from shrinkzoo.samplers.slab.pairs import flip_pairs


@kernel
def _log_sigma_density(problem: Problem, sigma: float, count: int, rss: float, pull: float) -> float:
    return log_spread_prior(problem, sigma) - count * math.log(sigma) - (0.5 * rss / sigma + pull) / sigma


@kernel
def _update_scales(
    rng: Generator, problem: Problem, prior: Prior, fit: Fit, hyper: Floats, learn: Bools
) -> None:
    """Sigma by random walk, and alpha and omega from their conjugate conditionals."""
    n = len(fit.eta) + problem.response.empty_rows
    p = len(prior.log_odds)
    size = 0
    length = 0.0
    for j in range(p):
        size += fit.coef[j] != 0.0
        length += abs(fit.coef[j])
    length *= math.sqrt(n - 1.0)
    if learn[SIGMA]:
        pull = hyper[ALPHA] * length
        rss = 0.0
        for i in range(len(fit.eta)):
            rss += (problem.response.y[i] - fit.eta[i]) ** 2
        current = _log_sigma_density(problem, hyper[SIGMA], n + size, rss, pull)
        for _ in range(8):
            sigma = hyper[SIGMA] * math.exp(jump(rng, 1.2 / math.sqrt(n + size)))
            proposed = _log_sigma_density(problem, sigma, n + size, rss, pull)
            if accept(rng, proposed - current):
                hyper[SIGMA] = sigma
                current = proposed
    if learn[ALPHA]:
        hyper[ALPHA] = rng.standard_gamma(1.0 + size) / (prior.alpha_rate + length / hyper[SIGMA])
    if learn[A] and not prior.has_graph:
        ones = prior.omega_prior[0] + size
        zeros = prior.omega_prior[1] + p - size
        hyper[A] = math.log(rng.standard_gamma(ones) / rng.standard_gamma(zeros))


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
    data = problem.response
    columns = problem.columns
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
        # The normaliser, or a perfect draw, costs as much as several sweeps of a short column.
        if prior.has_graph and (learn[A] or learn[B]) and (sweeps - 1 - sweep) % 8 == 0:
            update_couplings(rng, prior, coef, hyper, learn)
