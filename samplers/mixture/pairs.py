"""The move of ``sites`` on two linked features at once. Each takes its hint from least squares on both."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import dot, kernel, lean_kernel, weighted_dot
from shrinkzoo.samplers.kernels.likelihood import Response, log_likelihood
from shrinkzoo.samplers.kernels.pairs import Pairs, attempts, pick_pair
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.random import accept
from shrinkzoo.samplers.kernels.site import conditional_draw, log_evidence
from shrinkzoo.samplers.kernels.tally import counted, spend
from shrinkzoo.samplers.mixture.expansions import correct, expand_without, room_for_expansion
from shrinkzoo.samplers.mixture.sites import log_prior_ratio, propose_variance, variance_under
from shrinkzoo.samplers.mixture.state import Latent, Prior

IDENTICAL = 1e-8
"""Two columns with 1 - r**2 below this differ by rounding alone, and are left to the swaps."""


class PairLikelihood(NamedTuple):
    """The likelihood of two coefficients b, given the rest, is exp(pull' b - b' information b / 2)."""

    pull_j: float
    pull_k: float
    information_j: float
    information_k: float
    information_jk: float


@lean_kernel
def _of_second(pair: PairLikelihood, variance_j: float) -> tuple[float, float]:
    """The information and pull of k, with j integrated out under Normal(0, variance_j)."""
    slope = pair.information_jk / (pair.information_j + 1.0 / variance_j)
    information = max(pair.information_k - slope * pair.information_jk, 0.0)
    return information, pair.pull_k - slope * pair.pull_j


@lean_kernel
def _log_pair_evidence(pair: PairLikelihood, variance_j: float, variance_k: float) -> float:
    """The log marginal likelihood under independent normal priors, relative to both being zero."""
    information, pull = _of_second(pair, variance_j)
    of_j = log_evidence(variance_j, pair.information_j, pair.pull_j)
    return of_j + log_evidence(variance_k, information, pull)


@lean_kernel
def _draw_pair(
    rng: Generator, pair: PairLikelihood, variance_j: float, variance_k: float
) -> tuple[float, float]:
    """Both coefficients from their posterior: k from its marginal, and j given k."""
    information, pull = _of_second(pair, variance_j)
    value_k = conditional_draw(rng, variance_k, information, pull)
    pull_j = pair.pull_j - pair.information_jk * value_k
    return conditional_draw(rng, variance_j, pair.information_j, pull_j), value_k


@lean_kernel
def _pair_likelihood(
    x_j: Floats, x_k: Floats, coef_j: float, coef_k: float, score: Floats, weight: Floats
) -> PairLikelihood:
    """For the Gaussian likelihood that has this ``score`` and ``weight`` at the current coefficients."""
    information_j = weighted_dot(weight, x_j, x_j)
    information_k = weighted_dot(weight, x_k, x_k)
    information_jk = weighted_dot(weight, x_j, x_k)
    pull_j = dot(x_j, score) + information_j * coef_j + information_jk * coef_k
    pull_k = dot(x_k, score) + information_k * coef_k + information_jk * coef_j
    return PairLikelihood(pull_j, pull_k, information_j, information_k, information_jk)


@lean_kernel
def _redraw_pair(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    state: Latent,
    score: Floats,
    weight: Floats,
    j: int,
    k: int,
) -> tuple[float, float]:
    """Returns the changes in the two coefficients."""
    coef, log_variance, log_scale, log_free = state[:4]
    law = (prior.peak, prior.tail, prior.power, state.log_ceiling[0])
    pair = _pair_likelihood(problem.columns[j], problem.columns[k], coef[j], coef[k], score, weight)
    spend(state.meter, 8.0, 6.0 * len(score))
    unshared = 1.0 - pair.information_jk**2 / (pair.information_j * pair.information_k)
    if not unshared > IDENTICAL:
        return 0.0, 0.0
    information_j, information_k = unshared * pair.information_j, unshared * pair.information_k
    pull_j = pair.pull_j - pair.pull_k * pair.information_jk / pair.information_k
    pull_k = pair.pull_k - pair.pull_j * pair.information_jk / pair.information_j
    proposal_j, free_j = propose_variance(rng, law, log_scale[j], information_j, pull_j)
    proposal_k, free_k = propose_variance(rng, law, log_scale[k], information_k, pull_k)
    offered = variance_under(law, proposal_j), variance_under(law, proposal_k)
    ratio = _log_pair_evidence(pair, *offered)
    ratio += log_prior_ratio(law, proposal_j, free_j, information_j, pull_j)
    ratio += log_prior_ratio(law, proposal_k, free_k, information_k, pull_k)
    ratio -= _log_pair_evidence(
        pair, variance_under(law, log_variance[j]), variance_under(law, log_variance[k])
    )
    ratio -= log_prior_ratio(law, log_variance[j], log_free[j], information_j, pull_j)
    ratio -= log_prior_ratio(law, log_variance[k], log_free[k], information_k, pull_k)
    if not counted(state.meter, accept(rng, ratio)):
        return 0.0, 0.0
    value_j, value_k = _draw_pair(rng, pair, *offered)
    changes = value_j - coef[j], value_k - coef[k]
    coef[j], log_variance[j], log_free[j] = value_j, proposal_j, free_j
    coef[k], log_variance[k], log_free[k] = value_k, proposal_k, free_k
    return changes


@kernel
def redraw_pairs(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    state: Latent,
    score: Floats,
    weight: Floats,
    pairs: Pairs,
    counts: Response | None,
) -> None:
    """Under the Gaussian with this ``score`` and ``weight``, or else under expansions of ``counts``."""
    features = np.empty(2, dtype=np.int64)
    if counts is not None:
        room = room_for_expansion(len(score))
        current = log_likelihood(counts, state.eta, state.spread[0])
    for _ in range(attempts(pairs, len(state.log_scale))):
        j, k = features[0], features[1] = pick_pair(rng, pairs)
        if counts is not None:
            expand_without(problem, state, features, room, score, weight)
        change_j, change_k = _redraw_pair(rng, problem, prior, state, score, weight, j, k)
        if change_j == 0.0 and change_k == 0.0:
            continue
        if counts is not None:
            current = correct(rng, problem, state, features, room, weight, current)
            continue
        for i in range(len(score)):
            change = change_j * problem.columns[j, i] + change_k * problem.columns[k, i]
            state.eta[i] += change
            score[i] -= change * weight[i]
