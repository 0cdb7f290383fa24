"""PyMC step methods. Importing them is enough for ``pm.sample`` to pick the right one."""

from pymc.step_methods import STEP_METHODS

from shrinkzoo.samplers.base import RegressionStep
from shrinkzoo.samplers.scale_mixture import ScaleMixtureGibbs

STEPS: tuple[type[RegressionStep], ...] = (ScaleMixtureGibbs,)
STEP_METHODS.extend(step for step in STEPS if step not in STEP_METHODS)

__all__ = ["STEPS", "RegressionStep", "ScaleMixtureGibbs"]
