"""Carry features along when a scale that they share is changed.

Holding the coefficients fixed (centred) suits features that the data pin down. Letting them follow
their scale (non-centred) suits the rest. One group usually holds both kinds, and then either choice
alone barely moves. So each feature is centred at random, with odds v h for prior variance v and
information h. Those indicators are auxiliary variables, and their probabilities enter the acceptance
ratio, which keeps the move exact. With h = 0 all follow, which suits many small effects.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import add_scaled, assign, inline_kernel, kernel
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.tally import spend, spend_rows
from shrinkzoo.samplers.mixture.state import Latent, Prior, absorb, has_local_variances, variance_of

WIDEST_GROWTH = 1e250
"""A move that would multiply or divide a variance by more than this is refused."""


class Followers(NamedTuple):
    """Room for a move. Each of the first four has an entry for each feature in it, the centred ones first."""

    features: Ints
    odds: Floats
    """Of being centred."""
    growth: Floats
    """The factor that is proposed for its squared scale."""
    rest: Floats
    """What it has of other weights than the one that moves."""
    part: Floats
    """What the features that follow add to the linear predictor."""
    eta: Floats
    """The linear predictor that is proposed."""


class Split(NamedTuple):
    size: int
    centred: int
    alike: bool
    """Whether all have one growth. Then a proposal need not read X."""


@kernel
def room_for_followers(p: int, n: int) -> Followers:
    return Followers(
        np.empty(p, dtype=np.int64), np.empty(p), np.empty(p), np.empty(p), np.empty(n), np.empty(n)
    )


@inline_kernel
def choose_centred(
    rng: Generator, problem: Problem, state: Latent, members: Ints, row_weight: float, room: Followers
) -> int:
    """Put ``members`` into ``room``, and return how many are centred. h is a norm times ``row_weight``."""
    centred = 0
    last = len(members)
    for j in members:
        odds = row_weight * problem.norms[j] * variance_of(state.log_variance[j]) if row_weight else 0.0
        if row_weight and rng.random() * (1.0 + odds) < odds:
            place = centred
            centred += 1
        else:
            last -= 1
            place = last
        room.features[place] = j
        room.odds[place] = odds
    spend_rows(state.meter, 3.0 * len(members))
    return centred


@inline_kernel
def split_up(
    problem: Problem, state: Latent, room: Followers, count: int, centred: int, alike: bool
) -> Split:
    alike = alike and math.isinf(state.log_ceiling[0])
    for i in range(len(room.part) if alike else 0):
        room.part[i] = 0.0
    for k in range(centred, count if alike else 0):
        j = room.features[k]
        add_scaled(room.part, state.coef[j], problem.columns[j])
    spend(state.meter, 0.0, alike * (count - centred) * len(room.part))
    return Split(count, centred, alike)


@inline_kernel
def _stretch(state: Latent, j: int, growth: float) -> float:
    """The factor on a coefficient that follows. Under a ceiling its variance grows by less than its scale."""
    if math.isinf(state.log_ceiling[0]):
        return math.sqrt(growth)
    clear = 1.0 / (1.0 + variance_of(state.log_variance[j] - state.log_ceiling[0]))
    crowded = 1.0 / (1.0 + variance_of(state.log_ceiling[0] - state.log_variance[j]))
    return 1.0 / math.sqrt(clear / growth + crowded)


@inline_kernel
def weigh_growth(problem: Problem, prior: Prior, state: Latent, room: Followers, split: Split) -> float:
    """Fill ``room.eta``, and return the log ratio of all but the likelihood and the scale's own prior."""
    assign(room.eta, state.eta)
    ratio = 0.0
    product = 1.0
    for k in range(split.size):
        j = room.features[k]
        growth = room.growth[k]
        odds = room.odds[k]
        if not 1.0 / WIDEST_GROWTH < growth < WIDEST_GROWTH:
            return -math.inf
        if k >= split.centred:
            product *= (1.0 + odds) / (1.0 + odds * growth)
            if not 1e-30 < product < 1e30:
                ratio += math.log(product)
                product = 1.0
            if not split.alike:
                add_scaled(room.eta, state.coef[j] * (_stretch(state, j, growth) - 1.0), problem.columns[j])
        elif has_local_variances(prior):
            ratio += absorb(prior.peak, prior.tail, prior.power, state.log_free[j], -math.log(growth))[1]
        else:
            ratio += 0.5 * math.log(growth) + math.log((1.0 + odds) / (1.0 + odds * growth))
            ratio -= 0.5 * state.coef[j] ** 2 / variance_of(state.log_variance[j]) * (1.0 / growth - 1.0)
    if split.alike and split.size > 0:
        add_scaled(room.eta, math.sqrt(room.growth[0]) - 1.0, room.part)
    spend_rows(state.meter, split.size)
    spend(state.meter, split.centred, 0.0 if split.alike else (split.size - split.centred) * len(room.eta))
    return ratio + math.log(product)


@inline_kernel
def apply_growth(prior: Prior, state: Latent, room: Followers, split: Split) -> None:
    """Accept what ``weigh_growth`` last weighed."""
    assign(state.eta, room.eta)
    change = 0.0
    for k in range(split.size):
        j = room.features[k]
        growth = room.growth[k]
        if k == 0 or not split.alike:
            change = math.log(growth)
        state.log_scale[j] += change
        if k < split.centred and has_local_variances(prior):
            state.log_free[j] = absorb(prior.peak, prior.tail, prior.power, state.log_free[j], -change)[0]
            continue
        if k >= split.centred:
            state.coef[j] *= _stretch(state, j, growth)
        state.log_variance[j] += change
        room.odds[k] *= growth
    if split.alike and split.size > 0:
        factor = math.sqrt(room.growth[0])
        for i in range(len(room.part)):
            room.part[i] *= factor
