"""PyMC step methods. Importing them is enough for ``pm.sample`` to pick the right one."""

from pymc.step_methods import STEP_METHODS

from shrinkzoo.models.description import Description
from shrinkzoo.models.group_selection import GroupSelection
from shrinkzoo.samplers.base import RegressionStep
from shrinkzoo.samplers.group_selection import GroupGibbs
from shrinkzoo.samplers.point_mass import IsingFlips, SpikeSlabGibbs
from shrinkzoo.samplers.scale_mixture import ScaleMixtureGibbs
from shrinkzoo.samplers.slab_tuning import monte_carlo_em

STEPS: tuple[type[RegressionStep], ...] = (ScaleMixtureGibbs, GroupGibbs, SpikeSlabGibbs)
STEP_METHODS.extend(step for step in (*STEPS, IsingFlips) if step not in STEP_METHODS)
GroupSelection.tune = monte_carlo_em


def step_for(description: Description) -> type[RegressionStep]:
    """The step that samples a regression."""
    return next(step for step in STEPS if step.transition.handles(description))


__all__ = ["STEPS", "GroupGibbs", "RegressionStep", "ScaleMixtureGibbs", "SpikeSlabGibbs", "step_for"]
