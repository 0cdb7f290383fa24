"""A first mass matrix for NUTS, in the units of the user's own variables.

PyMC's is the identity, and stays so for a hundred draws. Beside an intercept in dollars or in moles, a log
sigma then takes steps that are far too short, or the intercept does, and the effects wait for them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from shrinkzoo.models.compat import interpreted
from shrinkzoo.models.likelihoods.density import signs
from shrinkzoo.models.numerics.arrays import Floats

WEIGHT = 10
"""In draws, as PyMC gives its own guess."""
MOST_TRIALS = 100
FAR = 100.0
"""A second difference is trusted within this factor of 1."""


def nuts_options(model: pm.Model) -> dict[str, Any]:
    """For the variables that ``pm.sample`` would give to NUTS, if there are any."""
    values = assign_step_methods(model)[1].get(pm.NUTS)
    if not values:
        return {}
    with interpreted(), np.errstate(all="ignore"):
        point = model.initial_point(random_seed=0)
        logp = model.compile_logp()
        starts = {each.name: point[each.name] for each in values}
        widths = [
            np.full(start.size, _width(lambda value, name=name: float(logp(point | {name: value})), start))
            for name, start in starts.items()
        ]
    mean = np.concatenate(list(starts.values()), axis=None)
    return {"potential": QuadPotentialDiagAdapt(len(mean), mean, np.concatenate(widths) ** 2, WEIGHT)}


def _width(logp: Callable[..., float], start: Floats) -> float:
    """A typical entry's standard deviation given all else, by second differences. If there is none, 1."""
    direction = signs(start.size).reshape(start.shape)
    middle = logp(start)
    width = 1.0
    for _ in range(MOST_TRIALS):
        ends = (logp(np.asarray(start + side * width * direction, start.dtype)) for side in (-1, 1))
        bend = np.nan_to_num((2 * middle - sum(ends)) / max(start.size, 1), nan=np.inf)
        if 0.5 < bend < 2:
            return float(width / np.sqrt(bend))
        width *= np.clip(bend, 1 / FAR, FAR) ** -0.25  # Half way, lest it swing.
    return 1.0
