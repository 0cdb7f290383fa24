"""A chain of the spike-and-slab sampler: the moves, in order."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.numerics.compiled import add_scaled, assign, kernel
from shrinkzoo.models.numerics.ising import Lattice
from shrinkzoo.models.numerics.packed import add_column, sum_for
from shrinkzoo.samplers.kernels.chain import Plan, State, rounds
from shrinkzoo.samplers.kernels.exchange import Form, redraw_active, walk_active
from shrinkzoo.samplers.kernels.graph import Compiled
from shrinkzoo.samplers.kernels.graphs import Neighbours
from shrinkzoo.samplers.kernels.likelihood import BINOMIAL, Response, augment
from shrinkzoo.samplers.kernels.pairs import Pairs
from shrinkzoo.samplers.kernels.problem import Problem
from shrinkzoo.samplers.kernels.row_variances import RowVariances, move_ratio
from shrinkzoo.samplers.kernels.tally import (
    BLOCK,
    COUPLING,
    FLIP,
    LOCUS,
    PAIR,
    PATH,
    REST,
    SURVEY,
    SWAP,
    SWEEP,
    WALK,
    Tally,
    note,
    spend,
    spend_rows,
)
from shrinkzoo.samplers.kernels.truth import renew, truth_of
from shrinkzoo.samplers.slab.couplings import ALPHA, SIGMA, UNEXPANDED, A, B, Prior, update_couplings
from shrinkzoo.samplers.slab.loci import Loci, redraw_locus
from shrinkzoo.samplers.slab.mixture import flip_pairs, with_variances
from shrinkzoo.samplers.slab.paths import LONGEST, flip_paths
from shrinkzoo.samplers.slab.scales import update_scales
from shrinkzoo.samplers.slab.sites import (
    Visits,
    draw_unshrunk,
    survey_features,
    swap_features,
    visit_features,
)
from shrinkzoo.samplers.slab.state import Fit, Slab, enrol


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
def _residual(problem: Problem, coef: Floats, p: int, residual: Floats) -> None:
    assign(residual, problem.response.y)
    add_scaled(residual, -1.0, problem.response.offset)
    for j in range(len(coef)):
        value = coef[j] + (problem.unshrunk_mean[j - p] if j >= p else 0.0)
        if value != 0.0:
            add_column(problem.columns, j, -value, residual)


@kernel
def advance(
    rng: Generator,
    problem: Problem,
    prior: Prior,
    partners: Neighbours,
    pairs: Pairs,
    learn: Bools,
    binary: Response | None,
    compiled: Compiled | None,
    graph: Lattice | None,
    rows: RowVariances,
    plan: Plan,
    state: State,
    tally: Tally,
    trace: State,
) -> None:
    """Move the coefficients, and the hyperparameters that are marked in ``learn``.

    ``binary`` and ``graph`` repeat the response and the prior's graph. Where they or ``compiled`` are None,
    the moves that only they need are not compiled.
    """
    data = problem.response
    columns = problem.columns
    coef, hyper = state
    sweeps, rates, guide = plan
    meter = tally.meter
    size, n = columns.shape
    p = len(prior.log_odds)
    residuals = np.empty((1, n))
    residual = residuals[0]
    target = data.y.copy()
    weight = np.empty(n)
    variance = np.empty(size)
    bar = np.empty(1)
    bar[0] = -rng.standard_exponential()
    form = Form(
        coef.reshape(size, 1), residuals, variance, np.zeros(size), np.empty(n), np.ones(1), p, bar, meter
    )
    truth = truth_of(compiled, columns, 1.0, coef, residual, meter)
    if compiled is None:
        _residual(problem, coef, p, residual)

    rows_alike = compiled is None and data.family != BINOMIAL and data.one_trial
    members = np.zeros(p + 1, dtype=np.int64)
    slot = np.empty(p, dtype=np.int64)
    room = np.empty(n)
    fit = Fit(coef, residual, weight, rows_alike, 0.0, problem.norms, members, slot, room, meter)
    for j in range(size):
        enrol(fit, j, j >= p)
        variance[j] = math.exp(problem.unshrunk_log_variance[j - p]) if j >= p else 0.0
    chosen = np.empty(max(p, LONGEST), dtype=np.int64)
    old = np.empty(LONGEST)
    expansion = UNEXPANDED

    for draw in range(len(trace.coef)):
        for sweep in range(sweeps):
            if compiled is not None:
                if len(compiled.graph.theta) > 0 or draw + sweep == 0:
                    renew(rng, compiled.metric, truth)
                    assign(weight, compiled.graph.weight)
            elif binary is not None:
                _augment(rng, binary, target, residual, weight)
                spend(meter, n, 0.0)
            else:
                precision = 1.0 / hyper[SIGMA] ** 2
                for i in range(n):
                    weight[i] = precision * data.trials[i]
            total = sum_for(columns, residual)
            fit = Fit(coef, residual, weight, rows_alike, total, problem.norms, members, slot, room, meter)
            rate = hyper[ALPHA] * prior.root_n / hyper[SIGMA]
            slab = Slab(prior.graph, prior.log_odds, hyper[A], hyper[B], rate)
            note(tally, REST)

            if rounds(rng, rates, SURVEY):
                survey_features(rng, columns, slab, fit, truth, tally)
                note(tally, SURVEY)
                flip_pairs(rng, columns, slab, fit, form, truth, pairs)
                note(tally, PAIR)
            visit_features(rng, columns, slab, fit, truth, guide.visits, tally, chosen)
            note(tally, FLIP)
            if graph is not None:
                flip_paths(rng, columns, slab, fit, truth, guide.paths, chosen, old)
                note(tally, PATH)
            for _ in range(rounds(rng, rates, SWAP)):
                swap_features(rng, columns, slab, fit, truth, partners)
                note(tally, SWAP)
            for _ in range(rounds(rng, rates, LOCUS)):
                redraw_locus(rng, columns, slab, fit, truth, guide.loci)
                note(tally, LOCUS)
            if compiled is not None or rounds(rng, rates, BLOCK):
                active = with_variances(rng, slab, fit, form)
                redraw_active(rng, columns, form, truth, active)
                note(tally, BLOCK)
                if compiled is not None:
                    walk_active(rng, columns, form, truth, active)
                    note(tally, WALK)
            else:
                draw_unshrunk(rng, columns, fit, variance)

            update_scales(rng, problem, prior, fit, hyper, learn)
            if len(rows.ratio) > 0:
                precision = 1.0 / hyper[SIGMA] ** 2
                for i in range(n):
                    room[i] = precision * residual[i] ** 2
                move_ratio(rng, rows, room, 1, draw)
                spend_rows(meter, n)
            note(tally, SWEEP)
            if graph is not None and (learn[A] or learn[B]) and rounds(rng, rates, COUPLING):
                expansion = update_couplings(rng, prior, coef, hyper, learn, expansion, meter)
                note(tally, COUPLING)
        assign(trace.coef[draw], coef)
        assign(trace.hyper[draw], hyper)
