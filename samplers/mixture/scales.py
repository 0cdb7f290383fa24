"""Moves through the scale hierarchy: group weights, the noise, and the size of all effects together.

Holding the coefficients fixed (centred) suits features that the data pin down. Letting them follow
their scale (non-centred) suits the rest. One group usually holds both kinds, and then either choice
alone barely moves. So each feature is centred at random, with probability v h / (1 + v h) for prior
variance v and information h. Those indicators are auxiliary variables, and their probabilities enter
the acceptance ratio, which keeps the move exact.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import add_scaled, assign, kernel
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.common.gaussian import variance_of
from shrinkzoo.samplers.common.likelihood import log_likelihood, log_normaliser
from shrinkzoo.samplers.common.problem import Problem, log_spread_prior
from shrinkzoo.samplers.common.random import accept, jump, log_gamma
from shrinkzoo.samplers.mixture.ceiling import capped, log_tilt
from shrinkzoo.samplers.mixture.state import Prior, State, absorb, copy_features, set_scales

GAMMA, INVERSE_GAMMA, HALF_CAUCHY = range(3)
LAWS = {"gamma": GAMMA, "inverse_gamma": INVERSE_GAMMA, "half_cauchy": HALF_CAUCHY}
LOG_REACH = 400.0
"""A weight changes a variance by a factor of at most exp(this), which leaves room inside ``LOG_LIMIT``."""
ROUNDING = 1e-9
"""A weight on a bound may come back this far from it, once PyMC has taken its log."""


@kernel
def choose_centred(rng: Generator, state: State, features: Ints, log_information: Floats, order: Ints) -> int:
    """Write ``features`` into ``order``, the centred ones first, and return how many those are."""
    n_centred = 0
    last = len(features)
    for j in features:
        if rng.random() * (1.0 + math.exp(-state.log_variance[j] - log_information[j])) < 1.0:
            order[n_centred] = j
            n_centred += 1
        else:
            last -= 1
            order[last] = j
    return n_centred


@kernel
def follow_scales(
    problem: Problem,
    prior: Prior,
    state: State,
    trial: State,
    features: Ints,
    n_centred: int,
    log_information: Floats,
) -> float:
    """Carry ``features`` to the weights and sigma of ``trial``. Returns the log prior ratio."""
    copy_features(trial, state, features)
    set_scales(prior, trial, features)
    has_free = not (math.isinf(prior.peak) and math.isinf(prior.tail))
    coef, log_variance, log_scale, log_free = trial[:4]
    log_ceiling = state.log_ceiling[0]
    ratio = 0.0
    for k in range(len(features)):
        j = features[k]
        change = log_scale[j] - state.log_scale[j]
        odds = log_variance[j] + log_information[j]
        if k >= n_centred:
            ratio += softplus(odds) - softplus(odds + change)
            log_variance[j] += change
            growth = capped(log_variance[j], log_ceiling) - capped(state.log_variance[j], log_ceiling)
            coef[j] *= math.exp(0.5 * growth)
            add_scaled(trial.eta, coef[j] - state.coef[j], problem.columns[j])
        elif has_free:
            log_free[j], gain = absorb(prior.peak, prior.tail, prior.power, log_free[j], -change)
            ratio += gain
        else:
            ratio += softplus(-odds) - softplus(-odds - change)
            ratio -= 0.5 * (change + coef[j] ** 2 / variance_of(log_variance[j]) * math.expm1(-change))
            log_variance[j] += change
    return ratio


@kernel
def is_wide(prior: Prior, k: int) -> bool:
    """Whether a weight acts on a quarter of the features or more."""
    return 4 * (prior.members.start[k + 1] - prior.members.start[k]) >= len(prior.floor)


@kernel
def log_weight_prior(prior: Prior, k: int, weight: float) -> float:
    """The prior density of log(weight)."""
    law = prior.weight_law[k]
    shape = prior.weight_shape[k]
    rate = prior.weight_rate[k]
    if law == GAMMA:
        return shape * math.log(weight) - rate * weight
    if law == INVERSE_GAMMA:
        return -shape * math.log(weight) - rate / weight
    return math.log(weight) - softplus(2.0 * math.log(weight / rate))


@kernel
def weight_bounds(prior: Prior) -> tuple[float, float]:
    """The least and greatest weight held. Each stands for every weight beyond it.

    Most of a Gamma(0.001) prior is too small for a float. The data cannot tell such weights apart, since
    all give effects of nothing (or all give effects beyond any scale), so their prior mass is lumped on the
    bound. Cutting it off would raise the odds of every group that matters.
    """
    reach = LOG_REACH / abs(prior.exponent)
    return math.exp(-reach), math.exp(reach)


@kernel
def is_inside(prior: Prior, weight: float) -> bool:
    """Whether a weight has a density. Random walks keep to those, and only prior draws reach the bounds."""
    least, greatest = weight_bounds(prior)
    return least * (1.0 + ROUNDING) < weight < greatest * (1.0 - ROUNDING)


@kernel
def _propose_weight(
    rng: Generator, prior: Prior, k: int, weight: float, n_centred: int
) -> tuple[float, float]:
    """A random-walk step in the log, or a prior draw, and the log ratio of prior to proposal densities.

    Prior draws suit a weight that the data say little about, which is one with few centred features.
    """
    law = prior.weight_law[k]
    shape = prior.weight_shape[k]
    rate = prior.weight_rate[k]
    if rng.random() < (0.7 if n_centred < 2 else 0.25):
        if law == HALF_CAUCHY:
            proposal = abs(jump(rng, rate))
        else:
            log_draw = log_gamma(rng, shape) - math.log(rate)
            proposal = math.exp(log_draw if law == GAMMA else -log_draw)
        least, greatest = weight_bounds(prior)
        return min(max(proposal, least), greatest), 0.0
    proposal = weight * math.exp(jump(rng, 1.5 / math.sqrt(shape + n_centred)))
    if not (is_inside(prior, weight) and is_inside(prior, proposal)):
        return weight, -math.inf
    return proposal, log_weight_prior(prior, k, proposal) - log_weight_prior(prior, k, weight)


@kernel
def update_weights(
    rng: Generator, problem: Problem, prior: Prior, state: State, trial: State, log_information: Floats
) -> None:
    """Metropolis-Hastings steps on each weight in turn."""
    data = problem.response
    spread = state.spread[0]
    current = log_likelihood(data, state.eta, spread)
    order = np.empty(len(state.log_scale), dtype=np.int64)
    assign(trial.weight, state.weight)
    trial.spread[0] = spread
    for k in range(len(state.weight)):
        members = prior.members.column[prior.members.start[k] : prior.members.start[k + 1]]
        n_centred = choose_centred(rng, state, members, log_information, order)
        features = order[: len(members)]
        # A weight shared by many features is the slowest to mix, and there are few such weights.
        for _ in range(4 if is_wide(prior, k) else 1):
            trial.weight[k], ratio = _propose_weight(rng, prior, k, state.weight[k], n_centred)
            if ratio > -math.inf:
                ratio += follow_scales(problem, prior, state, trial, features, n_centred, log_information)
                proposed = log_likelihood(data, trial.eta, spread)
                if accept(rng, ratio + proposed - current):
                    copy_features(state, trial, features)
                    state.weight[k] = trial.weight[k]
                    current = proposed
        trial.weight[k] = state.weight[k]


@kernel
def _total_tilt(state: State, log_ceiling: float) -> float:
    total = 0.0
    for j in range(len(state.log_scale)):
        total += log_tilt(state.coef[j], state.log_variance[j], log_ceiling)
    return total


@kernel
def update_ceiling(rng: Generator, prior: Prior, state: State, trial: State) -> None:
    """Metropolis-Hastings steps on log c**2: a draw from its prior, and then a random walk."""
    current = _total_tilt(state, state.log_ceiling[0])
    for attempt in range(3):
        old = state.log_ceiling[0]
        if attempt == 0:
            new = math.log(prior.ceiling_rate) - log_gamma(rng, prior.ceiling_shape)
            ratio = 0.0
        else:
            new = old + jump(rng, 0.7)
            ratio = prior.ceiling_shape * (old - new) + prior.ceiling_rate * (math.exp(-old) - math.exp(-new))
        proposed = _total_tilt(state, new)
        if abs(new) < LOG_REACH and accept(rng, ratio + proposed - current):
            state.log_ceiling[0] = trial.log_ceiling[0] = new
            current = proposed


@kernel
def _log_spread_density(problem: Problem, state: State) -> float:
    data = problem.response
    spread = state.spread[0]
    return (
        log_spread_prior(problem, spread)
        + log_likelihood(data, state.eta, spread)
        + log_normaliser(data, spread)
    )


@kernel
def update_spread(
    rng: Generator, problem: Problem, prior: Prior, state: State, trial: State, log_information: Floats
) -> None:
    """Random-walk steps in log sigma or log dispersion. A prior that scales with sigma follows it.

    ``log_information`` must not depend on the spread.
    """
    features = np.empty(len(state.log_scale) if prior.scales_with_sigma else 0, dtype=np.int64)
    n_centred = choose_centred(rng, state, np.arange(len(features)), log_information, features)
    current = _log_spread_density(problem, state)
    assign(trial.weight, state.weight)
    for _ in range(3):
        trial.spread[0] = state.spread[0] * math.exp(
            jump(rng, 1.5 / math.sqrt(len(state.eta) + problem.response.empty_rows + n_centred))
        )
        if math.isinf(log_spread_prior(problem, trial.spread[0])):
            continue
        ratio = follow_scales(problem, prior, state, trial, features, n_centred, log_information)
        proposed = _log_spread_density(problem, trial)
        if accept(rng, ratio + proposed - current):
            copy_features(state, trial, features)
            state.spread[0] = trial.spread[0]
            current = proposed


@kernel
def stretch(
    rng: Generator, problem: Problem, prior: Prior, state: State, trial: State, log_information: Floats
) -> None:
    """Multiply the centred features and the unshrunk coefficients by one factor.

    Near separation the likelihood is almost flat along this ray, and augmentation crawls along it.
    """
    data = problem.response
    spread = state.spread[0]
    p = len(state.log_scale)
    order = np.empty(len(state.coef), dtype=np.int64)
    n_centred = choose_centred(rng, state, np.arange(p), log_information, order)
    moved = order[: n_centred + len(order) - p]
    for k in range(n_centred, len(moved)):
        moved[k] = p + k - n_centred
    current = log_likelihood(data, state.eta, spread)
    for attempt in range(6):
        step = jump(rng, 0.3 if attempt % 2 else 1.0)
        ratio = 0.0
        if abs(step) > 20.0:
            continue
        copy_features(trial, state, moved)
        for j in moved:
            trial.coef[j] *= math.exp(step)
            add_scaled(trial.eta, trial.coef[j] - state.coef[j], problem.columns[j])
            if j >= p:
                growth = trial.coef[j] ** 2 - state.coef[j] ** 2
                ratio += step - 0.5 * growth / variance_of(state.log_variance[j])
                continue
            odds = state.log_variance[j] + log_information[j]
            trial.log_variance[j] += 2.0 * step
            trial.log_free[j], gain = absorb(
                prior.peak, prior.tail, prior.power, state.log_free[j], 2.0 * step
            )
            ratio += gain + softplus(-odds) - softplus(-odds - 2.0 * step)
            ratio += log_tilt(trial.coef[j], trial.log_variance[j], state.log_ceiling[0])
            ratio -= log_tilt(state.coef[j], state.log_variance[j], state.log_ceiling[0])
        proposed = log_likelihood(data, trial.eta, spread)
        if accept(rng, ratio + proposed - current):
            copy_features(state, trial, moved)
            current = proposed
