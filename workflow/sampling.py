"""``sample``: ``pm.sample`` with the defaults that these models want."""

import multiprocessing
import os
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from shrinkzoo.em import ConvergenceWarning, MapFit
from shrinkzoo.estimates import INCLUSION
from shrinkzoo.models.compat import Posterior, group_of, set_group
from shrinkzoo.models.description import Description, describe, descriptions
from shrinkzoo.models.inputs import as_count, listed
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.samplers import step_for

DISAGREEMENT = 0.3
CHEAP = 8
"""Inclusion probabilities are Rao-Blackwellised, for one more sweep a draw, when a draw took this many."""


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    *,
    tune: int = 500,
    chains: int = 4,
    random_seed: Any = None,
    sweeps: int | None = None,
    start: MapFit | None = None,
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
    start
        Start every chain at this fit's coefficients and noise. Agreement among chains then proves less.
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
    start_rng, chain_rng, later_rng = np.random.default_rng(random_seed).spawn(3)
    given = kwargs.pop("initvals", None)
    given = given if isinstance(given, list | tuple) else [given] * chains
    if len(given) != chains:
        raise ValueError(f"initvals has {len(given)} entries but there are {chains} chains.")
    fitted = {} if start is None else _fitted_values(describe(model), start)
    starts = [
        _dispersed(regressions, rng) | fitted | {getattr(k, "name", k): v for k, v in (own or {}).items()}
        for rng, own in zip(start_rng.spawn(chains), given, strict=True)
    ]
    if sweeps is not None:
        for step in {step_for(description) for description in regressions}:
            kwargs[step.name] = {"sweeps": sweeps}
    if kwargs.get("cores") is None:
        kwargs["cores"] = min(chains, _usable_cores())
    # R-hat is slow to compute for point masses, and misleads: it is undefined for an effect that stays zero.
    ours = sum(len(each.variables) for each in regressions if each.prior.has_point_mass)
    own_checks = ours == len(model.root.free_RVs) and "compute_convergence_checks" not in kwargs
    kwargs.setdefault("compute_convergence_checks", not own_checks)
    result = pm.sample(
        draws, tune=tune, chains=chains, random_seed=chain_rng, initvals=starts, model=model.root, **kwargs
    )

    posterior = group_of(result, "posterior")
    if posterior is None or not all(rv.name in posterior for rv in model.root.free_RVs):
        return result
    if log_likelihood and group_of(result, "log_likelihood") is None:
        # Compiling the matrix algebra of several responses takes far longer than interpreting it.
        options = {"mode": "FAST_COMPILE"} if any(each.response.ndim > 1 for each in regressions) else {}
        pointwise = pm.compute_log_likelihood(
            result, model=model.root, extend_inferencedata=False, progressbar=False, compile_kwargs=options
        )
        set_group(result, "log_likelihood", pointwise)
    for description in regressions:
        if own_checks:
            _warn_if_chains_disagree(posterior[description.variables["beta"].name])
        if description.prior.has_point_mass and description.design.offset_tensor is None:
            _add_inclusion(result, posterior, description, sweeps, later_rng)
    return result


def _usable_cores() -> int:
    """PyMC halves this, guessing at hyperthreads. A daemon, such as a pool's worker, may have no children."""
    if multiprocessing.current_process().daemon:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _dispersed(regressions: list[Description], rng: np.random.Generator) -> dict[str, Any]:
    return {
        description.variables[name].name: value
        for description in regressions
        for name, value in step_for(description).transition.start(description, rng).items()
    }


def _fitted_values(description: Description, fit: MapFit) -> dict[str, Any]:
    if not isinstance(fit, MapFit):
        raise TypeError(f"start must be a MapFit, not {type(fit).__name__}. For other values use initvals.")
    if not fit.beta.get_index("feature").equals(description.design.features):
        raise ValueError("start was fitted to other features than this model's.")
    shared = {"beta", "intercept", "covariate_effect", "sigma", "Sigma", "dispersion"} & set(
        description.variables
    )
    return {
        description.variables[k].name: np.asarray(getattr(fit, k))
        for k in shared
        if getattr(fit, k) is not None
    }


def _warn_if_chains_disagree(beta: xr.DataArray) -> None:
    if beta.sizes["draw"] < 100:
        return
    shares = (beta != 0).any(beta.dims[3:]).mean("draw")
    gap = (shares.max("chain") - shares.min("chain")).to_series()
    if gap.max() > DISAGREEMENT:
        warnings.warn(
            f"The chains disagree, by up to {gap.max():.2f}, on how often to include "
            f"{listed(gap[gap > DISAGREEMENT].sort_values(ascending=False).index)}. Do not trust this "
            "posterior yet: raise tune and sweeps.",
            ConvergenceWarning,
            stacklevel=3,
        )


def _add_inclusion(
    result: Posterior,
    posterior: xr.Dataset,
    description: Description,
    sweeps: int | None,
    rng: np.random.Generator,
) -> None:
    transition = step_for(description).transition(description, sweeps)
    draws = {name: posterior[rv.name].to_numpy() for name, rv in description.variables.items()}
    chains, length, p = draws["beta"].shape[:3]
    if transition.sweeps < CHEAP or length == 0:
        return
    total = np.zeros((chains, p))
    with one_thread():
        for at in np.ndindex(chains, length):
            total[at[0]] += transition.inclusion(rng, {name: values[at] for name, values in draws.items()})
    name = description.variables["beta"].name
    coords = {dim: posterior[dim] for dim in ("chain", posterior[name].dims[2])}
    means = xr.DataArray(total / length, coords, attrs={"draws": length})
    statistics = group_of(result, "sample_stats")
    statistics = xr.Dataset() if statistics is None else statistics
    set_group(result, "sample_stats", statistics.assign({name.removesuffix("beta") + INCLUSION: means}))
