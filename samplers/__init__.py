"""PyMC step methods. Importing them is enough for ``pm.sample`` to pick the right one."""

from pymc.step_methods import STEP_METHODS

from shrinkzoo.em.monte_carlo_em import monte_carlo_em
from shrinkzoo.models.description import Description
from shrinkzoo.models.priors.liquet import GroupSelection
from shrinkzoo.samplers.groups.transition import GroupGibbs
from shrinkzoo.samplers.mixture.transition import ScaleMixtureGibbs
from shrinkzoo.samplers.slab.transition import IsingFlips, SpikeSlabGibbs
from shrinkzoo.samplers.steps import RegressionStep

STEPS: tuple[type[RegressionStep], ...] = (ScaleMixtureGibbs, GroupGibbs, SpikeSlabGibbs)
STEP_METHODS.extend(step for step in (*STEPS, IsingFlips) if step not in STEP_METHODS)
GroupSelection.tune = monte_carlo_em


def step_for(description: Description) -> type[RegressionStep]:
    """The step that samples a regression."""
    return next(step for step in STEPS if step.transition.handles(description))


__all__ = ["STEPS", "GroupGibbs", "RegressionStep", "ScaleMixtureGibbs", "SpikeSlabGibbs", "step_for"]
