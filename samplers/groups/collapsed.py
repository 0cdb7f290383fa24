"""Moves with every coefficient and Sigma integrated out.

Given the other coefficients, a group that shares the fit with them cannot leave, and that is how the
published sampler gets stuck. Here the others adjust at once.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, kernel
from shrinkzoo.models.numerics.evidence import Noise, log_marginal
from shrinkzoo.samplers.common.graphs import Neighbours, propose_partner
from shrinkzoo.samplers.common.random import accept, jump
from shrinkzoo.samplers.groups.state import (
    PI0,
    PI1,
    SLAB,
    Prior,
    T,
    count_included,
    nonzero,
    offer_group,
    slab_draw,
)


@kernel
def _nth(counts: Ints, occupied: bool, n: int) -> int:
    """The n-th group, from zero, among those that are occupied or those that are empty."""
    for g in range(len(counts)):
        if (counts[g] > 0) == occupied:
            if n == 0:
                return g
            n -= 1
    return -1


@kernel
def propose_groups(rng: Generator, prior: Prior, hyper: Floats, graph: Neighbours, trial: Floats) -> float:
    """Add, drop or swap a group in ``trial``. Returns the log ratio less the likelihood, or NaN."""
    start, members = prior.members
    counts = count_included(prior, trial)
    n_on = 0
    for count in counts:
        n_on += count > 0
    n_off = len(counts) - n_on
    odds = math.log((1.0 - hyper[PI0]) / hyper[PI0])
    kind = 3.0 * rng.random()
    leaving = -1
    entering = -1
    if kind < 1.0 and n_off > 0:
        entering = _nth(counts, False, int(rng.random() * n_off))
        ratio = odds + math.log(n_off / (n_on + 1))
    elif 1.0 <= kind < 2.0 and n_on > 0:
        leaving = _nth(counts, True, int(rng.random() * n_on))
        ratio = math.log(n_on / (n_off + 1)) - odds
    elif kind >= 2.0 and n_on > 0 and n_off > 0:
        leaving = _nth(counts, True, int(rng.random() * n_on))
        entering, _, ratio = propose_partner(rng, graph, leaving)
    else:
        return math.nan
    if entering >= 0:
        offered = members[start[entering] : start[entering + 1]]
        if counts[entering] > 0 or offer_group(rng, prior, hyper, entering, offered, trial) == 0:
            return math.nan
    if leaving >= 0:
        for position in range(start[leaving], start[leaving + 1]):
            trial[members[position]] = 0.0
    return ratio


@kernel
def propose_density(
    rng: Generator, prior: Prior, hyper: Floats, on: Ints, trial: Floats, proposal: Floats
) -> float:
    """Change pi1, thinning or filling the groups that are on to match, and change s with all the variances.

    Many small effects and fewer, larger ones fit alike, so by default their total variance is kept.
    Thinning and filling reverse each other under the prior, so only the hyperpriors enter the ratio.
    """
    old = new = hyper[PI1]
    log_change = jump(rng, 0.5)
    if prior.learns_pi1 and rng.random() < 0.7:
        new = 1.0 / (1.0 + (1.0 - old) / old * math.exp(log_change))
        log_change = math.log((1.0 - old) / (1.0 - new)) if rng.random() < 0.5 else 0.0
    if not (1e-15 < new < 1.0 - 1e-15 and abs(log_change) < 30.0):
        return math.nan
    factor = math.exp(log_change)
    proposal[PI1] = new
    proposal[SLAB] = hyper[SLAB] * factor
    for j in range(len(prior.group_of)):
        if trial[j] > 0.0:
            trial[j] *= factor if new <= old or rng.random() * (1.0 - old) < 1.0 - new else 0.0
        elif on[prior.group_of[j]] and new < old and rng.random() * old > new:
            trial[j] = slab_draw(rng, proposal)
    of_slab = hyper[T] / hyper[SLAB] - hyper[T] / proposal[SLAB] - log_change
    return of_slab + math.log(new * (1.0 - new) / (old * (1.0 - old)))


@kernel
def collapsed_moves(
    rng: Generator,
    prior: Prior,
    hyper: Floats,
    on: Ints,
    columns: Floats,
    target: Floats,
    noise: Noise,
    variance: Floats,
    graph: Neighbours,
) -> None:
    """``on`` holds the groups' indicators, as ``draw_hyperparameters`` just left them."""
    everything = np.arange(len(variance))
    trial = np.empty(len(variance))
    proposal = np.empty(len(hyper))
    current = math.nan
    n_density = 1 + min(len(on) // 3, 7) if prior.sparse else 0
    for move in range(n_density + 1 + min(len(on) // 8, 10)):
        assign(trial, variance)
        assign(proposal, hyper)
        if move < n_density:  # First, since the moves on groups integrate their indicators out.
            ratio = propose_density(rng, prior, hyper, on, trial, proposal)
        else:
            ratio = propose_groups(rng, prior, hyper, graph, trial)
        if math.isnan(ratio):
            continue
        if math.isnan(current):
            current = log_marginal(columns, nonzero(variance, everything), variance, target, noise)
        proposed = log_marginal(columns, nonzero(trial, everything), trial, target, noise)
        if accept(rng, ratio + proposed - current):
            assign(variance, trial)
            assign(hyper, proposal)
            current = proposed
