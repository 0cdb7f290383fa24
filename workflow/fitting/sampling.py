"""``sample``: ``pm.sample`` with the defaults that these models want."""

import math
import multiprocessing
import os
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from shrinkzoo.em import ConvergenceWarning, MapFit
from shrinkzoo.fitting.direct import run_chains
from shrinkzoo.fitting.finish import add_correlations, add_inclusion, add_log_likelihood
from shrinkzoo.fitting.memory import refuse_if_too_big
from shrinkzoo.models.compat import Posterior, group_of, interpreted
from shrinkzoo.models.data.inputs import as_choice, as_count, listed
from shrinkzoo.models.description import Description, describe, descriptions
from shrinkzoo.results.diagnostics import diagnose
from shrinkzoo.results.layout import at_labels, role_of
from shrinkzoo.samplers import step_for
from shrinkzoo.samplers.common.starts import RICH
from shrinkzoo.samplers.steps import Values

FEWEST_JUDGED = 100
"""A run with fewer draws is taken for a trial, and gives no warning."""
MOST_JUDGED = 150


def sample(
    model: pm.Model | None = None,
    draws: int = 1000,
    *,
    tune: int = 500,
    chains: int = 4,
    random_seed: Any = None,
    sweeps: int | None = None,
    thin: int = 1,
    store: str = "all",
    start: MapFit | None = None,
    log_likelihood: bool = True,
    **kwargs: Any,
) -> Posterior:
    """Draw from the posterior, starting each chain somewhere different. Ctrl-C keeps the draws so far.

    It gives a ``ConvergenceWarning`` if ``diagnose`` finds a problem.

    Parameters
    ----------
    model
        What a factory returned, or a model of your own that a factory added to. By default, the open one.
    draws, tune, chains, random_seed
        As in ``pm.sample``.
    sweeps
        Gibbs sweeps for each draw. More sweeps give more effective draws in the same memory.
    thin
        Keep one draw in so many, ``draws // thin`` a chain. Variables of your own move once for each kept.
    store
        "all", or for a point-mass prior "nonzero": running summaries and the nonzero effects take the place
        of ``beta``. The chains then run in threads that share X, and the model may hold nothing else.
    start
        Start every chain at this fit's coefficients and noise. Agreement among chains then proves less.
    log_likelihood
        Whether to store the pointwise log likelihood, which ``compare`` and ``az.loo`` need.
    **kwargs
        Passed on to ``pm.sample``. Your ``initvals`` take precedence over the dispersed starts.

    Returns
    -------
    What ``pm.sample`` returns: a ``DataTree`` in PyMC 6, an ``InferenceData`` in PyMC 5.
    """
    model = pm.modelcontext(model)
    regressions, thin = descriptions(model), as_count(thin, "thin")
    draws, tune, chains = as_count(draws, "draws"), as_count(tune, "tune", 0), as_count(chains, "chains")
    sweeps = None if sweeps is None else as_count(sweeps, "sweeps")
    if thin > draws:
        raise ValueError(f"thin={thin} would keep none of {draws} draws.")
    draws = draws // thin
    tune = math.ceil(tune / thin)
    nonzero = as_choice(store, "store", ["all", "nonzero"]) == "nonzero"
    alone = sum(len(each.variables) for each in regressions) == len(model.root.free_RVs)
    refuse_if_too_big(regressions, chains, draws, tune, nonzero, log_likelihood)
    start_rng, chain_rng, later_rng = np.random.default_rng(random_seed).spawn(3)
    starts = _starts(model, start, kwargs.pop("initvals", None), start_rng.spawn(chains))
    cores = kwargs.pop("cores", None) or min(chains, _usable_cores())
    checks = kwargs.pop("compute_convergence_checks", True)

    if nonzero:
        _refuse_for_nonzero(regressions, alone, kwargs)
        shown = bool(kwargs.get("progressbar", True)) and not kwargs.get("quiet")
        settings: Any = {"sweeps": sweeps, "thin": thin, "cores": cores, "progressbar": shown}
        result = run_chains(model, starts, chain_rng, draws, tune, keep_if_stopped=True, **settings)
    else:
        if sweeps is not None or thin > 1:
            for step in {step_for(description) for description in regressions}:
                kwargs[step.name] = {"sweeps": sweeps, "thin": thin}
        # PyMC's own check is slow for many features, and misreads point masses.
        kwargs |= {"cores": cores, "compute_convergence_checks": False, "random_seed": chain_rng}
        if cores == 1 and "step" not in kwargs:
            kwargs["callback"] = _stop_together(tune + draws, kwargs.get("callback"))
        # All that PyMC would compile is run a few times, or does no more than copy values.
        with interpreted() if alone and "step" not in kwargs else nullcontext():
            result = pm.sample(draws, tune=tune, chains=chains, initvals=starts, model=model.root, **kwargs)
        posterior = group_of(result, "posterior")
        if posterior is None or not all(rv.name in posterior for rv in model.root.free_RVs):
            return result
        for description in regressions:
            add_inclusion(result, description.with_current_offset(), sweeps, later_rng)

    if log_likelihood and group_of(result, "log_likelihood") is None:
        add_log_likelihood(result, model.root)
    for description in regressions:
        add_correlations(result, description.with_current_offset())
    if checks and result.posterior.sizes["draw"] >= FEWEST_JUDGED:
        diagnosis = diagnose(result, most=MOST_JUDGED)
        if not diagnosis.ok:
            warnings.warn(" ".join(diagnosis.advice), ConvergenceWarning, stacklevel=2)
    return result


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


def _usable_cores() -> int:
    """PyMC halves this, guessing at hyperthreads. A daemon, such as a pool's worker, may have no children."""
    if multiprocessing.current_process().daemon:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _refuse_for_nonzero(regressions: list[Description], alone: bool, kwargs: dict[str, Any]) -> None:
    if not regressions[0].prior.has_point_mass:
        raise ValueError(
            f'store="nonzero" needs a spike-and-slab prior. For {regressions[0].prior.name} use thin.'
        )
    if not alone or len(regressions) > 1:
        raise ValueError(
            'store="nonzero" needs a model that holds one regression and nothing else. Use thin.'
        )
    if unknown := set(kwargs) - {"progressbar", "quiet"}:
        raise TypeError(
            f'store="nonzero" does not call pm.sample, so it cannot take {listed(sorted(unknown))}.'
        )


def _starts(model: pm.Model, fit: MapFit | None, given: Any, rngs: list[np.random.Generator]) -> list[Values]:
    given = given if isinstance(given, list | tuple) else [given] * len(rngs)
    if len(given) != len(rngs):
        raise ValueError(f"initvals has {len(given)} entries but there are {len(rngs)} chains.")
    fitted = {} if fit is None else _fitted_values(model, fit)
    return [
        start | fitted | {getattr(k, "name", k): v for k, v in (own or {}).items()}
        for start, own in zip(dispersed(model, rngs), given, strict=True)
    ]


def dispersed(model: pm.Model, rngs: list[np.random.Generator]) -> list[Values]:
    """For each chain, a random start for each variable that a factory made: empty and rich by turns."""
    starts: list[Values] = [{} for _ in rngs]
    for description in descriptions(model):
        transition = step_for(description).transition
        for chain, rng in enumerate(rngs):
            values = transition.start(description, rng, RICH if chain % 2 else 0.0)
            starts[chain] |= {description.variables[name].name: value for name, value in values.items()}
    return starts


def _fitted_values(model: pm.Model, fit: MapFit) -> Values:
    if not isinstance(fit, MapFit):
        raise TypeError(f"start must be a MapFit, not {type(fit).__name__}. For other values use initvals.")
    names = ("beta", "included", "intercept", "covariate_effect", "sigma", "Sigma", "dispersion")
    values = {}
    for name, variable in describe(model).variables.items():
        if name in names and (value := getattr(fit, name)) is not None:
            for dim in model.named_vars_to_dims.get(variable.name, ()):
                value = _matched(value, role_of(dim), pd.Index(model.coords[dim], tupleize_cols=False))
            values[variable.name] = np.asarray(value, dtype=variable.dtype)
    return values


def _matched(value: Any, role: str, labels: pd.Index) -> Any:
    """A fit's array in the order of the model's labels along one dimension."""
    if not isinstance(value, xr.DataArray):  # The intercept of a fit that had none.
        return np.full(len(labels), value)
    if value.sizes.get(role) == len(labels):
        if (found := at_labels(value, {role: labels})) is not None:
            return found
        if role != "feature" and not labels.isin(value.get_index(role)).any():  # As from an array.
            return value
    raise ValueError(f"start was fitted to other {role.removeprefix('other_')}s than this model's.")
