"""The spike-and-slab sampler under a likelihood that is not Gaussian, even given latent variables.

The Laplace slab is Normal(0, v) with v exponential. An included feature's v is drawn given its effect, and an
excluded one is offered a v from that prior. Every move is then an ``exchange``.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, inline_kernel, kernel
from shrinkzoo.models.numerics.ising import Lattice
from shrinkzoo.models.numerics.packed import Matrix
from shrinkzoo.samplers.kernels.chain import (
    BLOCK,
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
    fit_of,
    flip,
    redraw_active,
    refresh,
    trade,
    walk_active,
)
from shrinkzoo.samplers.kernels.graph import Graph, Metric, follow_scale, move_parameters
from shrinkzoo.samplers.kernels.graphs import Neighbours, propose_partner
from shrinkzoo.samplers.kernels.pairs import Pairs, attempts, pick_pair
from shrinkzoo.samplers.kernels.random import inverse_gaussian
from shrinkzoo.samplers.slab.couplings import ALPHA, SIGMA, UNEXPANDED, A, B, Prior, update_couplings
from shrinkzoo.samplers.slab.pairs import prior_odds
from shrinkzoo.samplers.slab.scales import update_slab
from shrinkzoo.samplers.slab.sites import Visits, choose_visits
from shrinkzoo.samplers.slab.state import Slab, prior_log_odds

SURVEY, SWAPS, COUPLINGS = range(3)
"""The optional moves."""


@inline_kernel
def _offer(rng: Generator, slab: Slab) -> float:
    return 2.0 * rng.standard_exponential() / slab.rate**2


@kernel
def draw_variances(rng: Generator, slab: Slab, fit: Fit) -> None:
    for j in range(len(slab.log_odds)):
        if fit.coef[j] != 0.0:
            fit.variance[j] = 1.0 / (slab.rate**2 * inverse_gaussian(rng, abs(fit.coef[j]) * slab.rate, 1.0))


@kernel
def survey_features(
    rng: Generator, columns: Matrix, graph: Graph, slab: Slab, fit: Fit, tally: Tally
) -> None:
    for j in range(len(slab.log_odds)):
        evidence = flip(rng, columns, graph, fit, j, _offer(rng, slab), prior_log_odds(slab, fit.coef, j))
        if not math.isnan(evidence):
            tally.promise[j] += 1.0 / (1.0 + math.exp(-slab.a - slab.log_odds[j] - evidence))
    tally.promise[-1] += math.exp(min(max(slab.a, -500.0), 0.0))


@kernel
def visit_features(
    rng: Generator, columns: Matrix, graph: Graph, slab: Slab, fit: Fit, visits: Visits, room: Ints
) -> None:
    """The informed visits of ``sites``."""
    intensity = math.exp(min(max(slab.a, -500.0), 500.0))
    chosen = np.empty(len(slab.log_odds), dtype=np.int64)
    members = active_among(fit.variance[: len(chosen)], room)
    for j in chosen[: choose_visits(rng, visits, intensity, fit.coef, members, chosen)]:
        visited = -math.expm1(-intensity * visits.eagerness[visits.tier_of[j]])
        log_odds = prior_log_odds(slab, fit.coef, j) - math.log(visited)
        flip(rng, columns, graph, fit, j, _offer(rng, slab), log_odds)


@kernel
def flip_pairs(rng: Generator, columns: Matrix, graph: Graph, slab: Slab, fit: Fit, pairs: Pairs) -> None:
    """Add both members of a linked pair, or drop both."""
    for _ in range(attempts(pairs, len(slab.log_odds))):
        j, k = pick_pair(rng, pairs)
        log_odds = prior_odds(slab, fit.coef, j, k)[2]
        if fit.coef[j] == 0.0 and fit.coef[k] == 0.0:
            trade(rng, columns, graph, fit, (j, k), (_offer(rng, slab), _offer(rng, slab)), log_odds)
        elif fit.coef[j] != 0.0 and fit.coef[k] != 0.0:
            trade(rng, columns, graph, fit, (j, k), (0.0, 0.0), -log_odds)


@kernel
def swap_features(
    rng: Generator, columns: Matrix, graph: Graph, slab: Slab, fit: Fit, partners: Neighbours, members: Ints
) -> None:
    """Offer an effect's variance to a correlated feature that is out."""
    for _ in range(len(members) if len(partners.column) > 0 else 0):
        slot = int(rng.random() * len(members))
        j = members[slot]
        k, _, ratio = propose_partner(rng, partners, j)
        if fit.coef[k] == 0.0:
            only_j, only_k, _ = prior_odds(slab, fit.coef, j, k)
            if trade(rng, columns, graph, fit, (j, k), (0.0, fit.variance[j]), ratio + only_k - only_j):
                members[slot] = k


@kernel
def advance(
    rng: Generator,
    columns: Matrix,
    base: Floats,
    unshrunk_variance: Floats,
    graph: Graph,
    metric: Metric,
    prior: Prior,
    root_n: float,
    learn: Bools,
    lattice: Lattice | None,
    partners: Neighbours,
    pairs: Pairs,
    plan: Plan,
    state: State,
    tally: Tally,
    trace: State,
) -> None:
    """``lattice`` repeats the prior's graph. Where it is None, the moves on a and b are not compiled."""
    coef, hyper = state
    sweeps, rates, visits = plan
    p = len(prior.log_odds)
    fit = fit_of(columns, base, coef, 1.0)
    assign(fit.variance[p:], unshrunk_variance)
    room = np.empty(len(coef), dtype=np.int64)
    expansion = UNEXPANDED

    for draw in range(len(trace.coef)):
        for sweep in range(sweeps):
            if len(graph.theta) > 0 or draw + sweep == 0:
                move_parameters(rng, graph, metric, fit.eta)
                follow_scale(graph, metric)
                refresh(graph, fit)
            slab = Slab(prior.graph, prior.log_odds, hyper[A], hyper[B], hyper[ALPHA] * root_n / hyper[SIGMA])
            draw_variances(rng, slab, fit)
            if rounds(rng, rates[SURVEY]):
                survey_features(rng, columns, graph, slab, fit, tally)
                note(tally, FLIP, taken(fit.counter))
                flip_pairs(rng, columns, graph, slab, fit, pairs)
                note(tally, PAIR, taken(fit.counter))
            else:
                visit_features(rng, columns, graph, slab, fit, visits, room)
                note(tally, FLIP, taken(fit.counter))
            for _ in range(rounds(rng, rates[SWAPS])):
                swap_features(rng, columns, graph, slab, fit, partners, active_among(fit.variance[:p], room))
                note(tally, SWAP, taken(fit.counter))
            active = active_among(fit.variance, room)
            redraw_active(rng, columns, graph, fit, active)
            note(tally, BLOCK, taken(fit.counter))
            walk_active(rng, columns, graph, fit, active)
            note(tally, WALK, taken(fit.counter))

            size = len(active) - len(unshrunk_variance)
            length = 0.0
            for j in active[:size]:
                length += abs(coef[j]) * root_n
                tally.chance[j] += 1.0
            tally.chance[-1] += 1.0
            update_slab(rng, prior, size, length, hyper, learn)
            if lattice is not None and (learn[A] or learn[B]) and rounds(rng, rates[COUPLINGS]):
                expansion = update_couplings(rng, prior, coef, hyper, learn, expansion)
        assign(trace.coef[draw], coef)
        assign(trace.hyper[draw], hyper)
