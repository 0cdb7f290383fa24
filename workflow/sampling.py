"""``sample``: ``pm.sample`` with the defaults that these models want."""

import multiprocessing
import os
from typing import Any

import numpy as np
import pymc as pm

from shrinkzoo.models.compat import Posterior, add_group, group_of
from shrinkzoo.models.description import Description, descriptions
from shrinkzoo.models.inputs import as_count
from shrinkzoo.samplers import STEPS, RegressionStep


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    *,
    tune: int = 500,
    chains: int = 4,
    random_seed: Any = None,
    sweeps: int | None = None,
    log_likelihood: bool = True,
    **kwargs: Any,
) -> Posterior:
    """Draw from the posterior, starting each chain somewhere different.

    Parameters
    ----------
    model
        What a factory returned, or a model of your own that a factory added to. By default, the open one.
    draws, tune, chains, random_seed
        As in ``pm.sample``.
    sweeps
        Gibbs sweeps for each stored draw. More sweeps give more effective draws in the same memory.
    log_likelihood
        Whether to store the pointwise log likelihood, which ``az.loo`` needs.
    **kwargs
        Passed on to ``pm.sample``. Your ``initvals`` take precedence over the dispersed starts.

    Returns
    -------
    What ``pm.sample`` returns: a ``DataTree`` in PyMC 6, an ``InferenceData`` in PyMC 5.
    """
    model = pm.modelcontext(model)
    regressions = descriptions(model)
    draws, tune, chains = as_count(draws, "draws"), as_count(tune, "tune", 0), as_count(chains, "chains")
    start_rng, chain_rng = np.random.default_rng(random_seed).spawn(2)
    starts = [_start(regressions, rng) for rng in start_rng.spawn(chains)]
    given = kwargs.pop("initvals", None)
    given = given if isinstance(given, list | tuple) else [given] * chains
    if len(given) != chains:
        raise ValueError(f"initvals has {len(given)} entries but there are {chains} chains.")
    for start, override in zip(starts, given, strict=True):
        start.update({getattr(key, "name", key): value for key, value in (override or {}).items()})
    if sweeps is not None:
        for step in {_step_for(description) for description in regressions}:
            kwargs[step.name] = {"sweeps": sweeps}

    if kwargs.get("cores") is None:
        kwargs["cores"] = min(chains, _usable_cores())

    result = pm.sample(
        draws, tune=tune, chains=chains, random_seed=chain_rng, initvals=starts, model=model.root, **kwargs
    )
    posterior = group_of(result, "posterior")
    complete = posterior is not None and all(rv.name in posterior for rv in model.root.free_RVs)
    if log_likelihood and complete and group_of(result, "log_likelihood") is None:
        pointwise = pm.compute_log_likelihood(
            result, model=model.root, extend_inferencedata=False, progressbar=False
        )
        add_group(result, "log_likelihood", pointwise)
    return result


def _usable_cores() -> int:
    """PyMC halves this, guessing at hyperthreads. A daemon, such as a pool's worker, may have no children."""
    if multiprocessing.current_process().daemon:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _step_for(description: Description) -> type[RegressionStep]:
    return next(step for step in STEPS if step.transition.handles(description))


def _start(regressions: list[Description], rng: np.random.Generator) -> dict[str, Any]:
    return {
        description.variables[name].name: value
        for description in regressions
        for name, value in _step_for(description).transition.start(description, rng).items()
    }
