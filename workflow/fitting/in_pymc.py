"""Run the chains through ``pm.sample``, which also moves any variables of the user's own."""

from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import pymc as pm

from shrinkzoo.fitting.mass_matrix import nuts_options
from shrinkzoo.models.compat import Posterior, interpreted
from shrinkzoo.models.regression.description import descriptions
from shrinkzoo.samplers import step_for
from shrinkzoo.samplers.chains import Schedule
from shrinkzoo.samplers.transition import Values


def run_in_pymc(
    model: pm.Model, schedule: Schedule, starts: list[Values], rng: np.random.Generator, **kwargs: Any
) -> Posterior:
    """``kwargs`` are those of ``pm.sample``."""
    if schedule.sweeps is not None or schedule.thin > 1:
        for description in descriptions(model):
            kwargs[step_for(description).name] = {"sweeps": schedule.sweeps, "thin": schedule.thin}
    own_steps = "step" not in kwargs
    if schedule.cores == 1 and own_steps:
        kwargs["callback"] = _stop_together(schedule.tune + schedule.draws, kwargs.get("callback"))
    given = kwargs.get("nuts", {})
    if own_steps and not holds_nothing_else(model) and not {"scaling", "potential"} & set(given):
        kwargs |= {"nuts": given | options} if (options := nuts_options(model.root)) else {}
    # All that PyMC would compile is run a few times, or does no more than copy values.
    is_ours = holds_nothing_else(model) and all(each.stands_alone(model) for each in descriptions(model))
    with interpreted() if own_steps and is_ours else nullcontext():
        return pm.sample(
            schedule.draws,
            tune=schedule.tune,
            chains=schedule.chains,
            cores=schedule.cores,
            initvals=starts,
            random_seed=rng,
            compute_convergence_checks=False,  # PyMC's is slow for many features, and misreads point masses.
            model=model.root,
            **kwargs,
        )


def holds_nothing_else(model: pm.Model) -> bool:
    """Whether every free variable came from a factory."""
    return sum(len(each.variables) for each in descriptions(model)) == len(model.root.free_RVs)


def _stop_together(length: int, callback: Callable[..., None] | None) -> Callable[..., None]:
    """Run one after another, PyMC's chains take Ctrl-C to mean just the current one. This stops the rest."""
    counts: Counter[int] = Counter()

    def check(trace: Any, draw: Any) -> None:
        counts[draw.chain] += 1
        if any(count < length for chain, count in counts.items() if chain != draw.chain):
            raise KeyboardInterrupt
        if callback is not None:
            callback(trace=trace, draw=draw)

    return check
