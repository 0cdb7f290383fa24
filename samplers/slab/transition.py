"""The Gibbs step for spike-and-slab priors with a Laplace slab."""

import numpy as np
from scipy import special

from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.data.design import LOG_SPREAD_SD, Design
from shrinkzoo.models.description import Description
from shrinkzoo.models.numerics.ising import rough_log_normaliser
from shrinkzoo.models.numerics.perfect import Region, b_limit
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI
from shrinkzoo.models.priors.pungpapong import ALPHA_RATE, OMEGA_PRIOR, SpikeSlab
from shrinkzoo.samplers.common.data import KernelData
from shrinkzoo.samplers.common.neighbours import correlated_neighbours, linked_pairs
from shrinkzoo.samplers.common.problem import Problem
from shrinkzoo.samplers.common.scouting import ScoutingTransition, fit_of_rows, log_shrinkage, richnesses
from shrinkzoo.samplers.common.starts import rich_fit
from shrinkzoo.samplers.slab.couplings import ALPHA, SIGMA, A, B, Prior, log_coupling_prior, size_and_pairs
from shrinkzoo.samplers.slab.sweep import advance
from shrinkzoo.samplers.transition import TRANSITIONS, Values

NO_CHANCE = np.zeros(0)
STAGES = 10


@TRANSITIONS.register(SpikeSlab)
class SpikeSlabTransition(ScoutingTransition):
    def __init__(self, description: Description[SpikeSlab], sweeps: int | None) -> None:
        self.design = design = description.design
        self.model = prior = description.prior
        self.data = KernelData(design, design.columns)
        self.partners = correlated_neighbours(design)
        self.pairs = linked_pairs(design)
        size, rows = self.data.problem.columns.shape
        self.prior = Prior(
            prior.couplings.lattice,
            prior.has_graph,
            prior.log_odds,
            ALPHA_RATE,
            OMEGA_PRIOR,
            prior.a_prior,
            prior.b_scale,
            prior.couplings.region or Region(),
        )
        self.learn = np.array([value is None for value in (design.spread, prior.alpha, prior.a, prior.b)])
        self.work = size * rows + 100 * design.p + 2 * prior.couplings.graph.nnz + 200 * rows
        self.sweeps = int(np.clip(1e7 / self.work, 1, 20)) if sweeps is None else sweeps

    @staticmethod
    def start(description: Description[SpikeSlab], rng: np.random.Generator, richness: float = 0.0) -> Values:
        return _start(description.design, description.prior, rng, richness)

    def _state(self, values: Values) -> tuple[Floats, Floats]:
        prior = self.model
        coef, sigma = self.design.unnamed(values)
        coef[self.design.p :] -= self.data.problem.unshrunk_mean
        a = special.logit(values["omega"]) if "omega" in values else values.get("a", prior.a)
        hyper = np.array([sigma, values.get("alpha", prior.alpha), a, values.get("b", prior.b)], dtype=float)
        if not np.isfinite(np.r_[coef, hyper]).all():
            raise ValueError("The chain's starting values are not finite. Check initvals.")
        return coef, hyper

    def _values(self, coef: Floats, hyper: Floats) -> Values:
        return _named(
            self.design,
            self.model,
            coef + np.r_[np.zeros(self.design.p), self.data.problem.unshrunk_mean],
            hyper,
        )

    def _advance(
        self,
        rng: np.random.Generator,
        problem: Problem,
        state: tuple[Floats, Floats],
        learn: Bools,
        sweeps: int,
        chance: Floats = NO_CHANCE,
    ) -> None:
        advance(rng, problem, self.prior, self.partners, self.pairs, *state, learn, chance, sweeps)

    def __call__(self, rng: np.random.Generator, values: Values, offset: Floats | None = None) -> Values:
        state = self._state(values)
        self._advance(rng, self.data.at(offset), state, self.learn, self.sweeps)
        return self._values(*state)

    def run(
        self, rng: np.random.Generator, values: Values, sweeps: int, offset: Floats | None = None
    ) -> tuple[Values, Floats]:
        state = self._state(values)
        chance = np.zeros(self.design.p)
        self._advance(rng, self.data.at(offset), state, self.learn, sweeps, chance)
        return self._values(*state), chance / sweeps

    def inclusion(self, rng: np.random.Generator, values: Values) -> Floats:
        chance = np.zeros(self.design.p)
        fixed = np.zeros(4, dtype=bool)
        self._advance(rng, self.data.problem, self._state(values), fixed, 1, chance)
        return chance

    def scouts(self, rng: np.random.Generator, offset: Floats | None) -> list[Values]:
        starts = [_start(self.design, self.model, rng, each) for each in richnesses(self.design)]
        return [*starts, self._annealed(rng, offset)]

    def _annealed(self, rng: np.random.Generator, offset: Floats | None) -> Values:
        """Anneal from a generous prior to a sparse one.

        When p is far above n, a greedy fit goes astray, but a roomy model still lets the real effects
        gather. The graph is ignored here, or it would switch everything on.
        """
        design = self.design
        problem = self.data.at(offset)
        coef, hyper = self._state(_start(design, self.model, rng, 0.0))
        learn = self.learn & [True, True, False, False]
        couplings = hyper[[A, B]]
        roomy = min(0.4 * design.n, 0.5 * design.p, 100)
        sweeps = int(np.clip(1e9 / self.work, 40, 4000)) // STAGES
        for size in np.geomspace(roomy, roomy / 4, STAGES):
            hyper[[A, B]] = special.logit(size / design.p) - self.model.log_odds.mean(), 0.0
            self._advance(rng, problem, (coef, hyper), learn, sweeps)
        hyper[[A, B]] = couplings
        return self._values(coef, hyper)

    def log_joint(self, rng: np.random.Generator, values: Values, offset: Floats | None) -> float:
        design = self.design
        coef, hyper = self._state(values)
        coef[design.p :] += self.data.problem.unshrunk_mean
        included = np.flatnonzero(coef[: design.p])
        active = np.r_[included, design.p : len(coef)]
        columns = design.columns[active]
        sigma = hyper[SIGMA]
        shift = design.offset if offset is None else offset / design.y_scale
        total, weight = fit_of_rows(design, coef[active] @ columns + shift, sigma)

        # The slab is set against the normal of its variance, whose volume ``log_shrinkage`` starts from.
        rate = hyper[ALPHA] * np.sqrt(design.n - 1) / sigma
        total += np.sum(LOG_ROOT_2PI - 0.5 * np.log(2) + 0.5 - rate * np.abs(coef[included]))
        variance = np.r_[np.full(len(included), 2 / rate**2), design.unshrunk_prior()[1]]
        total += log_shrinkage(columns, variance, weight)
        total -= 0.5 * (np.log(sigma / design.y_spread) / LOG_SPREAD_SD) ** 2
        total += np.log(hyper[ALPHA]) - ALPHA_RATE * hyper[ALPHA]
        return float(total + self._log_pattern_prior(coef[: design.p], hyper[A], hyper[B]))

    def _log_pattern_prior(self, beta: Floats, a: float, b: float) -> float:
        prior = self.prior
        size, pairs = size_and_pairs(prior.graph, beta)
        if self.learn[A] and not prior.has_graph:
            ones, zeros = OMEGA_PRIOR
            return float(special.betaln(ones + size, zeros + len(beta) - size))
        total = prior.log_odds[beta != 0].sum() + a * size + b * pairs
        if self.learn[A] or self.learn[B]:
            total += log_coupling_prior(prior, a, b)
            total -= rough_log_normaliser(prior.graph, a + prior.log_odds, b)
        return float(total)


def _start(design: Design, prior: SpikeSlab, rng: np.random.Generator, richness: float) -> Values:
    """A rich fit, or else a few random features with all the response's variance taken for noise."""
    hyper = np.empty(4)
    b_share = rng.uniform(0.1, 0.5)
    if richness:
        fitted, spread = rich_fit([design], rng, richness)
        coef = fitted[:, 0]
        size = np.count_nonzero(coef[: design.p])
        hyper[SIGMA] = design.spread or spread[0]
        length = np.abs(coef[: design.p]).sum() * np.sqrt(design.n - 1) / hyper[SIGMA]
        hyper[ALPHA] = rng.gamma(1 + size) / (ALPHA_RATE + length)
    else:
        coef = np.r_[np.zeros(design.p), design.unshrunk_prior()[0]]
        chosen = rng.choice(design.p, min(design.p, 3), replace=False)
        coef[chosen] = rng.normal(0, 0.2 * design.y_spread / np.sqrt(design.mean_squares[chosen]))
        hyper[SIGMA] = design.y_spread * np.exp(rng.normal(0, 0.3))
        hyper[ALPHA] = rng.uniform(0.05, 0.5)
    region = prior.couplings.region or Region()
    a = min(prior.a_prior[0] + rng.normal(0, 0.5), region.highest_a - 0.1)
    hyper[A] = a if prior.a is None else prior.a
    hyper[B] = b_share * min(prior.b_scale, b_limit(region, hyper[A]))
    return _named(design, prior, coef, hyper)


def _named(design: Design, prior: SpikeSlab, coef: Floats, hyper: Floats) -> Values:
    values = design.named(coef, hyper[SIGMA]) | {"included": (coef[: design.p] != 0).astype(np.int8)}
    sparsity = ("a", hyper[A]) if prior.has_graph else ("omega", special.expit(hyper[A]))
    learned = [(prior.alpha, ("alpha", hyper[ALPHA])), (prior.a, sparsity), (prior.b, ("b", hyper[B]))]
    return values | dict(pair for fixed, pair in learned if fixed is None)
