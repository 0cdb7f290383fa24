"""The warm-up of the point-mass samplers: look for other modes, and leave one that holds next to no mass.

Short runs set out from the chain's own start, from an empty model and from rich ones. The mass of the mode
that each reaches is estimated by Laplace's method. Those that are far behind the best are dropped, and of
the rest the chain takes the one nearest to its own start. So every chain leaves a trap, while modes that
are too close to call stay apart, and show as chains that disagree. None of this is exact, or is kept.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.design import Design
from shrinkzoo.models.description import P
from shrinkzoo.samplers.common.likelihood import CODES, Response, derivatives, log_likelihood
from shrinkzoo.samplers.common.starts import RICH, size_of_start
from shrinkzoo.samplers.transition import Transition, Values

RICHNESS = (0.0, 0.1, RICH, 0.75)
"""The scouts' features for each row. Too few miss effects, and too many fit the noise and stick there."""
SETTLING_SWEEPS = 30
JUDGED_SWEEPS = 10
SECOND_LOOK = 80
"""Sweeps to judge again, where a chain would keep a mode that seems far behind but not surely so."""
DECISIVE = 5.0
"""A mode this far behind in log mass holds under 1% of the posterior."""
DOUBT_PER_FEATURE = 0.25
"""Allows for the bias of Laplace's method, which grows with the difference between two models' sizes."""


@dataclass(frozen=True)
class Mode:
    """Where a short run ended."""

    values: Values
    log_mass: float
    error: float
    """The standard error of ``log_mass``."""

    def beats(self, other: "Mode") -> bool:
        doubt = 2 * np.hypot(self.error, other.error)
        doubt += DOUBT_PER_FEATURE * abs(model_size(self.values) - model_size(other.values))
        return bool(self.log_mass > other.log_mass + DECISIVE + doubt)


class ScoutingTransition(Transition[P]):
    """A transition for a point-mass prior."""

    def run(self, rng: Generator, values: Values, sweeps: int) -> tuple[Values, Floats]:
        """The next values, and the mean conditional inclusion probabilities on the way."""
        raise NotImplementedError

    def log_joint(self, rng: Generator, values: Values) -> float:
        """From one posterior draw, an estimate of log p(y, which features are in), up to a constant."""
        raise NotImplementedError

    def scouts(self, rng: Generator) -> list[Values]:
        """Starts of every size, the empty one first."""
        by_size = {size_of_start(self.design, richness): richness for richness in RICHNESS}
        return [self.start(self.description, rng, richness) for richness in by_size.values()]

    def entropy(self, chance: Floats) -> float:
        """Of independent indicators with these inclusion probabilities."""
        return float(np.sum(special.entr(chance) + special.entr(1 - chance)))

    def explore(self, rng: Generator, values: Values, sweeps: int = JUDGED_SWEEPS) -> Mode:
        """The log of a mode's mass is the mean log joint of its patterns, plus their entropy."""
        values = self.run(rng, values, SETTLING_SWEEPS)[0]
        log_joints = []
        chances = []
        for _ in range(sweeps):
            values, chance = self.run(rng, values, 1)
            log_joints.append(self.log_joint(rng, values))
            chances.append(chance)
        entropy = self.entropy(np.clip(np.mean(chances, axis=0), 0, 1))
        error = np.std(log_joints, ddof=1) / np.sqrt(sweeps)
        return Mode(values, float(np.mean(log_joints)) + entropy, float(error))

    def warm_up(self, rng: Generator, values: Values) -> Values:
        modes = [self.explore(rng, start) for start in (values, *self.scouts(rng))]
        unbeaten = [mode for mode in modes if not any(other.beats(mode) for other in modes)]
        nearest = min(unbeaten, key=lambda mode: abs(model_size(mode.values) - model_size(values)))
        best = max(unbeaten, key=lambda mode: mode.log_mass)
        if best.log_mass > nearest.log_mass + DECISIVE:
            nearest, best = (self.explore(rng, mode.values, SECOND_LOOK) for mode in (nearest, best))
        return (best if best.beats(nearest) else nearest).values


def model_size(values: Values) -> int:
    beta = np.asarray(values["beta"])
    return int(beta.reshape(len(beta), -1).any(axis=1).sum())


def fit_of_rows(design: Design, eta: Floats, sigma: float) -> tuple[float, Floats]:
    """The log likelihood of one Gaussian or binary response, and each row's curvature."""
    response = Response(CODES[design.family.name], design.y, design.trials, design.offset)
    score, weight = np.empty((2, design.n))
    derivatives(response, eta, sigma, score, weight)
    return log_likelihood(response, eta, sigma) - design.n * np.log(sigma), weight


def log_shrinkage(columns: Floats, variance: Floats, weight: Floats) -> float:
    """The log of the posterior's volume over the prior's, for coefficients with these normal priors.

    ``columns`` is (coefficients, rows), and ``weight`` each row's curvature of the log likelihood.
    """
    phi = np.sqrt(variance)[:, None] * columns * np.sqrt(weight)
    gram = phi @ phi.T if len(phi) <= phi.shape[1] else phi.T @ phi
    return -0.5 * float(np.linalg.slogdet(gram + np.eye(len(gram)))[1])
