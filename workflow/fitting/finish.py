"""What is added to the draws while the model and its data are still at hand."""

import warnings
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from shrinkzoo.em.result import ConvergenceWarning
from shrinkzoo.fitting.labels import Labels
from shrinkzoo.models.compat import FINDINGS_GROUP, Posterior, add_to_group, group_of
from shrinkzoo.models.inference.dispersion import overdispersion
from shrinkzoo.models.inference.polygenic import polygenic_share
from shrinkzoo.models.inputs.tables import as_labels
from shrinkzoo.models.numerics.compiled import one_thread
from shrinkzoo.models.regression.description import Description, descriptions
from shrinkzoo.models.surroundings.around import around
from shrinkzoo.models.surroundings.draws import LogDensity
from shrinkzoo.results.background import POLYGENIC, REST, raw_draws
from shrinkzoo.results.diagnostics import alarms
from shrinkzoo.results.layout import SAMPLE, dataset, nonzero_draws
from shrinkzoo.results.likelihood import pointwise_log_likelihood
from shrinkzoo.results.linkage import record_linkage
from shrinkzoo.results.points import at_draws, draws_of
from shrinkzoo.results.selection import chosen_features
from shrinkzoo.results.view import MISFIT, View, view_of

FEWEST_JUDGED = 100
"""A run with fewer draws is taken for a trial, and gives no warning."""
AVERAGED = 20
"""The draws from which the fitted mean of a user's own likelihood is taken."""
NO_ROWS = ("leave-one-out needs individual rows", "summary statistics have none")
"""Placeholders for the log likelihood. Given two, ArviZ stops and prints their names, which say why."""


def finish(
    result: Posterior, model: pm.Model, *, log_likelihood: bool = True, checks: bool = False
) -> Posterior:
    """Whoever ran the chains. A result from which ``var_names`` left out a free variable is left as it is."""
    posterior = dataset(result, "posterior")
    sparse = [
        each.prefix for each in descriptions(model.root) if nonzero_draws(result, each.prefix).data_vars
    ]
    held = {*posterior.data_vars, *(prefix + key for prefix in sparse for key in ("beta", "included"))}
    if not all(rv.name in held for rv in model.root.free_RVs):
        return result
    plain = []
    views = {}
    for description in descriptions(model):
        current = description.with_current_offset()
        name = description.prefix.removesuffix("::")
        view = view_of(result, name)
        knows_likelihood = description.response is not None and description.original is None
        with one_thread():
            found = record_linkage(view, current, tests=knows_likelihood) if current.design.p else {}
            found |= _of_background(view, current, is_alone=description.stands_alone(model))
            found |= _of_dispersion(view, current, model, result)
        add_to_group(result, FINDINGS_GROUP, found)
        if view.prefix + MISFIT not in found:  # Or the view is now out of date.
            views[name] = view
        if knows_likelihood and description.design.offset_tensor is None:
            plain.append((description, view))
    prefix, kept = around(model.root, lambda tensors, most: at_draws(model.root, tensors, result, most))
    leading = {dim: posterior[dim] for dim in SAMPLE}
    for key, (values, about) in kept.items():
        by_draw = xr.DataArray(values.reshape(posterior.sizes["chain"], -1), leading, attrs=about)
        add_to_group(result, "sample_stats", {prefix + key: by_draw})
    if log_likelihood and group_of(result, "log_likelihood") is None:
        if not all(each.design.columns.are_individuals for each in descriptions(model.root)):
            add_to_group(result, "log_likelihood", {name: xr.DataArray(np.nan) for name in NO_ROWS})
        else:
            _add_log_likelihood(result, model.root, plain)
    if checks and posterior.sizes["draw"] >= FEWEST_JUDGED and (advice := alarms(result, views)):
        warnings.warn(" ".join(advice), ConvergenceWarning, stacklevel=3)
    return result


def _of_dispersion(
    view: View, description: Description, model: pm.Model, result: Posterior
) -> dict[str, xr.DataArray]:
    points = []
    if not (description.stands_alone(model) and description.design.offset_tensor is None):
        spaced = np.linspace(0, len(view.beta) - 1, AVERAGED).astype(int)
        draws = draws_of(result, [rv.name for rv in model.root.free_RVs], spaced)
        points = [{name: each[k] for name, each in draws.items()} for k in range(AVERAGED)]
    excess = overdispersion(description, model, points, partial(chosen_features, view))
    return {view.prefix + MISFIT: xr.DataArray(excess.ratio, attrs={"advice": str(excess)})} if excess else {}


def _of_background(view: View, description: Description, *, is_alone: bool) -> dict[str, xr.DataArray]:
    """What a background's leading loadings leave out or, where there is none, any sign that one is needed."""
    design = description.design
    background = design.background
    if background is None:
        is_plain = is_alone and design.offset_tensor is None
        share = polygenic_share(description) if is_plain else None
        return {} if share is None else {view.prefix + POLYGENIC: xr.DataArray(share)}
    leading = background.loadings.shape[1]
    if leading == len(background.values):
        return {}
    assert view.layout is not None
    rest = background.effects(raw_draws(view).mean(axis=0), leading, design.columns)
    dims = [view.layout.dims[role] for role in ("feature", "response") if role in view.layout.dims]
    coords = {dims[0]: as_labels(view.features)} | {
        dim: as_labels(view.layout.labels["response"]) for dim in dims[1:]
    }
    return {view.prefix + REST: xr.DataArray(rest.reshape(design.p, *view.beta.across), coords)}


def _add_log_likelihood(result: Posterior, model: pm.Model, plain: list[tuple[Description, View]]) -> None:
    """For a ``plain`` regression, one matrix product. PyMC would compile, and loop over the draws."""
    for description, view in plain:
        response = description.response
        design = description.design
        y, offset = description.responses.observed_and_offset()
        values = pointwise_log_likelihood(view, design, y, offset)
        observed = dataset(result, "observed_data")[response.name]
        coords = {dim: result.posterior[dim] for dim in ("chain", "draw")}
        coords[observed.dims[0]] = observed.get_index(observed.dims[0]).to_numpy()
        values = values.reshape(view.beta.chains, -1, design.n)
        add_to_group(result, "log_likelihood", {response.name: xr.DataArray(values, coords)})
    done = {description.response for description, _ in plain}
    others = [rv.name for rv in model.observed_RVs if rv not in done]
    posterior = dataset(result, "posterior")
    if others and not all(
        rv.name in posterior for rv in model.free_RVs
    ):  # PyMC would need every draw of beta.
        densities = {name: LogDensity(model[name], model.rvs_to_values[model[name]]) for name in others}
        labels = Labels(model)
        leading = {dim: posterior[dim].to_numpy() for dim in SAMPLE}
        for name, values in at_draws(model, densities, result).items():
            values = values.reshape(*map(len, leading.values()), *values.shape[1:])
            add_to_group(result, "log_likelihood", {name: labels.attach(name, values, leading)})
    elif others:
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
