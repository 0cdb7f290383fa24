"""The Gibbs step for spike-and-slab priors with a Laplace slab."""

import math
from collections.abc import Collection, Sequence
from copy import copy

import numpy as np
from numpy.random import Generator
from scipy import special

from shrinkzoo.models.families.parameters import LOG_SPREAD_SD
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.ising import rough_log_normaliser
from shrinkzoo.models.numerics.perfect import Region, b_limit
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI
from shrinkzoo.models.priors.pungpapong import ALPHA_RATE, SpikeSlab
from shrinkzoo.models.regression.description import Description
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.pilot.hidden import may_be_noiseless
from shrinkzoo.samplers.forms import Values, has_exact_form
from shrinkzoo.samplers.kernels.chain import Chain, Plan, State
from shrinkzoo.samplers.kernels.graph import Compiled
from shrinkzoo.samplers.kernels.tally import BLOCK, COUPLING, LOCUS, SURVEY, SWAP, WORK, Tally, mean_of
from shrinkzoo.samplers.slab.couplings import (
    ALPHA,
    SIGMA,
    A,
    B,
    Prior,
    log_coupling_prior,
    pattern_statistics,
)
from shrinkzoo.samplers.slab.guide import loci_for, visits_for
from shrinkzoo.samplers.slab.sweep import Guide, advance
from shrinkzoo.samplers.starts.greedy import rich_fit
from shrinkzoo.samplers.starts.scouting import ScoutingTransition, Start, log_shrinkage
from shrinkzoo.samplers.transition import TRANSITIONS, Move, need_finite

PLACES = {"alpha": ALPHA, "omega": A, "a": A, "b": B}
SELDOM_NEEDED = Move(least_share=1 / 32, part=0.25)
"""It is swaps and loci that carry an effect between features."""
UNTUNED_SIZE = 10.0
"""The features that a model is taken to hold, before any chain has run."""
STAGES = 10
ANNEALING_WORK = 5e8
ANNEALING_LEGS = range(4, 56, 4)
ANNEALERS = 2
"""At most so many scouts anneal, in that many stages of such legs, while the work lasts."""
PATHS_PER_MEMBER = (0.25, 2.5)
"""Tried in a sweep, if the included features stand alone and if they are all in long runs."""


@TRANSITIONS.register(SpikeSlab)
class SpikeSlabTransition(ScoutingTransition[SpikeSlab]):
    def __init__(self, description: Description[SpikeSlab], sweeps: int | None) -> None:
        super().__init__(description, sweeps)
        design = self.design
        prior = self.model
        self.prior = Prior(
            prior.couplings.lattice,
            prior.has_graph,
            prior.log_odds,
            prior.root_n,
            ALPHA_RATE,
            prior.sparsity.parts,
            prior.b_scale,
            (prior.couplings.region or Region())._replace(highest_a=prior.sparsity.highest),
        )
        self.learn = np.array(
            [self.learns_spread, *(each is None for each in (prior.alpha, prior.a, prior.b))]
        )
        self.moves = {SURVEY: SELDOM_NEEDED, SWAP: Move(most_rounds=4), LOCUS: Move(most_rounds=4)}
        if has_exact_form(design):  # Otherwise nothing else redraws an effect that stays in.
            self.moves |= {BLOCK: SELDOM_NEEDED}
        if prior.has_graph:
            self.moves |= {COUPLING: Move(least_share=0.8)}

    def hold(self, names: Collection[str]) -> None:
        self.learn[[PLACES[name] for name in names if name in PLACES]] = False
        if not self.learn[A]:  # It may be held beyond the end of its own prior.
            self.prior = self.prior._replace(region=self.prior.region._replace(highest_a=np.inf))

    @staticmethod
    def own_start(description: Description[SpikeSlab], rng: Generator, richness: float) -> Values:
        """A rich fit, or else a few random features with all the response's variance taken for noise."""
        design = description.design
        prior = description.prior
        hyper = np.empty(4)
        b_share = rng.uniform(0.1, 0.5)
        if richness:
            fitted, spread = rich_fit([design], rng, richness)
            coef = fitted[:, 0]
            size = np.count_nonzero(coef[: design.p])
            hyper[SIGMA] = design.likelihood.spread or (spread[0] if design.family.has_noise_scale else 1.0)
            length = np.abs(coef[: design.p]).sum() * np.sqrt(design.sample_size - 1) / hyper[SIGMA]
            hyper[ALPHA] = rng.gamma(1 + size) / (ALPHA_RATE + length)
        else:
            coef = design.prior_mean
            chosen = rng.choice(design.p, min(design.p, 3), replace=False)
            coef[chosen] = rng.normal(
                0, 0.2 * design.likelihood.reach / np.sqrt(design.columns.mean_squares[chosen])
            )
            hyper[SIGMA] = design.likelihood.reach * np.exp(rng.normal(0, 0.3))
            hyper[ALPHA] = rng.uniform(0.05, 0.5)
        region = prior.couplings.region or Region()
        a = min(prior.sparsity.wide[0] + rng.normal(0, 0.5), prior.sparsity.highest - 0.1)
        hyper[A] = a if prior.a is None else prior.a
        hyper[B] = b_share * min(prior.b_scale, b_limit(region, hyper[A]))
        return _named(design, prior, coef, hyper)

    def own_state(self, values: Values) -> State:
        prior = self.model
        coef, sigma = self.design.unnamed(values)
        a = special.logit(values["omega"]) if "omega" in values else values.get("a", prior.a)
        hyper = np.array([sigma, values.get("alpha", prior.alpha), a, values.get("b", prior.b)], dtype=float)
        need_finite(coef, hyper)
        hyper[[SIGMA, ALPHA]] *= self.noise_ratio
        return State(coef - self.design.prior_mean, hyper)

    def own_values(self, state: State) -> Values:
        hyper = state.hyper / np.where(np.arange(4) == ALPHA, self.noise_ratio, 1.0)
        return _named(self.design, self.model, state.coef + self.design.prior_mean, hyper)

    def restate_prior(self) -> None:
        self.prior = self.prior._replace(
            alpha_rate=ALPHA_RATE / self.noise_ratio, log_odds=self.model.log_odds
        )

    def run_kernel(self, chain: Chain, graph: Compiled | None, plan: Plan, trace: State) -> None:
        fixed = (self.problem, self.prior, self.neighbours, self.pairs, self.learn)
        binary = None if self.design.likelihood.is_quadratic or graph else self.problem.response
        lattice = self.prior.graph if self.prior.has_graph else None
        advance(
            chain.rng,
            *fixed,
            binary,
            graph,
            lattice,
            self.row_variances,
            plan,
            chain.state,
            chain.tally,
            trace,
        )

    def _paths(self, chains: Sequence[Chain], size: float) -> int:
        """The longer the runs, the more it pays to move them by paths."""
        if len(self.prior.graph.column) == 0 or self.model.b == 0:
            return 0
        patterns = [chain.state.coef[: self.design.p] for chain in chains]
        members, _, runs = sum(
            (pattern_statistics(self.prior.graph, z) for z in patterns), np.array([2, 0, 1])
        )
        return math.ceil((size + 1) * np.interp(1 - runs / members, (0, 1), PATHS_PER_MEMBER))

    def own_guide(self, chains: Sequence[Chain]) -> Guide:
        nothing = np.zeros(self.design.p + 1)
        chance = mean_of(nothing, *(chain.tally.chance for chain in chains))
        promise = mean_of(nothing, *(chain.tally.promise for chain in chains))
        energy = sum((chain.state.coef**2 for chain in chains), 0 * self.design.norms) * self.design.norms
        paths = self._paths(chains, chance.sum() if chains else UNTUNED_SIZE)
        return Guide(visits_for(promise), loci_for(self.design, chance, energy), paths)

    def own_scouts(self, sizes: Sequence[int]) -> list[Start]:
        annealers = min(len(sizes), ANNEALERS) if may_be_noiseless(self.design) else 0
        return [*super().own_scouts(sizes), *[self._annealed] * annealers]

    def _annealed(self, rng: Generator) -> Values:
        """Anneal from a generous prior to a sparse one.

        When p is far above n, a greedy fit goes astray, but a roomy model still lets the real effects
        gather. The graph is ignored here, or it would switch everything on.
        """
        design = self.design
        held = copy(self)
        held.learn = self.learn & [True, True, False, False]
        chain = self.chain(rng, self.start(self.description, rng))
        hyper = chain.state.hyper
        couplings = hyper[[A, B]]
        roomy = min(0.4 * design.sample_size, 0.5 * design.p, 100)
        guide = self.plan.guide
        plan = self.plan._replace(guide=guide._replace(own=guide.own._replace(paths=0)))
        for size in np.geomspace(roomy, roomy / 4, STAGES):
            hyper[[A, B]] = special.logit(size / design.p) - self.model.log_odds.mean(), 0.0
            for sweeps in ANNEALING_LEGS:
                held.run(chain, plan._replace(sweeps=sweeps))
                if chain.tally.moves[:, WORK].sum() > ANNEALING_WORK / STAGES:
                    break
            chain.tally = Tally.empty(design.p)
        hyper[[A, B]] = couplings
        return self.values(chain.state)

    def log_joint(self, rng: Generator, values: Values) -> float:
        design = self.design
        coef, hyper = self.state(values)
        coef += design.prior_mean
        included = np.flatnonzero(coef[: design.p])
        active = np.r_[included, design.p : len(coef)]
        columns = design.columns[active]
        sigma = hyper[SIGMA]
        total, weight = self.form.of_rows(
            self.response, coef[active] @ columns + self.offset[0], sigma, hyper
        )

        # The slab is set against the normal of its variance, whose volume ``log_shrinkage`` starts from.
        rate = hyper[ALPHA] * np.sqrt(design.sample_size - 1) / sigma
        total += np.sum(LOG_ROOT_2PI - 0.5 * np.log(2) + 0.5 - rate * np.abs(coef[included]))
        variance = np.r_[np.full(len(included), 2 / rate**2), design.unshrunk_prior()[1]]
        total += log_shrinkage(columns, variance, weight)
        total -= 0.5 * (np.log(sigma / design.likelihood.reach) / LOG_SPREAD_SD) ** 2
        total += np.log(hyper[ALPHA]) - ALPHA_RATE * hyper[ALPHA]
        return float(total + self._log_pattern_prior(coef[: design.p], hyper[A], hyper[B]))

    def _log_pattern_prior(self, beta: Floats, a: float, b: float) -> float:
        prior = self.prior
        size, pairs, _ = (
            pattern_statistics(prior.graph, beta) if prior.has_graph else (np.count_nonzero(beta), 0, 0)
        )
        if self.learn[A] and not prior.has_graph:
            return self.model.sparsity.log_pattern(int(size), len(beta))
        total = prior.log_odds[beta != 0].sum() + a * size + b * pairs
        if self.learn[A] or self.learn[B]:
            total += log_coupling_prior(prior, a, b)
            total -= rough_log_normaliser(prior.graph, a + prior.log_odds, b)
        return float(total)


def _named(design: Design, prior: SpikeSlab, coef: Floats, hyper: Floats) -> Values:
    sigma, alpha, a, b = np.moveaxis(hyper, -1, 0).copy()
    values = design.named(coef, sigma) | {"included": (coef[..., : design.p] != 0).view(np.int8)}
    sparsity = ("a", a) if prior.has_graph else ("omega", special.expit(a))
    learned = [(prior.alpha, ("alpha", alpha)), (prior.a, sparsity), (prior.b, ("b", b))]
    return values | dict(pair for fixed, pair in learned if fixed is None)
