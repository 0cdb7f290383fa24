"""A chain of the scale-mixture sampler: the moves, in order."""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Ints
from shrinkzoo.models.numerics.compiled import assign, dot, kernel, lean_kernel
from shrinkzoo.samplers.kernels.chain import Plan, State, rounds
from shrinkzoo.samplers.kernels.graph import Compiled, follow_scale, move_parameters
from shrinkzoo.samplers.kernels.graphs import Neighbours, pick
from shrinkzoo.samplers.kernels.likelihood import (
    GAUSSIAN,
    Response,
    augment,
    can_augment,
    derivatives,
    typical_weights,
)
from shrinkzoo.samplers.kernels.pairs import Pairs
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.row_variances import RowVariances, move_ratio
from shrinkzoo.samplers.kernels.tally import (
    BIRTH,
    BLOCK,
    FLIP,
    PAIR,
    REST,
    STRETCH,
    SURVEY,
    SWAP,
    SWEEP,
    WALK,
    WEIGHT,
    Tally,
    note,
    spend,
)
from shrinkzoo.samplers.mixture.block import choose_block, redraw_block
from shrinkzoo.samplers.mixture.expansions import exact_sites, random_walk_sites, small_sites
from shrinkzoo.samplers.mixture.followers import room_for_followers
from shrinkzoo.samplers.mixture.noise import collapsed_sigma, update_spread
from shrinkzoo.samplers.mixture.pairs import redraw_pairs
from shrinkzoo.samplers.mixture.scales import update_ceiling, update_weights
from shrinkzoo.samplers.mixture.sites import gaussian_sites
from shrinkzoo.samplers.mixture.sizeable import (
    Sizeable,
    births_and_deaths,
    find_sizeable,
    stretch,
    swap_effects,
    walk_effects,
)
from shrinkzoo.samplers.mixture.state import (
    LOG_CEILING,
    SPREAD,
    WEIGHTS,
    Latent,
    Prior,
    draw_variances,
    has_local_variances,
    refresh_eta,
    set_scales,
)

GUIDED = 20
"""Without latent variables, only a survey judges every feature alone. Other sweeps pick so many."""
SIZEABLE_VARIANCE = 4.0
"""The threshold, in sampling variances."""
VAST = 1e12
"""Heavy tails can take eta's sum of squares past this. Its rounding errors would then outlast them."""


@lean_kernel
def move_sizeable(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    state: Latent,
    large: Sizeable,
    graph: Neighbours,
    plan: Plan,
    tally: Tally,
    room: Ints,
) -> None:
    find_sizeable(problem, state, large)
    for _ in range(rounds(rng, plan.rates, SWAP)):
        swap_effects(rng, problem, prior, state, large, graph)
        note(tally, SWAP)
    for _ in range(rounds(rng, plan.rates, BIRTH)):
        births_and_deaths(rng, problem, prior, state, large, plan.guide)
        note(tally, BIRTH)
    for _ in range(rounds(rng, plan.rates, WALK)):
        walk_effects(rng, problem, state, large)
        note(tally, WALK)
    for _ in range(rounds(rng, plan.rates, STRETCH)):
        stretch(rng, problem, prior, state, large, room)
        note(tally, STRETCH)
    for j in large.members[: large.members[-1]]:
        tally.promise[j] += 1.0
    tally.promise[-1] += 1.0


@kernel
def advance(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    graph: Neighbours,
    pairs: Pairs,
    counts: Response | None,
    noisy: Response | None,
    compiled: Compiled | None,
    rows: RowVariances,
    plan: Plan,
    kept: State,
    tally: Tally,
    trace: State,
) -> None:
    """The local variances start as an exact draw given what is ``kept``, and are dropped at the end.

    ``counts`` repeats the response if it may have no latent variables, and ``noisy`` if it has a spread to
    learn. Where they or ``compiled`` are None, the moves that only they need are not compiled.
    """
    data = problem.response
    coef, hyper = kept
    sweeps, rates, guide = plan
    size, n = problem.columns.shape
    p = len(prior.floor)
    spread = hyper[SPREAD:LOG_CEILING]
    ceiling = hyper[LOG_CEILING:WEIGHTS]
    weights = hyper[WEIGHTS : WEIGHTS + len(prior.weight_law)]
    state = Latent(
        coef, np.empty(size), np.empty(p), np.empty(p), weights, spread, ceiling, np.empty(n), tally.meter
    )
    assign(state.log_variance[p:], problem.unshrunk_log_variance)
    set_scales(prior, state)
    draw_variances(rng, prior, state, 0.0)
    refresh_eta(problem, state)

    adaptive = has_local_variances(prior)
    score = np.empty(n)
    weight = np.empty(n)
    fit = np.empty(1)
    room = room_for_followers(p, n)
    members = np.empty(p + 1, dtype=np.int64)
    moved = np.empty(size, dtype=np.int64)
    everything = np.empty(size, dtype=np.int64)
    for j in range(size):
        everything[j] = j
    mean_norm = 0.0
    for j in range(p):
        mean_norm += problem.norms[j] / p
    was_vast = False

    for draw in range(len(trace.coef)):
        for _ in range(sweeps):
            is_vast = dot(state.eta, state.eta) > VAST
            if is_vast or was_vast:
                refresh_eta(problem, state)
            was_vast = is_vast
            gaussian = counts is None or can_augment(data, spread[0])
            if gaussian:
                augment(rng, data, state.eta, spread[0], score, weight)
                spend(tally.meter, 0 if data.family == GAUSSIAN else n, n)
                gaussian_sites(rng, problem, prior, state, score, weight, everything)
                note(tally, FLIP)
                if adaptive:
                    redraw_pairs(rng, problem, prior, state, score, weight, pairs, None)
                    note(tally, PAIR)
            elif counts is not None:
                if compiled is not None:
                    move_parameters(rng, compiled.graph, compiled.metric, state.eta, tally.meter)
                    follow_scale(compiled.graph, compiled.metric, tally.meter)
                typical = typical_weights(data, spread[0], weight)
                if adaptive:
                    small_sites(
                        rng, problem, prior, state, math.log(SIZEABLE_VARIANCE / (typical * mean_norm))
                    )
                    for k in range(min(GUIDED, p)):
                        moved[k] = pick(rng, guide.cumulative)
                    exact_sites(rng, problem, prior, state, moved[: min(GUIDED, p)])
                note(tally, FLIP)
                if rounds(rng, rates, SURVEY):
                    random_walk_sites(rng, problem, state, typical)
                    exact_sites(rng, problem, prior, state, everything[: p * adaptive])
                    note(tally, SURVEY)
                    if adaptive:
                        redraw_pairs(rng, problem, prior, state, score, weight, pairs, counts)
                        note(tally, PAIR)

            is_whole = rounds(rng, rates, BLOCK) > 0
            if is_whole:
                if noisy is not None and data.family == GAUSSIAN and 2 * size > n + data.empty_rows:
                    collapsed_sigma(rng, problem, prior, state, room, everything[:p])
                    derivatives(data, state.eta, spread[0], score, weight)
                block = everything
            else:
                information = mean_norm * typical_weights(data, spread[0], room.eta)
                block = moved[: choose_block(rng, state, information, moved)]
            redraw_block(rng, problem, state, block, score, weight, gaussian, counts)
            if len(block) == size:
                refresh_eta(problem, state)
            note(tally, BLOCK if is_whole else REST)

            # The latent variables are dropped here: what follows uses the true likelihood.
            typical = typical_weights(data, spread[0], weight)
            if adaptive:
                error = 1.0 / math.sqrt(typical * mean_norm)
                draw_variances(rng, prior, state, error)
                note(tally, REST)
                large = Sizeable(members, math.log(SIZEABLE_VARIANCE * error**2), room.eta, fit)
                move_sizeable(rng, problem, prior, state, large, graph, plan, tally, moved)
            update_weights(rng, problem, prior, state, room, typical)
            note(tally, WEIGHT)
            if not math.isinf(prior.ceiling_shape):
                update_ceiling(rng, prior, state)
            if noisy is not None:
                update_spread(rng, problem, prior, state, room, everything[:p])
            if len(rows.ratio) > 0:
                for i in range(n):
                    score[i] = ((data.y[i] - state.eta[i]) / spread[0]) ** 2
                move_ratio(rng, rows, score, 1, draw)
            note(tally, SWEEP)
        assign(trace.coef[draw], coef)
        assign(trace.hyper[draw], hyper)
