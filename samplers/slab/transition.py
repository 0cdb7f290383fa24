"""The Gibbs step for spike-and-slab priors with a Laplace slab."""

import numpy as np
from numpy.random import Generator
from scipy import special

from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.data.design import LOG_SPREAD_SD, Design
from shrinkzoo.models.description import Description
from shrinkzoo.models.numerics.ising import rough_log_normaliser
from shrinkzoo.models.numerics.perfect import Region, b_limit
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI
from shrinkzoo.models.priors.pungpapong import ALPHA_RATE, OMEGA_PRIOR, SpikeSlab
from shrinkzoo.samplers.common.scouting import ScoutingTransition, fit_of_rows, log_shrinkage
from shrinkzoo.samplers.common.starts import rich_fit
from shrinkzoo.samplers.slab.couplings import ALPHA, SIGMA, A, B, Prior, log_coupling_prior, size_and_pairs
from shrinkzoo.samplers.slab.sweep import advance
from shrinkzoo.samplers.transition import TRANSITIONS, Values, need_finite

NO_CHANCE = np.zeros(0)
STAGES = 10


@TRANSITIONS.register(SpikeSlab)
class SpikeSlabTransition(ScoutingTransition[SpikeSlab]):
    def __init__(self, description: Description[SpikeSlab], sweeps: int | None) -> None:
        super().__init__(description, sweeps)
        design = self.design
        prior = self.model
        size, rows = self.columns.shape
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
        self.sweeps = sweeps or int(np.clip(1e7 / self.work, 1, 20))

    @staticmethod
    def start(description: Description[SpikeSlab], rng: Generator, richness: float = 0.0) -> Values:
        """A rich fit, or else a few random features with all the response's variance taken for noise."""
        design = description.design
        prior = description.prior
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
            coef = design.prior_mean
            chosen = rng.choice(design.p, min(design.p, 3), replace=False)
            coef[chosen] = rng.normal(0, 0.2 * design.y_spread / np.sqrt(design.mean_squares[chosen]))
            hyper[SIGMA] = design.y_spread * np.exp(rng.normal(0, 0.3))
            hyper[ALPHA] = rng.uniform(0.05, 0.5)
        region = prior.couplings.region or Region()
        a = min(prior.a_prior[0] + rng.normal(0, 0.5), region.highest_a - 0.1)
        hyper[A] = a if prior.a is None else prior.a
        hyper[B] = b_share * min(prior.b_scale, b_limit(region, hyper[A]))
        return _named(design, prior, coef, hyper)

    def _state(self, values: Values) -> tuple[Floats, Floats]:
        prior = self.model
        coef, sigma = self.design.unnamed(values)
        a = special.logit(values["omega"]) if "omega" in values else values.get("a", prior.a)
        hyper = np.array([sigma, values.get("alpha", prior.alpha), a, values.get("b", prior.b)], dtype=float)
        need_finite(coef, hyper)
        return coef - self.design.prior_mean, hyper

    def _values(self, coef: Floats, hyper: Floats) -> Values:
        return _named(self.design, self.model, coef + self.design.prior_mean, hyper)

    def _advance(
        self,
        rng: Generator,
        state: tuple[Floats, Floats],
        learn: Bools,
        sweeps: int,
        chance: Floats = NO_CHANCE,
    ) -> None:
        advance(rng, self.problem, self.prior, self.neighbours, self.pairs, *state, learn, chance, sweeps)

    def __call__(self, rng: Generator, values: Values) -> Values:
        state = self._state(values)
        self._advance(rng, state, self.learn, self.sweeps)
        return self._values(*state)

    def run(self, rng: Generator, values: Values, sweeps: int) -> tuple[Values, Floats]:
        state = self._state(values)
        chance = np.zeros(self.design.p)
        self._advance(rng, state, self.learn, sweeps, chance)
        return self._values(*state), chance / sweeps

    def inclusion(self, rng: Generator, values: Values) -> Floats:
        chance = np.zeros(self.design.p)
        fixed = np.zeros(4, dtype=bool)
        self._advance(rng, self._state(values), fixed, 1, chance)
        return chance

    def scouts(self, rng: Generator) -> list[Values]:
        return [*super().scouts(rng), self._annealed(rng)]

    def _annealed(self, rng: Generator) -> Values:
        """Anneal from a generous prior to a sparse one.

        When p is far above n, a greedy fit goes astray, but a roomy model still lets the real effects
        gather. The graph is ignored here, or it would switch everything on.
        """
        design = self.design
        coef, hyper = self._state(self.start(self.description, rng))
        learn = self.learn & [True, True, False, False]
        couplings = hyper[[A, B]]
        roomy = min(0.4 * design.n, 0.5 * design.p, 100)
        sweeps = int(np.clip(1e9 / self.work, 40, 4000)) // STAGES
        for size in np.geomspace(roomy, roomy / 4, STAGES):
            hyper[[A, B]] = special.logit(size / design.p) - self.model.log_odds.mean(), 0.0
            self._advance(rng, (coef, hyper), learn, sweeps)
        hyper[[A, B]] = couplings
        return self._values(coef, hyper)

    def log_joint(self, rng: Generator, values: Values) -> float:
        design = self.design
        coef, hyper = self._state(values)
        coef += design.prior_mean
        included = np.flatnonzero(coef[: design.p])
        active = np.r_[included, design.p : len(coef)]
        columns = design.columns[active]
        sigma = hyper[SIGMA]
        total, weight = fit_of_rows(design, coef[active] @ columns + self.offset[0], sigma)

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


def _named(design: Design, prior: SpikeSlab, coef: Floats, hyper: Floats) -> Values:
    values = design.named(coef, hyper[SIGMA]) | {"included": (coef[: design.p] != 0).astype(np.int8)}
    sparsity = ("a", hyper[A]) if prior.has_graph else ("omega", special.expit(hyper[A]))
    learned = [(prior.alpha, ("alpha", hyper[ALPHA])), (prior.a, sparsity), (prior.b, ("b", hyper[B]))]
    return values | dict(pair for fixed, pair in learned if fixed is None)
