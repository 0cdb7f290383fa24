"""What is added to the draws while the model and its data are still at hand."""

import warnings

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator

from shrinkzoo.em.result import ConvergenceWarning
from shrinkzoo.models.compat import Posterior, add_to_group, group_of
from shrinkzoo.models.description import Description, descriptions
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.results.diagnostics import diagnose
from shrinkzoo.results.draws import NONZERO
from shrinkzoo.results.layout import dataset
from shrinkzoo.results.likelihood import fitted_predictor, log_density
from shrinkzoo.results.linkage import record_linkage
from shrinkzoo.results.view import INCLUSION, View, view_of
from shrinkzoo.samplers.chains import Schedule
from shrinkzoo.samplers.transition import TRANSITIONS

FEWEST_JUDGED = 100
"""A run with fewer draws is taken for a trial, and gives no warning."""
MOST_JUDGED = 150
CHEAP = 8
"""Inclusion probabilities are Rao-Blackwellised, for one more sweep a draw, when a draw took this many."""


def finish(
    result: Posterior,
    model: pm.Model,
    schedule: Schedule,
    rng: Generator,
    *,
    log_likelihood: bool = True,
    checks: bool = False,
) -> Posterior:
    """Whoever ran the chains. A result from which ``var_names`` left out a free variable is left as it is."""
    posterior = dataset(result, "posterior")
    has_beta = "value" not in dataset(result, NONZERO)
    if has_beta and not all(rv.name in posterior for rv in model.root.free_RVs):
        return result
    for description in descriptions(model):
        description = description.with_current_offset()
        if has_beta:
            _add_inclusion(result, description, schedule.sweeps, rng)
        add_to_group(result, "constant_data", record_linkage(_view(result, description), description))
    if log_likelihood and group_of(result, "log_likelihood") is None:
        _add_log_likelihood(result, model.root)
    if checks and posterior.sizes["draw"] >= FEWEST_JUDGED:
        diagnosis = diagnose(result, most=MOST_JUDGED)
        if not diagnosis.ok:
            warnings.warn(" ".join(diagnosis.advice), ConvergenceWarning, stacklevel=3)
    return result


def _view(result: Posterior, description: Description) -> View:
    return view_of(result, description.prefix.removesuffix("::"))


def _add_inclusion(result: Posterior, description: Description, sweeps: int | None, rng: Generator) -> None:
    if not description.prior.point_mass or description.design.offset_tensor is not None:
        return
    transition = TRANSITIONS[description.prior](description, sweeps)
    posterior = result.posterior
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
    add_to_group(result, "sample_stats", {description.prefix + INCLUSION: means})


def _add_log_likelihood(result: Posterior, model: pm.Model) -> None:
    """For a plain regression, one matrix product over all draws. PyMC would compile, and loop over them."""
    plain = {each.response: each for each in descriptions(model) if each.design.offset_tensor is None}
    for response, description in plain.items():
        view = _view(result, description)
        design = description.design
        y, offset = description.responses.observed_and_offset()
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
