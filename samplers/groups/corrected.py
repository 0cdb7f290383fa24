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
from shrinkzoo.samplers.common.graphs import Neighbours, propose_partner
from shrinkzoo.samplers.corrected import Corrected
from shrinkzoo.samplers.groups.collapsed import propose_density, propose_groups
from shrinkzoo.samplers.groups.conditional import log_odds_of_first
from shrinkzoo.samplers.groups.pairs import feature_odds
from shrinkzoo.samplers.groups.state import (
    PI0,
    PI1,
    Prior,
    count_included,
    draw_hyperparameters,
    draw_variances,
    offer_group,
    slab_draw,
)
from shrinkzoo.samplers.groups.sweep import RATES
from shrinkzoo.samplers.groups.transition import GroupTransition
from shrinkzoo.samplers.transition import CORRECTED, Move, Work, column_work

SWAPS, JOINT = range(2)
"""The optional moves."""
FLAGS = {"pi0": "pi0", "pi1": "pi1", "slab_variance": "slab", "lam": "width", "t": "width"}
MOST_JOINT = 64
"""A move on pi1 and s redraws every effect, and is not tried on more than so many."""


@CORRECTED.register(GroupSelection)
class CorrectedGroupTransition(Corrected[GroupSelection], GroupTransition):  # type: ignore[misc]
    moves = (Move(most_rounds=4), Move(least_share=0.25))

    def hold(self, names: Collection[str]) -> None:
        flags: dict[str, Any] = {f"learns_{FLAGS[name]}": False for name in names if name in FLAGS}
        self.prior = self.prior._replace(**flags)

    def advance_on(self, graph: Graph, metric: Metric, chain: Chain, plan: Plan, trace: State) -> None:
        end = RATES + len(self.prior.rate)
        prior = self.prior._replace(rate=chain.state.hyper[RATES:end])
        noise = float(chain.state.hyper[end] ** 2)
        likelihood = (self.columns, self.base, noise, self.problem.unshrunk_variance, graph, metric)
        proposals = (self.neighbours, self.groups, plan)
        advance(chain.rng, *likelihood, prior, *proposals, chain.state, chain.tally, trace)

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
    rng: Generator, columns: Columns, graph: Graph, prior: Prior, hyper: Floats, fit: Fit
) -> None:
    start, all_members = prior.members
    counts = count_included(prior, fit.variance)
    log_odds = math.log((1.0 - hyper[PI0]) / hyper[PI0])
    trial = np.zeros(len(fit.variance))
    for g in range(len(counts)):
        members = all_members[start[g] : start[g + 1]]
        if counts[g] > 0 or offer_group(rng, prior, hyper, g, members, trial) > 0:
            _offer_changes(rng, columns, graph, fit, trial, members, -log_odds if counts[g] > 0 else log_odds)


@kernel
def flip_features(
    rng: Generator, columns: Columns, graph: Graph, prior: Prior, hyper: Floats, fit: Fit
) -> None:
    start, members = prior.members
    counts = count_included(prior, fit.variance)
    odds_of_another = math.log((1.0 - hyper[PI1]) / hyper[PI1])
    for g in range(len(counts)):
        odds_of_first = log_odds_of_first(hyper, start[g + 1] - start[g])
        for j in members[start[g] : start[g + 1]]:
            counts[g] -= fit.variance[j] > 0.0
            log_odds = odds_of_another if counts[g] > 0 else odds_of_first
            flip(rng, columns, graph, fit, j, slab_draw(rng, hyper), log_odds)
            counts[g] += fit.variance[j] > 0.0


@kernel
def swap_features(
    rng: Generator,
    columns: Columns,
    graph: Graph,
    prior: Prior,
    hyper: Floats,
    fit: Fit,
    partners: Neighbours,
) -> None:
    p = len(prior.group_of)
    members = active_among(fit.variance[:p], np.empty(p, dtype=np.int64))
    for _ in range(len(members)):
        slot = int(rng.random() * len(members))
        j = members[slot]
        k, _, ratio = propose_partner(rng, partners, j)
        if fit.variance[k] == 0.0:
            only_j, only_k, _ = feature_odds(prior, hyper, fit.variance, j, k)
            if trade(rng, columns, graph, fit, (j, k), (0.0, fit.variance[j]), ratio + only_k - only_j):
                members[slot] = k


@kernel
def joint_moves(
    rng: Generator,
    columns: Columns,
    graph: Graph,
    prior: Prior,
    hyper: Floats,
    fit: Fit,
    on: Ints,
    partners: Neighbours,
) -> None:
    """Those of ``collapsed``. ``on`` holds the groups' indicators, as ``draw_hyperparameters`` left them."""
    trial = np.empty(len(fit.variance))
    proposal = np.empty(len(hyper))
    on_density, count = _joint_moves(prior.sparse, len(on))
    for move in range(0 if prior.learns_slab else on_density, count):
        assign(trial, fit.variance)
        assign(proposal, hyper)
        if move < on_density:
            log_odds = propose_density(rng, prior, hyper, on, trial, proposal)
        else:
            log_odds = propose_groups(rng, prior, hyper, partners, trial)
        changes = 0
        for j in range(len(trial)):
            changes += trial[j] != fit.variance[j]
        if math.isnan(log_odds) or (move < on_density and changes > MOST_JOINT):
            continue
        if _offer_changes(rng, columns, graph, fit, trial, prior.members.column, log_odds):
            assign(hyper, proposal)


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
    tally: Tally,
    trace: State,
) -> None:
    """Variances are in units of ``noise``, which stands for Sigma."""
    sweeps, rates, _ = plan
    coef = state.coef
    hyper = state.hyper[:RATES]
    p = len(prior.group_of)
    fit = fit_of(columns, base, coef, noise)
    for j in range(p, len(coef)):
        fit.variance[j] = unshrunk_variance
    white = np.empty((p, 1))
    room = np.empty(len(coef), dtype=np.int64)
    on = np.empty(len(prior.rate), dtype=np.int64)

    for draw in range(len(trace.coef)):
        for sweep in range(sweeps):
            if len(graph.theta) > 0 or draw + sweep == 0:
                move_parameters(rng, graph, metric, fit.eta)
                follow_scale(graph, metric)
                refresh(graph, fit)
            for j in range(p):
                white[j, 0] = coef[j] / math.sqrt(noise)
            draw_variances(rng, prior, hyper, white, fit.variance)
            flip_groups(rng, columns, graph, prior, hyper, fit)
            if prior.sparse:
                flip_features(rng, columns, graph, prior, hyper, fit)
                for _ in range(rounds(rng, rates[SWAPS]) if len(features.column) > 0 else 0):
                    swap_features(rng, columns, graph, prior, hyper, fit, features)
            draw_hyperparameters(rng, prior, hyper, fit.variance, on)
            if rounds(rng, rates[JOINT]):
                joint_moves(rng, columns, graph, prior, hyper, fit, on, groups)
            active = active_among(fit.variance, room)
            redraw_active(rng, columns, graph, fit, active)
            walk_active(rng, columns, graph, fit, active)
            for j in active[: len(active) - (len(coef) - p)]:
                tally.chance[j] += 1.0
            tally.chance[-1] += 1.0
        assign(trace.coef[draw], coef)
        assign(trace.hyper[draw], state.hyper)
