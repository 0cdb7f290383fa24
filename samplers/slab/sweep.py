"""A chain of the spike-and-slab sampler: the moves, in order."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.numerics.compiled import add_scaled, assign, kernel
from shrinkzoo.models.numerics.ising import Lattice
from shrinkzoo.models.numerics.packed import add_column, sum_for
from shrinkzoo.samplers.kernels.chain import LOCUS, PATH, SWAP, Plan, State, Tally, note, rounds
from shrinkzoo.samplers.kernels.graphs import Neighbours
from shrinkzoo.samplers.kernels.likelihood import BINOMIAL, Response, augment
from shrinkzoo.samplers.kernels.pairs import Pairs
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.row_variances import RowVariances, move_ratio
from shrinkzoo.samplers.slab.block import draw_included, draw_unshrunk
from shrinkzoo.samplers.slab.couplings import ALPHA, SIGMA, UNEXPANDED, A, B, Prior, update_couplings
from shrinkzoo.samplers.slab.loci import Loci, redraw_locus
from shrinkzoo.samplers.slab.pairs import flip_pairs
from shrinkzoo.samplers.slab.paths import LONGEST, flip_paths
from shrinkzoo.samplers.slab.scales import update_scales
from shrinkzoo.samplers.slab.sites import Visits, survey_features, swap_features, visit_features
from shrinkzoo.samplers.slab.state import Fit, Slab

SURVEY, SWAPS, LOCI, BLOCKS, COUPLINGS = range(5)
"""The optional moves. A survey also tries the linked pairs."""


class Guide(NamedTuple):
    visits: Visits
    loci: Loci
    paths: int
    """How many a sweep tries."""


@kernel
def _augment(rng: Generator, data: Response, target: Floats, residual: Floats, weight: Floats) -> None:
    """Give a binary response a new Gaussian stand-in, ``target``, under the same linear predictor."""
    add_scaled(target, -1.0, residual)
    augment(rng, data, target, 1.0, residual, weight)
    for i in range(len(target)):
        residual[i] /= weight[i]
        target[i] += residual[i]


@kernel
def advance(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    partners: Neighbours,
    pairs: Pairs,
    learn: Bools,
    binary: Response | None,
    graph: Lattice | None,
    rows: RowVariances,
    plan: Plan,
    state: State,
    tally: Tally,
    trace: State,
) -> None:
    """Move the coefficients, and the hyperparameters that are marked in ``learn``.

    ``binary`` and ``graph`` repeat the response and the prior's graph. Where they are None, the moves that
    only they need are not compiled.
    """
    data = problem.response
    columns = problem.columns
    coef, hyper = state
    sweeps, rates, guide = plan
    size, n = columns.shape
    p = len(prior.log_odds)
    target = data.y.copy()
    residual = data.y.copy()
    weight = np.empty(n)
    members = np.zeros(p + 1, dtype=np.int64)
    slot = np.empty(p, dtype=np.int64)
    add_scaled(residual, -1.0, data.offset)
    for j in range(size):
        if j >= p:
            add_column(columns, j, -coef[j] - problem.unshrunk_mean[j - p], residual)
        elif coef[j] != 0.0:
            add_column(columns, j, -coef[j], residual)
            slot[j] = members[-1]
            members[members[-1]] = j
            members[-1] += 1
    rows_alike = data.family != BINOMIAL and data.one_trial
    room = np.empty(max(n, LONGEST))
    chosen = np.empty(max(p, LONGEST), dtype=np.int64)
    old = np.empty(LONGEST)
    expansion = UNEXPANDED

    for draw in range(len(trace.coef)):
        for _ in range(sweeps):
            if binary is None:
                precision = 1.0 / hyper[SIGMA] ** 2
                for i in range(n):
                    weight[i] = precision * data.trials[i]
            else:
                _augment(rng, binary, target, residual, weight)
            total = sum_for(columns, residual)
            fit = Fit(coef, residual, weight, rows_alike, total, problem.norms, members, slot, room[:n])
            rate = hyper[ALPHA] * math.sqrt(n + data.empty_rows - 1.0) / hyper[SIGMA]
            slab = Slab(prior.graph, prior.log_odds, hyper[A], hyper[B], rate)

            if rounds(rng, rates[SURVEY]):
                survey_features(rng, columns, slab, fit, tally)
                flip_pairs(rng, columns, slab, fit, pairs)
            else:
                visit_features(rng, columns, slab, fit, guide.visits, tally, chosen)
            if graph is not None:
                note(tally, PATH, flip_paths(rng, columns, slab, fit, guide.paths, chosen, old))
            for _ in range(rounds(rng, rates[SWAPS])):
                note(tally, SWAP, swap_features(rng, columns, slab, fit, partners))
            for _ in range(rounds(rng, rates[LOCI])):
                note(tally, LOCUS, redraw_locus(rng, columns, slab, fit, guide.loci))
            if rounds(rng, rates[BLOCKS]):
                draw_included(rng, problem, rate, fit)
            else:
                draw_unshrunk(rng, problem, fit)
            update_scales(rng, problem, prior, fit, hyper, learn)
            if len(rows.ratio) > 0:
                precision = 1.0 / hyper[SIGMA] ** 2
                for i in range(n):
                    room[i] = precision * residual[i] ** 2
                move_ratio(rng, rows, room[:n], 1, draw)
            if graph is not None and (learn[A] or learn[B]) and rounds(rng, rates[COUPLINGS]):
                expansion = update_couplings(rng, prior, coef, hyper, learn, expansion)
        assign(trace.coef[draw], coef)
        assign(trace.hyper[draw], hyper)
