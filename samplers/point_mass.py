"""The Gibbs step for spike-and-slab priors with a Laplace slab, and one for a user's own Ising variable."""

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from scipy import special

from shrinkzoo.models.arrays import Floats, Tensor
from shrinkzoo.models.description import Description
from shrinkzoo.models.design import Design
from shrinkzoo.models.distributions.ising import IsingRV
from shrinkzoo.models.point_mass import ALPHA_RATE, OMEGA_PRIOR, SpikeSlab
from shrinkzoo.samplers.base import RegressionStep, Transition, Values
from shrinkzoo.samplers.data import KernelData
from shrinkzoo.samplers.kernels.slab.sweep import ALPHA, SIGMA, A, B, Prior, advance
from shrinkzoo.samplers.neighbours import correlated_neighbours

NO_CHANCE = np.zeros(0)
STAGES = 10


class SpikeSlabTransition(Transition):
    def __init__(self, description: Description, sweeps: int | None) -> None:
        self.design, self.model = design, prior = description.design, description.prior
        self.data, self.partners = KernelData(design, design.columns), correlated_neighbours(design)
        size, rows = self.data.problem.columns.shape
        self.prior = Prior(
            prior.couplings.lattice,
            prior.has_graph,
            prior.log_odds,
            ALPHA_RATE,
            OMEGA_PRIOR,
            prior.a_prior,
            prior.b_scale,
        )
        self.learn = np.array([value is None for value in (design.spread, prior.alpha, prior.a, prior.b)])
        self.work = size * rows + 100 * design.p + 2 * prior.couplings.graph.nnz + 200 * rows
        self.sweeps = int(np.clip(1e7 / self.work, 1, 20)) if sweeps is None else sweeps

    @staticmethod
    def handles(description: Description) -> bool:
        return isinstance(description.prior, SpikeSlab)

    @staticmethod
    def start(description: Description, rng: np.random.Generator) -> Values:
        """A few random features in, with all the response's variance taken for noise."""
        design, prior = description.design, description.prior
        coef = np.r_[np.zeros(design.p), design.unshrunk_prior()[0]]
        chosen = rng.choice(design.p, min(design.p, 3), replace=False)
        coef[chosen] = rng.normal(0, 0.2 * design.y_spread / np.sqrt(design.mean_squares[chosen]))
        sigma = design.y_spread * np.exp(rng.normal(0, 0.3))
        a = prior.a_prior[0] + rng.normal(0, 0.5)
        return _named(
            description.design,
            prior,
            coef,
            np.array([sigma, rng.uniform(0.05, 0.5), a, rng.uniform(0.1, 0.5) * prior.b_scale]),
        )

    def _state(self, values: Values) -> tuple[Floats, Floats]:
        prior, (coef, sigma) = self.model, self.design.unnamed(values)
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

    def __call__(self, rng: np.random.Generator, values: Values, offset: Floats | None = None) -> Values:
        problem, (coef, hyper) = self.data.at(offset), self._state(values)
        advance(rng, problem, self.prior, self.partners, coef, hyper, self.learn, NO_CHANCE, self.sweeps)
        return self._values(coef, hyper)

    def warm_up(self, rng: np.random.Generator, values: Values, offset: Floats | None = None) -> Values:
        """Anneal from a generous prior to a sparse one.

        While many real effects are left out they pass for noise, and no one of them stands out enough to
        enter. A roomy model lets them gather. The graph is ignored here, or it would switch everything on.
        """
        design, problem = self.design, self.data.at(offset)
        (coef, hyper), learn = self._state(values), self.learn & [True, True, False, False]
        couplings, roomy = hyper[[A, B]], min(0.4 * design.n, 0.5 * design.p, 100)
        for size in np.geomspace(roomy, roomy / 4, STAGES):
            hyper[[A, B]] = special.logit(size / design.p) - self.model.log_odds.mean(), 0.0
            sweeps = int(np.clip(1e9 / self.work, 40, 4000)) // STAGES
            advance(rng, problem, self.prior, self.partners, coef, hyper, learn, NO_CHANCE, sweeps)
        hyper[[A, B]] = couplings
        return self(rng, self._values(coef, hyper), offset)

    def inclusion(self, rng: np.random.Generator, values: Values) -> Floats:
        chance, fixed = np.zeros(self.design.p), np.zeros(4, dtype=bool)
        advance(rng, self.data.problem, self.prior, self.partners, *self._state(values), fixed, chance, 1)
        return chance


def _named(design: Design, prior: SpikeSlab, coef: Floats, hyper: Floats) -> Values:
    values = design.named(coef, hyper[SIGMA]) | {"included": (coef[: design.p] != 0).astype(np.int8)}
    sparsity = ("a", hyper[A]) if prior.has_graph else ("omega", special.expit(hyper[A]))
    learned = [(prior.alpha, ("alpha", hyper[ALPHA])), (prior.a, sparsity), (prior.b, ("b", hyper[B]))]
    return values | dict(pair for fixed, pair in learned if fixed is None)


class SpikeSlabGibbs(RegressionStep):
    """Exact single-site Gibbs sampling with swap moves and an annealed warm-up. See ``RegressionStep``."""

    name = "spike_slab_gibbs"
    transition = SpikeSlabTransition


class IsingFlips(pm.BinaryGibbsMetropolis):
    """PyMC's own step for indicators, which does not know that an Ising variable is a set of them."""

    name = "ising_flips"

    @staticmethod
    def competence(var: Tensor) -> Competence:
        theirs = isinstance(var.owner.op, IsingRV) and not hasattr(var.tag, "shrinkzoo")
        return Competence.IDEAL if theirs else Competence.INCOMPATIBLE
