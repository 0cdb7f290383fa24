"""The warm-up of the point-mass samplers: look for other modes, and leave one that holds next to no mass.

Short runs set out from the chains' own starts, from an empty model and from rich ones. The mass of the mode
that each reaches is estimated by Laplace's method. Those that are far behind the best are dropped, and of
the rest each chain takes its own, or else the nearest in size. So every chain leaves a trap, while modes that
are too close to call stay apart, and show as chains that disagree. None of this is exact, or is kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from numpy.random import Generator
from scipy import special

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.description import P
from shrinkzoo.models.regression.pilot.hidden import may_be_noiseless
from shrinkzoo.models.regression.pilot.noise import refitted_sigma
from shrinkzoo.samplers.forms import ByGraph, Values
from shrinkzoo.samplers.kernels.chain import Chain, Plan
from shrinkzoo.samplers.kernels.tally import Tally, mean_of
from shrinkzoo.samplers.starts.greedy import RICH, size_of_start
from shrinkzoo.samplers.transition import Mapper, Transition, transition_for

RICHNESS = (0.0, 0.1, RICH, 0.75)
"""The scouts' features for each row. Too few miss effects, and too many fit the noise and stick there."""
FEW = 5
"""A start with no more features than this is as good as empty."""
SETTLING_SWEEPS = 30
SETTLING_WORK = 1e7
"""After its first sweep, a run gives an optional move at most this work in each."""
JUDGED_SWEEPS = 10
NOISY_EFFORT = 0.4
"""The share of both that is needed where much of the response is surely noise."""
SECOND_LOOK = 80
"""Sweeps to judge again, where a chain would keep a mode that seems far behind but not surely so."""
DECISIVE = 5.0
"""A mode this far behind in log mass holds under 1% of the posterior."""
DOUBT_PER_FEATURE = 0.25
"""Allows for the bias of Laplace's method, which grows with the difference between two models' sizes."""
Start = Callable[[Generator], Values]


@dataclass(frozen=True, eq=False)
class Mode:
    """Where a short run ended."""

    values: Values
    log_mass: float
    error: float
    """The standard error of ``log_mass``."""

    @property
    def size(self) -> int:
        return model_size(self.values)

    def beats(self, other: "Mode") -> bool:
        doubt = 2 * np.hypot(self.error, other.error)
        doubt += DOUBT_PER_FEATURE * abs(self.size - other.size)
        return bool(self.log_mass > other.log_mass + DECISIVE + doubt)


class ScoutingTransition(Transition[P]):
    """A transition for a point-mass prior."""

    def log_joint(self, rng: Generator, values: Values) -> float:
        """From one posterior draw, an estimate of log p(y, which features are in), up to a constant."""
        raise NotImplementedError

    def stand_in(self, y: Floats) -> "ScoutingTransition[P]":
        """The same prior on a Gaussian response whose noise is learned, so that a search can lower it."""
        design = self.design
        y = y - y.mean() * design.columns.is_measured_from_means  # Something else then sets the level.
        working = design.with_gaussian(y, reach=float(y.std()) or design.likelihood.reach, spread=None)
        description = self.description.with_design(working)
        if description.responses.noise_scale is not None:
            noise = refitted_sigma(description.design) ** 2
            description = replace(description, responses=replace(description.responses, noise_scale=noise))
        return cast(ScoutingTransition[P], transition_for(description)(description, None))

    def start_at_offset(self, rng: Generator, richness: float) -> Values:
        """A sigma of the user's own stays where it is during the search, so a stand-in makes that."""
        if self.design.likelihood.is_quadratic:
            return self.start_on(self.y[0] - self.offset[0], rng, richness)
        return self.scouted(rng, richness)

    def start_on(self, y: Floats, rng: Generator, richness: float) -> Values:
        return self.stand_in(y).scouted(rng, richness)

    def scouted(self, rng: Generator, richness: float) -> Values:
        """A start, after the warm-up."""
        chain = self.chain(rng, super().start_at_offset(rng, richness))
        self.warm_up([chain])
        return self.values(chain.state)

    def scouts(self, sizes: Sequence[int]) -> list[Start]:
        """Starts of every size that the chains' own, which have these ``sizes``, leave out.

        Those of a graph first search a Gaussian working response, and the graph judges where they end.
        """
        if not isinstance(form := self.form, ByGraph):
            return self.own_scouts(sizes)
        theta = form.density.best_theta(form.base, form.density.names.start)[0]
        stand_in = self.stand_in(form.working_response(form.base, theta))
        parameters = self.design.likelihood.parameters

        def settled(start: Start, rng: Generator) -> Values:
            return stand_in.explore(rng, start(rng)).values | parameters.named(theta)

        return [partial(settled, start) for start in stand_in.scouts(sizes)]

    def own_scouts(self, sizes: Sequence[int]) -> list[Start]:
        wanted = RICHNESS if may_be_noiseless(self.design) else (0.0, RICH)
        by_size = {size_of_start(self.design, richness): richness for richness in wanted}
        return [
            partial(self.start, self.description, richness=richness)
            for size, richness in by_size.items()
            if all(abs(own - size) > max(size / 4, FEW) for own in sizes)
        ]

    def entropy(self, chance: Floats) -> float:
        """Of independent indicators with these inclusion probabilities."""
        return float(np.sum(special.entr(chance) + special.entr(1 - chance)))

    def explore(self, rng: Generator, values: Values, sweeps: int = JUDGED_SWEEPS) -> Mode:
        """The log of a mode's mass is the mean log joint of its patterns, plus their entropy."""
        chain = self.chain(rng, values)
        self.form.settle(chain.state)
        guide = self.plan.guide._replace(metric=self.form.metric([chain.state]))
        self.run(chain, Plan(1, self.plan.rates, guide))
        guide = guide._replace(own=self.own_guide([chain]))
        plan = Plan(1, np.minimum(SETTLING_WORK / self.work([chain], guide).rounds, self.plan.rates), guide)
        effort = 1.0 if may_be_noiseless(self.design) else NOISY_EFFORT
        self.run(chain, plan._replace(sweeps=round(effort * SETTLING_SWEEPS)))
        sweeps = round(effort * sweeps)
        chain.tally = Tally.empty(self.design.p)
        log_joints = []
        for _ in range(sweeps):
            self.run(chain, plan)
            values = self.values(chain.state)
            log_joints.append(self.log_joint(rng, values))
        entropy = self.entropy(np.clip(mean_of(chain.tally.chance), 0, 1))
        error = np.std(log_joints, ddof=1) / np.sqrt(sweeps)
        return Mode(values, float(np.mean(log_joints)) + entropy, float(error))

    def warm_up(self, chains: Sequence[Chain], each: Mapper = map) -> None:
        rngs = [chain.rng for chain in chains]
        starts = [self.values(chain.state) for chain in chains]
        scouts = self.scouts([model_size(values) for values in starts])
        own = list(each(self.explore, rngs, starts))
        others = each(lambda start, rng: self.explore(rng, start(rng)), scouts, rngs[0].spawn(len(scouts)))
        modes = [*own, *others]
        unbeaten = [mode for mode in modes if not any(other.beats(mode) for other in modes)]
        best = max(unbeaten, key=lambda mode: mode.log_mass)
        nearest = [
            min(unbeaten, key=lambda mode: (mode is not its, abs(mode.size - its.size))) for its in own
        ]
        behind = [mode for mode in unbeaten if mode in nearest and best.log_mass > mode.log_mass + DECISIVE]
        again = [best, *behind] if behind and may_be_noiseless(self.design) else []
        looks = each(
            lambda mode, rng: self.explore(rng, mode.values, SECOND_LOOK), again, rngs[0].spawn(len(again))
        )
        latest = {mode: mode for mode in unbeaten} | dict(zip(again, looks, strict=True))
        for chain, mode in zip(chains, nearest, strict=True):
            chain.state = self.state(latest[best if latest[best].beats(latest[mode]) else mode].values)


def model_size(values: Values) -> int:
    beta = np.asarray(values["beta"])
    return int(beta.reshape(len(beta), -1).any(axis=1).sum())


def log_shrinkage(columns: Floats, variance: Floats, weight: Floats) -> float:
    """The log of the posterior's volume over the prior's, for coefficients with these normal priors.

    ``columns`` is (coefficients, rows), and ``weight`` each row's curvature of the log likelihood.
    """
    phi = np.sqrt(variance)[:, None] * columns * np.sqrt(weight)
    gram = phi @ phi.T if len(phi) <= phi.shape[1] else phi.T @ phi
    return -0.5 * float(np.linalg.slogdet(gram + np.eye(len(gram)))[1])
