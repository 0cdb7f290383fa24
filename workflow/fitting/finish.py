"""What ``sample`` adds to the draws, while it still has the model and its data."""

import numpy as np
import pymc as pm
import xarray as xr

from shrinkzoo.models.compat import Posterior, add_to_group
from shrinkzoo.models.data.responses import observed_and_offset
from shrinkzoo.models.description import Description, descriptions
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.results.likelihood import fitted_predictor, log_density
from shrinkzoo.results.linkage import record_linkage
from shrinkzoo.results.view import INCLUSION, Estimates, estimates
from shrinkzoo.samplers import step_for

CHEAP = 8
"""Inclusion probabilities are Rao-Blackwellised, for one more sweep a draw, when a draw took this many."""


def _view(result: Posterior, description: Description) -> Estimates:
    return estimates(result, description.response.name.rpartition("::")[0])


def add_inclusion(
    result: Posterior, description: Description, sweeps: int | None, rng: np.random.Generator
) -> None:
    if not description.prior.has_point_mass or description.design.offset_tensor is not None:
        return
    transition, posterior = step_for(description).transition(description, sweeps), result.posterior
    if transition.sweeps < CHEAP:
        return
    draws = {name: posterior[rv.name].to_numpy() for name, rv in description.variables.items()}
    chains, length, p = draws["beta"].shape[:3]
    total = np.zeros((chains, p))
    with one_thread():
        for at in np.ndindex(chains, length):
            total[at[0]] += transition.inclusion(rng, {name: values[at] for name, values in draws.items()})
    name = description.variables["beta"].name
    coords = {dim: posterior[dim] for dim in ("chain", posterior[name].dims[2])}
    means = xr.DataArray(total / length, coords, attrs={"draws": length})
    add_to_group(result, "sample_stats", {name.removesuffix("beta") + INCLUSION: means})


def add_log_likelihood(result: Posterior, model: pm.Model) -> None:
    """For a plain regression, one matrix product over all draws. PyMC would compile, and loop over them."""
    plain = {each.response: each for each in descriptions(model) if each.design.offset_tensor is None}
    for response, description in plain.items():
        view, design, (y, offset) = (
            _view(result, description),
            description.design,
            observed_and_offset(description),
        )
        values = log_density(view, y, fitted_predictor(view, design, offset), design.trials)
        rows = model.named_vars_to_dims[response.name][0]
        coords = {dim: result.posterior[dim] for dim in ("chain", "draw")} | {rows: design.rows.to_numpy()}
        values = values.reshape(view.beta.chains, -1, design.n)
        add_to_group(result, "log_likelihood", {response.name: xr.DataArray(values, coords)})
    if others := [rv.name for rv in model.observed_RVs if rv not in plain]:
        # Compiling the matrix algebra of several responses takes far longer than interpreting it.
        options = {"mode": "FAST_COMPILE"} if any(rv.ndim > 1 for rv in model.observed_RVs) else {}
        found = pm.compute_log_likelihood(
            result,
            var_names=others,
            model=model,
            extend_inferencedata=False,
            progressbar=False,
            compile_kwargs=options,
        )
        add_to_group(result, "log_likelihood", {name: found[name] for name in others})


def add_correlations(result: Posterior, description: Description) -> None:
    add_to_group(result, "constant_data", record_linkage(_view(result, description), description))
