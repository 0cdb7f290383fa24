"""The moves of ``sites`` where no latent variables make the likelihood Gaussian."""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Ints
from shrinkzoo.models.numerics.compiled import add_scaled, assign, dot, kernel, weighted_dot
from shrinkzoo.samplers.kernels.gaussian import variance_of
from shrinkzoo.samplers.kernels.likelihood import derivatives, expand, log_likelihood
from shrinkzoo.samplers.kernels.pairs import conditional_draw, log_evidence
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.random import accept, jump
from shrinkzoo.samplers.mixture.sites import (
    log_importance,
    lower_score,
    moments,
    propose_variance,
    variance_under,
)
from shrinkzoo.samplers.mixture.state import Latent, Prior, capped_log_variances, prior_factors

STRETCH = (16, 128)
"""The least and most features that are judged together."""


@kernel
def small_sites(rng: Generator, problem: Problem, prior: Prior, state: Latent, log_threshold: float) -> None:
    """Redraw the features whose variance is below a threshold, a stretch at a time, and keep them below it.

    The likelihood is expanded about the fit without them, which does not depend on their coefficients. They
    are scanned under that Gaussian, forwards or backwards at random, so the scan is reversible. Then one call
    to the true likelihood accepts or refuses the whole scan (Liu 2001, section 9.4.3).
    """
    data = problem.response
    spread = state.spread[0]
    coef, log_variance, log_scale, log_free = state[:4]
    law = (prior.peak, prior.tail, prior.power, state.log_ceiling[0])
    n = len(state.eta)
    anchor = np.empty(n)
    slope = np.empty(n)
    weight = np.empty(n)
    score = np.empty(n)
    eta = np.empty(n)
    members = np.empty(STRETCH[1], dtype=np.int64)
    new = np.empty((STRETCH[1], 3))
    current = log_likelihood(data, state.eta, spread)
    length = int(STRETCH[0] * (STRETCH[1] / STRETCH[0]) ** rng.random())
    for first in range(0, len(log_scale), length):
        count = 0
        assign(anchor, state.eta)
        for j in range(first, min(first + length, len(log_scale))):
            if log_variance[j] <= log_threshold:
                add_scaled(anchor, -coef[j], problem.columns[j])
                members[count] = j
                count += 1
        derivatives(data, anchor, spread, slope, weight)
        for i in range(n):
            score[i] = slope[i] - weight[i] * (state.eta[i] - anchor[i])
        assign(eta, anchor)
        backwards = rng.random() < 0.5
        for turn in range(count):
            k = count - 1 - turn if backwards else turn
            j = members[k]
            x = problem.columns[j]
            information, pull = moments(x, score, weight)
            pull += information * coef[j]
            log_factor, free = prior_factors(rng, prior.peak, prior.tail, prior.power)
            proposal = log_scale[j] + log_factor
            offered = variance_under(law, proposal)
            variance = variance_under(law, log_variance[j])
            ratio = log_evidence(offered, information, pull) - log_evidence(variance, information, pull)
            moves = proposal <= log_threshold and accept(rng, ratio)
            new[k, 0] = conditional_draw(rng, offered if moves else variance, information, pull)
            new[k, 1] = proposal if moves else log_variance[j]
            new[k, 2] = free if moves else log_free[j]
            lower_score(score, new[k, 0] - coef[j], weight, x)
            add_scaled(eta, new[k, 0], x)

        proposed = log_likelihood(data, eta, spread)
        promised = 0.0
        for i in range(n):
            promised += (eta[i] - state.eta[i]) * (
                slope[i] - weight[i] * (0.5 * (eta[i] + state.eta[i]) - anchor[i])
            )
        if accept(rng, proposed - current - promised):
            for k in range(count):
                coef[members[k]] = new[k, 0]
                log_variance[members[k]] = new[k, 1]
                log_free[members[k]] = new[k, 2]
            assign(state.eta, eta)
            current = proposed


@kernel
def exact_sites(rng: Generator, problem: Problem, prior: Prior, state: Latent, features: Ints) -> None:
    """The same proposal from a quadratic expansion of the likelihood, corrected to the true one."""
    data = problem.response
    spread = state.spread[0]
    n = len(state.eta)
    coef, log_variance, log_scale, log_free = state[:4]
    law = (prior.peak, prior.tail, prior.power, state.log_ceiling[0])
    eta = np.empty(n)
    score = np.empty(n)
    weight = np.empty(n)
    new_score = np.empty(n)
    new_weight = np.empty(n)
    current = expand(data, state.eta, spread, score, weight)
    for j in features:
        x = problem.columns[j]
        old = coef[j]
        information = weighted_dot(weight, x, x)
        pull = dot(x, score) + information * old
        proposal, free = propose_variance(rng, law, log_scale[j], information, pull)
        new = conditional_draw(rng, variance_under(law, proposal), information, pull)
        assign(eta, state.eta)
        add_scaled(eta, new - old, x)
        proposed = expand(data, eta, spread, new_score, new_weight)
        back_information = weighted_dot(new_weight, x, x)
        back_pull = dot(x, new_score) + back_information * new
        # Each is log(prior / proposal density) at the point proposed.
        forward = log_importance(law, proposal, free, information, pull)
        forward -= new * (pull - 0.5 * information * new)
        backward = log_importance(law, log_variance[j], log_free[j], back_information, back_pull)
        backward -= old * (back_pull - 0.5 * back_information * old)
        if accept(rng, proposed - current + forward - backward):
            coef[j] = new
            log_variance[j] = proposal
            log_free[j] = free
            assign(state.eta, eta)
            score, new_score = new_score, score
            weight, new_weight = new_weight, weight
            current = proposed


@kernel
def random_walk_sites(rng: Generator, problem: Problem, state: Latent, typical_weight: float) -> None:
    """Random-walk steps on the coefficients that the data constrain.

    Proposals from an expansion are refused far from the mode. These bring such a chain in.
    """
    data = problem.response
    spread = state.spread[0]
    eta = np.empty(len(state.eta))
    current = log_likelihood(data, state.eta, spread)
    log_variance = capped_log_variances(state, state.log_variance)
    for j in range(len(state.coef)):
        variance = variance_of(log_variance[j])
        information = typical_weight * problem.norms[j]
        if variance * information < 0.1:
            continue
        change = jump(rng, 2.0 / math.sqrt(information + 1.0 / variance))
        assign(eta, state.eta)
        add_scaled(eta, change, problem.columns[j])
        proposed = log_likelihood(data, eta, spread)
        if accept(rng, proposed - current - change * (state.coef[j] + 0.5 * change) / variance):
            state.coef[j] += change
            assign(state.eta, eta)
            current = proposed
