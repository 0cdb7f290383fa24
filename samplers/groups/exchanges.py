"""The group samplers under a likelihood that is not Gaussian, even given latent variables.

The variances are proposed as in ``conditional`` and ``collapsed``, and every move is then an ``exchange``.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, kernel
from shrinkzoo.models.numerics.packed import Matrix
from shrinkzoo.samplers.groups.collapsed import propose_density, propose_groups
from shrinkzoo.samplers.groups.hyperparameters import draw_hyperparameters
from shrinkzoo.samplers.groups.state import (
    PI0,
    PI1,
    Prior,
    draw_variances,
    log_odds_of_first,
    n_features,
    nonzero,
    offer_group,
    offer_members,
    slab_draw,
)
from shrinkzoo.samplers.groups.sweep import Parts
from shrinkzoo.samplers.groups.switches import (
    Switches,
    adopt,
    copied,
    feature_odds,
    release,
    restored,
    settle,
    settle_pair,
    settle_swap,
    swap_odds,
    trade_groups,
)
from shrinkzoo.samplers.kernels.chain import (
    BLOCK,
    COLLAPSE,
    FLIP,
    PAIR,
    SWAP,
    WALK,
    Plan,
    State,
    Tally,
    note,
    rounds,
    taken,
)
from shrinkzoo.samplers.kernels.exchange import (
    Fit,
    active_among,
    exchange,
    fit_of,
    flip,
    redraw_active,
    refresh,
    trade,
    walk_active,
)
from shrinkzoo.samplers.kernels.graph import Graph, Metric, follow_scale, move_parameters
from shrinkzoo.samplers.kernels.graphs import Neighbours, propose_partner, row_of
from shrinkzoo.samplers.kernels.pairs import Pairs, attempts, pick_pair

SWAPS, JOINT, PAIRS = range(3)
"""The optional moves."""
MOST_JOINT = 64
"""A move on pi1 and s redraws every effect, and is not tried on more than so many."""


@kernel
def joint_move_counts(is_sparse: bool, groups: int) -> tuple[int, int]:
    """How many of a round's are on pi1 and s, and how many there are in all."""
    on_density = 1 + min(groups // 3, 3) if is_sparse else 0
    return on_density, on_density + 1 + min(groups // 8, 10)


@kernel
def _offer_changes(
    rng: Generator, columns: Matrix, graph: Graph, fit: Fit, trial: Floats, among: Ints, log_odds: float
) -> bool:
    """An ``exchange`` on those of some features whose variance differs in ``trial``."""
    features = np.empty(len(among), dtype=np.int64)
    offered = np.empty(len(among))
    count = 0
    for j in among:
        features[count] = j
        offered[count] = trial[j]
        count += trial[j] != fit.variance[j]
    return exchange(rng, columns, graph, fit, features[:count], offered, log_odds)


@kernel
def flip_groups(
    rng: Generator, columns: Matrix, graph: Graph, prior: Prior, hyper: Floats, switches: Switches, fit: Fit
) -> None:
    log_odds = math.log((1.0 - hyper[PI0]) / hyper[PI0])
    trial = np.zeros(len(fit.variance))
    room = np.empty(n_features(prior), dtype=np.int64)
    for g in range(len(prior.rate)):
        own = release(prior, switches, g, room)
        was_on = len(nonzero(fit.variance, own)) > 0
        if was_on or offer_group(rng, prior, hyper, g, own, trial) > 0:
            _offer_changes(rng, columns, graph, fit, trial, own, -log_odds if was_on else log_odds)
            for j in own:
                trial[j] = 0.0
        settle(rng, prior, hyper, switches, g, own, fit.variance)


@kernel
def flip_features(
    rng: Generator, columns: Matrix, graph: Graph, prior: Prior, hyper: Floats, switches: Switches, fit: Fit
) -> None:
    odds_of_another = math.log((1.0 - hyper[PI1]) / hyper[PI1])
    room = np.empty(n_features(prior), dtype=np.int64)
    for g in range(len(prior.rate)):
        own = release(prior, switches, g, room)
        odds_of_first = log_odds_of_first(hyper, len(own))
        count = len(nonzero(fit.variance, own))
        for j in row_of(prior.members, g):
            if switches.home[j] == g:
                is_own = switches.cover[j] == 0
                count -= is_own and fit.variance[j] > 0.0
                log_odds = odds_of_first if is_own and count == 0 else odds_of_another
                flip(rng, columns, graph, fit, j, slab_draw(rng, hyper), log_odds)
                count += is_own and fit.variance[j] > 0.0
        settle(rng, prior, hyper, switches, g, own, fit.variance)


@kernel
def swap_features(
    rng: Generator,
    columns: Matrix,
    graph: Graph,
    prior: Prior,
    hyper: Floats,
    switches: Switches,
    fit: Fit,
    partners: Neighbours,
) -> None:
    p = n_features(prior)
    members = active_among(fit.variance[:p], np.empty(p, dtype=np.int64))
    for _ in range(len(members)):
        slot = int(rng.random() * len(members))
        j = members[slot]
        k, _, ratio = propose_partner(rng, partners, j)
        if fit.variance[k] == 0.0:
            ratio += swap_odds(prior, hyper, switches, fit.variance, j, k)
            if trade(rng, columns, graph, fit, (j, k), (0.0, fit.variance[j]), ratio):
                members[slot] = k
                settle_swap(rng, prior, hyper, switches, fit.variance, j, k)


@kernel
def flip_pairs(
    rng: Generator,
    columns: Matrix,
    graph: Graph,
    prior: Prior,
    hyper: Floats,
    switches: Switches,
    fit: Fit,
    pairs: Pairs,
) -> None:
    """Add both members of a linked pair, or drop both: two features, or else their two groups."""
    for _ in range(attempts(pairs, len(prior.rate))):
        j, k = pick_pair(rng, pairs)
        g, h = switches.home[j], switches.home[k]
        are_in = fit.variance[j] > 0.0
        if are_in != (fit.variance[k] > 0.0):
            continue
        sign = -1.0 if are_in else 1.0
        if prior.sparse:
            log_odds = feature_odds(prior, hyper, switches, fit.variance, j, k)[2]
            offered = (0.0, 0.0) if are_in else (slab_draw(rng, hyper), slab_draw(rng, hyper))
            trade(rng, columns, graph, fit, (j, k), offered, sign * log_odds)
            settle_pair(rng, prior, hyper, switches, fit.variance, j, k)
        elif g != h:
            of_j, of_k = row_of(prior.members, g), row_of(prior.members, h)
            trial = np.zeros(len(fit.variance))
            if not are_in:
                offer_members(rng, prior, hyper, g, of_j, trial)
                offer_members(rng, prior, hyper, h, of_k, trial)
            log_odds = 2.0 * math.log((1.0 - hyper[PI0]) / hyper[PI0])
            _offer_changes(rng, columns, graph, fit, trial, np.concatenate((of_j, of_k)), sign * log_odds)


@kernel
def joint_moves(
    rng: Generator,
    columns: Matrix,
    graph: Graph,
    prior: Prior,
    hyper: Floats,
    switches: Switches,
    fit: Fit,
    partners: Neighbours,
) -> None:
    """Those of ``collapsed``."""
    trial = np.empty(len(fit.variance))
    tried = copied(switches)
    proposal = np.empty(len(hyper))
    features = np.arange(n_features(prior))
    on_density, count = joint_move_counts(prior.sparse, len(prior.rate))
    for move in range(0 if prior.learns_slab else on_density, count):
        assign(trial, fit.variance)
        assign(proposal, hyper)
        adopt(tried, switches)
        if move < on_density:
            log_odds = propose_density(rng, prior, hyper, tried, trial, proposal)
        else:
            log_odds = propose_groups(rng, prior, hyper, partners, tried, trial)
        changes = 0
        for j in range(len(trial)):
            changes += trial[j] != fit.variance[j]
        if math.isnan(log_odds) or (move < on_density and changes > MOST_JOINT):
            continue
        if _offer_changes(rng, columns, graph, fit, trial, features, log_odds):
            assign(hyper, proposal)
            adopt(switches, tried)


@kernel
def _redraw_variances(
    rng: Generator, prior: Prior, hyper: Floats, coef: Floats, noise: float, fit: Fit
) -> None:
    white = np.empty((n_features(prior), 1))
    for j in range(len(white)):
        white[j, 0] = coef[j] / math.sqrt(noise)
    draw_variances(rng, prior, hyper, white, np.ones(1), fit.variance)


@kernel
def advance(
    rng: Generator,
    columns: Matrix,
    base: Floats,
    noise: float,
    unshrunk_variance: Floats,
    graph: Graph,
    metric: Metric,
    prior: Prior,
    features: Neighbours,
    groups: Neighbours,
    pairs: Pairs,
    plan: Plan,
    state: State,
    parts: Parts,
    tally: Tally,
    trace: State,
) -> None:
    """Variances are in units of ``noise``, which stands for Sigma."""
    sweeps, rates, _ = plan
    coef = state.coef
    hyper = parts.scalars
    p = n_features(prior)
    fit = fit_of(columns, base, coef, noise)
    assign(fit.variance[p:], unshrunk_variance)
    room = np.empty(len(coef), dtype=np.int64)
    _redraw_variances(rng, prior, hyper, coef, noise, fit)
    switches = restored(rng, prior, hyper, parts.on, fit.variance)

    for draw in range(len(trace.coef)):
        for sweep in range(sweeps):
            if len(graph.theta) > 0 or draw + sweep == 0:
                move_parameters(rng, graph, metric, fit.eta)
                follow_scale(graph, metric)
                refresh(graph, fit)
            if draw + sweep > 0:
                _redraw_variances(rng, prior, hyper, coef, noise, fit)
            flip_groups(rng, columns, graph, prior, hyper, switches, fit)
            note(tally, FLIP, taken(fit.counter))
            if prior.sparse:
                flip_features(rng, columns, graph, prior, hyper, switches, fit)
                note(tally, FLIP, taken(fit.counter))
                for _ in range(rounds(rng, rates[SWAPS]) if len(features.column) > 0 else 0):
                    swap_features(rng, columns, graph, prior, hyper, switches, fit, features)
                    note(tally, SWAP, taken(fit.counter))
            if rounds(rng, rates[PAIRS]):
                flip_pairs(rng, columns, graph, prior, hyper, switches, fit, pairs)
                note(tally, PAIR, taken(fit.counter))
            if len(parts.on) > 0:
                trade_groups(rng, prior, hyper, switches, fit.variance)
            draw_hyperparameters(rng, prior, hyper, switches, fit.variance)
            if rounds(rng, rates[JOINT]):
                joint_moves(rng, columns, graph, prior, hyper, switches, fit, groups)
                note(tally, COLLAPSE, taken(fit.counter))
            active = active_among(fit.variance, room)
            redraw_active(rng, columns, graph, fit, active)
            note(tally, BLOCK, taken(fit.counter))
            walk_active(rng, columns, graph, fit, active)
            note(tally, WALK, taken(fit.counter))
            for j in active[: len(active) - (len(coef) - p)]:
                tally.chance[j] += 1.0
            tally.chance[-1] += 1.0
        assign(parts.on, switches.on)
        assign(trace.coef[draw], coef)
        assign(trace.hyper[draw], state.hyper)
