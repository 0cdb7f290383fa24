"""The group samplers under a likelihood that is not Gaussian, even given latent variables.

The variances are proposed as in ``conditional`` and ``collapsed``, and every move is then an ``exchange``.
"""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import assign, kernel
from shrinkzoo.models.numerics.packed import Columns
from shrinkzoo.models.priors.liquet import GroupSelection
from shrinkzoo.models.record import SWITCH
from shrinkzoo.samplers.common.chain import Chain, Plan, State, Tally, rounds
from shrinkzoo.samplers.common.exchange import (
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
from shrinkzoo.samplers.common.graph import Graph, Metric, follow_scale, move_parameters
from shrinkzoo.samplers.common.graphs import Neighbours, propose_partner, row_of
from shrinkzoo.samplers.corrected import CorrectedScouting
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
    slab_draw,
)
from shrinkzoo.samplers.groups.sweep import Parts
from shrinkzoo.samplers.groups.switches import (
    Switches,
    adopt,
    copied,
    release,
    restored,
    settle,
    settle_swap,
    swap_odds,
    trade_groups,
)
from shrinkzoo.samplers.groups.transition import GroupTransition
from shrinkzoo.samplers.transition import CORRECTED, Move, Work, column_work

SWAPS, JOINT = range(2)
"""The optional moves."""
FLAGS = {"pi0": "pi0", "pi1": "pi1", "slab_variance": "slab", "lam": "width", "t": "width"}
MOST_JOINT = 64
"""A move on pi1 and s redraws every effect, and is not tried on more than so many."""


@CORRECTED.register(GroupSelection)
class CorrectedGroupTransition(CorrectedScouting[GroupSelection], GroupTransition):  # type: ignore[misc]
    moves = (Move(most_rounds=4), Move(least_share=0.25))

    def hold(self, names: Collection[str]) -> None:
        if SWITCH in names:
            raise ValueError(
                f"{SWITCH} moves together with the effects, so it cannot be fixed, nor read by another "
                "variable or potential, directly or through group_included."
            )
        flags: dict[str, Any] = {f"learns_{FLAGS[name]}": False for name in names if name in FLAGS}
        self.prior = self.prior._replace(**flags)

    def advance_on(self, graph: Graph, metric: Metric, chain: Chain, plan: Plan, trace: State) -> None:
        parts = self.parts(chain.state.hyper)
        prior = self.prior._replace(rate=parts.rate)
        noise = float(parts.root[0, 0] ** 2)
        likelihood = (self.columns, self.base, noise, self.problem.unshrunk_variance, graph, metric)
        proposals = (self.neighbours, self.groups, plan)
        advance(chain.rng, *likelihood, prior, *proposals, chain.state, parts, chain.tally, trace)

    def work(self, size: float, guide: Any) -> Work:
        p = self.design.p
        column = column_work(self.columns)
        groups = len(self.prior.rate)

        def block(count: float) -> float:
            return 1500 + count * (count / 2 + 6) * column + 0.5 * count**3

        in_group = (size + 1 if self.prior.sparse else p) / groups
        sweep = groups * block(in_group) + self.prior.sparse * p * (90 + 2 * column) + 10 * p
        sweep += (size / 2 + 4 + 8 * bool(self.n_theta)) * (self.call_work + block(2))
        joint = _joint_moves(self.prior.sparse, groups)[1] * (4 * p + self.call_work + block(size + 1))
        return Work(
            sweep, np.array([1 + self.prior.sparse * (size + 1) * (block(2) + self.call_work), joint])
        )


@kernel
def _joint_moves(is_sparse: bool, groups: int) -> tuple[int, int]:
    """How many of a round's are on pi1 and s, and how many there are in all."""
    on_density = 1 + min(groups // 3, 3) if is_sparse else 0
    return on_density, on_density + 1 + min(groups // 8, 10)


@kernel
def _offer_changes(
    rng: Generator, columns: Columns, graph: Graph, fit: Fit, trial: Floats, among: Ints, log_odds: float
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
    rng: Generator, columns: Columns, graph: Graph, prior: Prior, hyper: Floats, switches: Switches, fit: Fit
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
    rng: Generator, columns: Columns, graph: Graph, prior: Prior, hyper: Floats, switches: Switches, fit: Fit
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
    columns: Columns,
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
def joint_moves(
    rng: Generator,
    columns: Columns,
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
    on_density, count = _joint_moves(prior.sparse, len(prior.rate))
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
    columns: Columns,
    base: Floats,
    noise: float,
    unshrunk_variance: float,
    graph: Graph,
    metric: Metric,
    prior: Prior,
    features: Neighbours,
    groups: Neighbours,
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
    for j in range(p, len(coef)):
        fit.variance[j] = unshrunk_variance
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
            if prior.sparse:
                flip_features(rng, columns, graph, prior, hyper, switches, fit)
                for _ in range(rounds(rng, rates[SWAPS]) if len(features.column) > 0 else 0):
                    swap_features(rng, columns, graph, prior, hyper, switches, fit, features)
            if len(parts.on) > 0:
                trade_groups(rng, prior, hyper, switches, fit.variance)
            draw_hyperparameters(rng, prior, hyper, switches, fit.variance)
            if rounds(rng, rates[JOINT]):
                joint_moves(rng, columns, graph, prior, hyper, switches, fit, groups)
            active = active_among(fit.variance, room)
            redraw_active(rng, columns, graph, fit, active)
            walk_active(rng, columns, graph, fit, active)
            for j in active[: len(active) - (len(coef) - p)]:
                tally.chance[j] += 1.0
            tally.chance[-1] += 1.0
        assign(parts.on, switches.on)
        assign(trace.coef[draw], coef)
        assign(trace.hyper[draw], state.hyper)
