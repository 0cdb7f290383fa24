"""Moves with every coefficient integrated out, and Sigma too or, if the slab has a fixed shape, its size.

Given the other coefficients, a group that shares the fit with them cannot leave, and that is how the
published sampler gets stuck. Here the others adjust at once. That needs an exact form. Under any other, only
the coefficients whose variances change are integrated out.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.block import unexplained
from shrinkzoo.models.numerics.compiled import assign, kernel, lean_kernel
from shrinkzoo.models.numerics.evidence import Noise, log_marginal
from shrinkzoo.models.numerics.packed import Matrix
from shrinkzoo.samplers.groups.noise import Frame, combined, prior_squares, scale_shape
from shrinkzoo.samplers.groups.state import (
    PI0,
    PI1,
    SLAB,
    Prior,
    T,
    count_included,
    follows,
    is_inside,
    n_features,
    offer_members,
    shifted,
    slab_draw,
)
from shrinkzoo.samplers.groups.switches import Switches, adopt, copied, release, turn
from shrinkzoo.samplers.kernels.exchange import Form, block_in, exchange, nonzero
from shrinkzoo.samplers.kernels.graphs import Neighbours, propose_partner
from shrinkzoo.samplers.kernels.random import accept, jump
from shrinkzoo.samplers.kernels.tally import counted, spend_block, spend_rows
from shrinkzoo.samplers.kernels.truth import Truth

MOST_CHANGES = 64
"""Without an exact form, a move on pi1 and s is not tried on more effects than this."""
FARTHEST = 200
"""Nor is it ever tried between models of which one has twice the other's effects and so many more. That would
hardly be accepted, and could take more time and memory than all the rest."""
DENSITY_STEP = 0.5
OF_GROUPS = 0.35
OF_FEATURES = 0.45
"""The width of ``propose_density``'s step in a log, and the shares of them that change pi0, or pi1 alone."""


@kernel
def _occupied(prior: Prior, switches: Switches, variance: Floats) -> tuple[Ints, int]:
    """For each group, 1 if it is on and has a member in, and how many such groups there are."""
    occupied = count_included(prior, variance)
    total = 0
    for g in range(len(occupied)):
        occupied[g] = switches.on[g] * (occupied[g] > 0)
        total += occupied[g]
    return occupied, total


@kernel
def _nth(values: Ints, wanted: int, n: int) -> int:
    """The n-th position, from zero, that has the wanted value."""
    for g in range(len(values)):
        if values[g] == wanted:
            if n == 0:
                return g
            n -= 1
    return -1


@kernel
def propose_groups(
    rng: Generator, prior: Prior, hyper: Floats, graph: Neighbours, switches: Switches, trial: Floats
) -> float:
    """Add, drop or swap a group in ``switches`` and ``trial``. Returns the log ratio less the likelihood.

    Features that the two groups of a swap share stay as they are. NaN means that there is no proposal.
    """
    occupied, before = _occupied(prior, switches, trial)
    groups = len(occupied)
    kind = 3.0 * rng.random()
    leaving = -1
    entering = -1
    ratio = 0.0
    if kind < 1.0 and before < groups:
        entering = _nth(occupied, 0, int(rng.random() * (groups - before)))
    elif kind >= 1.0 and before > 0:
        leaving = _nth(occupied, 1, int(rng.random() * before))
        if kind >= 2.0 and groups > 1:
            entering, _, ratio = propose_partner(rng, graph, leaving)
        elif kind >= 2.0:
            return math.nan
    else:
        return math.nan

    room = np.empty(n_features(prior), dtype=np.int64)
    if entering >= 0:
        if switches.on[entering]:
            return math.nan
        offer_members(rng, prior, hyper, entering, release(prior, switches, entering, room), trial)
        turn(prior, switches, entering, 1)
    if leaving >= 0:
        for j in release(prior, switches, leaving, room):
            trial[j] = 0.0
    occupied, after = _occupied(prior, switches, trial)
    odds = math.log((1.0 - hyper[PI0]) / hyper[PI0])
    if entering < 0:
        return math.log(before / (groups - after)) - odds
    if not occupied[entering]:  # Then no move would lead back.
        return math.nan
    if leaving < 0:
        return odds + math.log((groups - before) / after)
    return ratio + math.log(before / after)


@kernel
def propose_density(
    rng: Generator, prior: Prior, hyper: Floats, switches: Switches, trial: Floats, proposal: Floats
) -> float:
    """Change pi0, pi1 or s, and thin, fill or scale the switches and variances to match.

    Many small effects and fewer, larger ones fit alike, and so do a few dense groups and many sparse ones.
    So a step often keeps the total variance, or the number of effects. Thinning and filling reverse each
    other under the prior, so only the hyperpriors enter the ratio.
    """
    step = jump(rng, DENSITY_STEP)
    kind = rng.random()
    if prior.learns_pi0 and kind < OF_GROUPS:
        proposal[PI0] = shifted(hyper[PI0], step)
        proposal[PI1] = shifted(hyper[PI1], -step) if prior.learns_pi1 else hyper[PI1]
        step = 0.0
    elif prior.learns_pi1 and kind < OF_GROUPS + OF_FEATURES:
        proposal[PI1] = shifted(hyper[PI1], step)
        step = math.log((1.0 - hyper[PI1]) / (1.0 - proposal[PI1])) if rng.random() < 0.5 else 0.0
    if not (is_inside(proposal[PI0]) and is_inside(proposal[PI1]) and abs(step) < 30.0):
        return math.nan
    factor = math.exp(step)
    proposal[SLAB] = hyper[SLAB] * factor

    was_covered = switches.cover.copy()
    for g in range(len(switches.on) * (proposal[PI0] != hyper[PI0])):
        turn(prior, switches, g, follows(rng, switches.on[g] > 0, hyper[PI0], proposal[PI0]))
    for j in range(n_features(prior)):
        if switches.cover[j] == 0:
            is_in = False
        elif was_covered[j] == 0:
            is_in = rng.random() >= proposal[PI1]
        else:
            is_in = follows(rng, trial[j] > 0.0, hyper[PI1], proposal[PI1]) > 0
        if is_in and trial[j] == 0.0:
            trial[j] = slab_draw(rng, proposal)
        else:
            trial[j] *= factor * is_in
    ratio = hyper[T] / hyper[SLAB] - hyper[T] / proposal[SLAB] - step
    for k in PI0, PI1:
        ratio += math.log(proposal[k] * (1.0 - proposal[k]) / (hyper[k] * (1.0 - hyper[k])))
    return ratio


@kernel
def _log_marginal(
    columns: Matrix, form: Form, prior: Prior, target: Floats, noise: Noise, frame: Frame, variance: Floats
) -> float:
    active = nonzero(variance, np.arange(len(variance)))
    if not prior.fixed_shape:
        spend_block(form.meter, len(active), len(form.root))
        return log_marginal(columns, active, variance, form.root, target, noise)
    block = block_in(columns, form, active, variance)
    squares = unexplained(block, combined(frame.whitener, target))
    if not noise.learned:
        return -0.5 * squares - block.half_log_det
    squares += prior_squares(frame, noise)
    if not squares > 0.0:
        return math.nan
    return -scale_shape(noise, prior.q) * math.log(squares) - block.half_log_det


@lean_kernel
def _is_far(variance: Floats, trial: Floats) -> bool:
    before = after = 0
    for j in range(len(trial)):
        before += variance[j] > 0.0
        after += trial[j] > 0.0
    return max(before, after) > 2 * min(before, after) + FARTHEST


@kernel
def _offer_changes(
    rng: Generator, columns: Matrix, form: Form, truth: Truth, trial: Floats, log_odds: float, most: int
) -> bool:
    features = np.empty(len(trial), dtype=np.int64)
    count = 0
    for j in range(form.p):
        features[count] = j
        count += trial[j] != form.variance[j]
    if count > most:
        return False
    for j in features[:count]:
        form.offered[j] = trial[j]
    return exchange(rng, columns, form, truth, features[:count], log_odds)[0]


@kernel
def collapsed_moves(
    rng: Generator,
    columns: Matrix,
    form: Form,
    truth: Truth | None,
    prior: Prior,
    hyper: Floats,
    switches: Switches,
    graph: Neighbours,
    target: Floats,
    noise: Noise,
    frame: Frame,
) -> None:
    """Under an exact form, all the coefficients must be drawn next."""
    variance = form.variance
    trial = np.empty(len(variance))
    tried = copied(switches)
    proposal = np.empty(len(hyper))
    current = math.nan
    groups = len(switches.on)
    n_density = 1 + min(groups // 3, 7) if prior.sparse and prior.learns_slab else 0
    for move in range(n_density + 1 + min(groups // 8, 10)):
        assign(trial, variance)
        assign(proposal, hyper)
        adopt(tried, switches)
        spend_rows(form.meter, len(variance))
        if move < n_density:
            ratio = propose_density(rng, prior, hyper, tried, trial, proposal)
        else:
            ratio = propose_groups(rng, prior, hyper, graph, tried, trial)
        if math.isnan(ratio) or (move < n_density and _is_far(variance, trial)):
            continue
        if truth is None:
            if math.isnan(current):
                current = _log_marginal(columns, form, prior, target, noise, frame, variance)
            proposed = _log_marginal(columns, form, prior, target, noise, frame, trial)
            accepted = counted(form.meter, accept(rng, ratio + proposed - current))
            current = proposed if accepted else current
        else:
            most = MOST_CHANGES if move < n_density else form.p
            accepted = _offer_changes(rng, columns, form, truth, trial, ratio, most)
        if accepted:
            assign(variance, trial)
            assign(hyper, proposal)
            adopt(switches, tried)
