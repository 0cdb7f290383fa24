"""Anderson acceleration of the last, linearly converging iterations of EM.

Near a mode the iteration is nearly linear. So the blend of the last few steps that comes closest to
cancelling says where they are heading. That point is taken only if the density is no lower there.
"""

from collections import deque

import numpy as np

from shrinkzoo.em.steps.iwls import Iwls
from shrinkzoo.em.steps.saddles import LogPrior
from shrinkzoo.models.numerics.arrays import Floats

MEMORY = 6
"""How many steps are blended. Older ones were taken too far away to say much."""
ROUNDING = 1e-13
"""Very near the mode, any gain is smaller than the error in working it out."""
DAMPING = 1e-10
"""Added to the steps' cosines, because successive steps are close to parallel."""


class Anderson:
    """The recent steps of one fit."""

    def __init__(self, fit: Iwls, log_prior: LogPrior) -> None:
        self.fit = fit
        self.log_prior = log_prior
        self.steps: deque[Floats] = deque(maxlen=MEMORY)
        self.ends: deque[Floats] = deque(maxlen=MEMORY)

    def extrapolate(self, origin: Floats) -> None:
        """Carry on the step that the fit has just taken from ``origin``. ``moved`` stays that step's."""
        fit = self.fit
        step = (fit.coef - origin) * np.sqrt(fit.norms)
        if not step.any():
            return
        self.steps.append(step)
        self.ends.append(fit.coef)
        if len(self.steps) < 2:
            return
        steps = np.array(self.steps)
        products = steps @ steps.T
        blend = np.linalg.solve(products + DAMPING * np.diag(np.diag(products)), np.ones(len(steps)))
        coef = blend @ np.array(self.ends) / blend.sum()
        of_prior = np.sum(self.log_prior(np.abs(coef[: fit.p]))[0] - self.log_prior(fit.size)[0])
        if fit.gain(coef) + of_prior > -ROUNDING * (1 + abs(fit.log_likelihood)):
            moved = fit.moved
            fit.set_coefficients(coef)
            fit.moved = moved
