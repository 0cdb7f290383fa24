"""Monte Carlo EM for the width of the group priors' slab (Liquet et al. 2017, sections 2 and 3)."""

from dataclasses import replace

import numpy as np

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.priors.liquet import GroupSelection
from shrinkzoo.samplers.groups.transition import GroupTransition
from shrinkzoo.samplers.steps import Values

BURN_IN = 160
SCOUTING_ROUNDS, SCOUTING_SWEEPS = 4, 3
"""Enough for the slab to find the scale of a rich start's effects."""
PSEUDO_DRAWS = 0.1
"""This much of a draw at the current value keeps a group that never enters where it is."""


def monte_carlo_em(
    prior: GroupSelection, adaptive: bool, rounds: int = 40, draws: int = 25
) -> GroupSelection:
    """Estimate ``lam`` or ``t`` once, from a chain with a fixed seed, so that equal data give one model.

    The estimate is the mean over the last half of the rounds.
    """
    rng = np.random.default_rng(0)
    transition = GroupTransition(prior, None)
    path = []
    with one_thread():
        values = _best_start(rng, transition)
        for _ in range(rounds):
            values, width = _round(rng, transition, values, draws, adaptive)
            path.append(width)
    estimate = np.exp(np.mean(np.log(path[rounds // 2 :]), axis=0))
    return replace(prior, t=float(estimate)) if prior.is_sparse else replace(prior, lam=estimate)


def _best_start(rng: np.random.Generator, transition: GroupTransition) -> Values:
    """The empty start, unless a rich one with a slab to suit it has a far higher marginal likelihood.

    The transition is left with the winner's slab.
    """
    wide = best_slab = transition.prior
    empty, *rich = transition.scouts(rng, None)
    best = transition.explore(rng, transition.run(rng, empty, BURN_IN)[0])
    for values in rich:
        transition.prior = wide
        for _ in range(SCOUTING_ROUNDS):
            _maximise(transition, [values], adaptive=False)
            values = transition.run(rng, values, SCOUTING_SWEEPS)[0]
        mode = transition.explore(rng, values)
        if mode.beats(best):
            best, best_slab = mode, transition.prior
    transition.prior = best_slab
    return best.values


def _round(
    rng: np.random.Generator, transition: GroupTransition, values: Values, draws: int, adaptive: bool
) -> tuple[Values, Floats]:
    kept = []
    for _ in range(draws):
        values = transition.run(rng, values, 2)[0]
        kept.append(values)
    return values, _maximise(transition, kept, adaptive)


def _maximise(transition: GroupTransition, draws: list[Values], adaptive: bool) -> Floats:
    """The M step: give the transition a new ``t`` or ``lam``, and return it.

    The variances of excluded groups are integrated out: they only repeat the current value, and slow the
    iteration.
    """
    prior = transition.model
    if prior.is_sparse:
        t = max(1 / np.mean([1 / draw["slab_variance"] for draw in draws]), prior.narrowest_slab)
        transition.prior = transition.prior._replace(t=float(t))
        return np.array(t)

    sizes, q, rate = prior.groups.sizes, prior.responses.q, transition.prior.rate
    shape = sizes * q + 1.0
    count = np.full(len(sizes), PSEUDO_DRAWS)
    total = count * shape / rate**2
    for draw in draws:
        coef, covariance = prior.responses.unnamed(draw)
        rows = coef[: transition.design.p]
        length = np.sqrt(prior.groups.membership @ np.sum(rows @ np.linalg.inv(covariance) * rows, axis=1))
        count += length > 0
        total += (length > 0) * (length / rate + 1 / rate**2)
    pool = (lambda each: each) if adaptive else (lambda each: np.full(len(each), each.sum()))
    lam = np.sqrt(np.minimum(pool(count * shape) / pool(sizes * total), q / prior.narrowest_slab))
    transition.prior = transition.prior._replace(rate=np.sqrt(sizes) * lam)
    return lam
