"""PyMC step methods. Importing them is enough for ``pm.sample`` to pick the right one."""

from shrinkzoo.samplers.steps import (
    STEPS,
    GroupGibbs,
    IsingFlips,
    RegressionStep,
    ScaleMixtureGibbs,
    SpikeSlabGibbs,
    step_for,
)

__all__ = [
    "STEPS",
    "GroupGibbs",
    "IsingFlips",
    "RegressionStep",
    "ScaleMixtureGibbs",
    "SpikeSlabGibbs",
    "step_for",
]
