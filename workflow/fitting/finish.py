"""What is added to the draws while the model and its data are still at hand."""

import warnings

import pymc as pm
import xarray as xr

from shrinkzoo.em.result import ConvergenceWarning
from shrinkzoo.models.compat import Posterior, add_to_group, group_of
from shrinkzoo.models.description import Description, descriptions
from shrinkzoo.results.diagnostics import alarms
from shrinkzoo.results.draws import NONZERO
from shrinkzoo.results.layout import dataset
from shrinkzoo.results.likelihood import fitted_predictor, log_density
from shrinkzoo.results.linkage import record_linkage
from shrinkzoo.results.view import View, view_of

FEWEST_JUDGED = 100
"""A run with fewer draws is taken for a trial, and gives no warning."""


def finish(
    result: Posterior, model: pm.Model, *, log_likelihood: bool = True, checks: bool = False
) -> Posterior:
    """Whoever ran the chains. A result from which ``var_names`` left out a free variable is left as it is."""
    posterior = dataset(result, "posterior")
    has_beta = "value" not in dataset(result, NONZERO)
    if has_beta and not all(rv.name in posterior for rv in model.root.free_RVs):
        return result
    plain = []
    for description in descriptions(model):
        current = description.with_current_offset()
        view = view_of(result, description.prefix.removesuffix("::"))
        knows_likelihood = description.response is not None and description.original is None
        add_to_group(result, "constant_data", record_linkage(view, current, tests=knows_likelihood))
        if knows_likelihood and description.design.offset_tensor is None:
            plain.append((description, view))
    if log_likelihood and group_of(result, "log_likelihood") is None:
        _add_log_likelihood(result, model.root, plain)
    if checks and posterior.sizes["draw"] >= FEWEST_JUDGED and (advice := alarms(result)):
        warnings.warn(" ".join(advice), ConvergenceWarning, stacklevel=3)
    return result


def _add_log_likelihood(result: Posterior, model: pm.Model, plain: list[tuple[Description, View]]) -> None:
    """For a ``plain`` regression, one matrix product. PyMC would compile, and loop over the draws."""
    for description, view in plain:
        response = description.response
        design = description.design
        y, offset = description.responses.observed_and_offset()
        values = log_density(view, y, fitted_predictor(view, design, offset), design.trials)
        observed = dataset(result, "observed_data")[response.name]
        coords = {dim: result.posterior[dim] for dim in ("chain", "draw")}
        coords[observed.dims[0]] = observed.get_index(observed.dims[0]).to_numpy()
        values = values.reshape(view.beta.chains, -1, design.n)
        add_to_group(result, "log_likelihood", {response.name: xr.DataArray(values, coords)})
    done = {description.response for description, _ in plain}
    if others := [rv.name for rv in model.observed_RVs if rv not in done]:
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
