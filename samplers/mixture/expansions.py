"""Where the likelihood has no exact Gaussian form, the same moves run under an expansion, and are corrected.

For a set of features, the likelihood is expanded about the fit without them, which does not depend on their
coefficients. Any reversible move on them under that Gaussian is then accepted or refused as a whole, by one
call to the true likelihood (Liu 2001, section 9.4.3).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import add_scaled, assign, dot, kernel, lean_kernel, weighted_dot
from shrinkzoo.samplers.kernels.likelihood import derivatives, expand, log_likelihood
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.random import accept, jump
from shrinkzoo.samplers.kernels.site import conditional_draw
from shrinkzoo.samplers.kernels.tally import counted, spend
from shrinkzoo.samplers.mixture.sites import log_importance, propose_variance, scan_sites, variance_under
from shrinkzoo.samplers.mixture.state import Latent, Prior, spend_likelihood, variance_now

TOGETHER = (16, 128)
"""The least and most features that are judged together."""


class Expansion(NamedTuple):
    """Room for one."""

    anchor: Floats
    slope: Floats
    """There."""
    eta: Floats
    old: Floats
    """The features' coefficients, log variances and free factors."""


@kernel
def room_for_expansion(n: int) -> Expansion:
    return Expansion(np.empty(n), np.empty(n), np.empty(n), np.empty((TOGETHER[1], 3)))


@lean_kernel
def expand_without(
    problem: Problem, state: Latent, features: Ints, room: Expansion, score: Floats, weight: Floats
) -> None:
    """Fill in the Gaussian's ``score`` at the current point, and its ``weight``."""
    anchor, slope, _, old = room
    assign(anchor, state.eta)
    for k, j in enumerate(features):
        add_scaled(anchor, -state.coef[j], problem.columns[j])
        old[k, 0], old[k, 1], old[k, 2] = state.coef[j], state.log_variance[j], state.log_free[j]
    derivatives(problem.response, anchor, state.spread[0], slope, weight)
    for i in range(len(score)):
        score[i] = slope[i] - weight[i] * (state.eta[i] - anchor[i])
    spend_likelihood(problem.response, state, 1.0)
    spend(state.meter, 0.0, 2.0 * len(features) * len(score))


@lean_kernel
def correct(
    rng: Generator,
    problem: Problem,
    state: Latent,
    features: Ints,
    room: Expansion,
    weight: Floats,
    current: float,
) -> float:
    """Keep or undo what was done since. Takes and returns the log likelihood."""
    anchor, slope, eta, old = room
    assign(eta, anchor)
    for j in features:
        add_scaled(eta, state.coef[j], problem.columns[j])
    proposed = log_likelihood(problem.response, eta, state.spread[0])
    spend_likelihood(problem.response, state, 1.0)
    promised = 0.0
    for i in range(len(eta)):
        middle = 0.5 * (eta[i] + state.eta[i]) - anchor[i]
        promised += (eta[i] - state.eta[i]) * (slope[i] - weight[i] * middle)
    if accept(rng, proposed - current - promised):
        assign(state.eta, eta)
        return proposed
    for k, j in enumerate(features):
        state.coef[j], state.log_variance[j], state.log_free[j] = old[k, 0], old[k, 1], old[k, 2]
    return current


@kernel
def small_sites(rng: Generator, problem: Problem, prior: Prior, state: Latent, log_threshold: float) -> None:
    """Redraw the features whose variance is below a threshold, a stretch at a time, and keep them below it.

    A stretch is scanned forwards or backwards at random, which makes the scan reversible.
    """
    p = len(state.log_scale)
    room = room_for_expansion(len(state.eta))
    score = np.empty(len(state.eta))
    weight = np.empty(len(state.eta))
    members = np.empty(TOGETHER[1], dtype=np.int64)
    current = log_likelihood(problem.response, state.eta, state.spread[0])
    length = int(TOGETHER[0] * (TOGETHER[1] / TOGETHER[0]) ** rng.random())
    for first in range(0, p, length):
        last = min(first + length, p) - 1
        backwards = rng.random() < 0.5
        count = 0
        for step in range(last + 1 - first):
            j = members[count] = last - step if backwards else first + step
            count += state.log_variance[j] <= log_threshold
        expand_without(problem, state, members[:count], room, score, weight)
        scan_sites(rng, problem, prior, state, score, weight, members[:count], log_threshold)
        current = correct(rng, problem, state, members[:count], room, weight, current)


@kernel
def exact_sites(rng: Generator, problem: Problem, prior: Prior, state: Latent, features: Ints) -> None:
    """The proposal of ``sites`` from an expansion at the current point, which suits a large effect too."""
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
        spend_likelihood(data, state, 2.0)
        if counted(state.meter, accept(rng, proposed - current + forward - backward)):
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
    for j in range(len(state.coef)):
        variance = variance_now(state, j, state.log_variance[j])
        information = typical_weight * problem.norms[j]
        if variance * information < 0.1:
            continue
        change = jump(rng, 2.0 / math.sqrt(information + 1.0 / variance))
        assign(eta, state.eta)
        add_scaled(eta, change, problem.columns[j])
        proposed = log_likelihood(data, eta, spread)
        spend_likelihood(data, state, 1.0)
        if accept(rng, proposed - current - change * (state.coef[j] + 0.5 * change) / variance):
            state.coef[j] += change
            assign(state.eta, eta)
            current = proposed
