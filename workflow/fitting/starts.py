"""Where the chains begin."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from shrinkzoo.em.result import MapFit
from shrinkzoo.models.record import RATIO, SWITCH
from shrinkzoo.models.regression.description import describe, descriptions
from shrinkzoo.results.layout import at_labels, role_of
from shrinkzoo.samplers.chains import dispersed_starts
from shrinkzoo.samplers.forms import Values


def starting_points(
    model: pm.Model, rngs: list[np.random.Generator], fit: MapFit | None = None, initvals: Any = None
) -> list[Values]:
    """Each chain's values, by the variables' names. ``initvals`` come first, then the fit, then chance."""
    given = initvals if isinstance(initvals, list | tuple) else [initvals] * len(rngs)
    if len(given) != len(rngs):
        raise ValueError(f"initvals has {len(given)} entries but there are {len(rngs)} chains.")
    starts: list[Values] = [{} for _ in rngs]
    for description in descriptions(model):
        if not description.stands_alone(model):  # Its step finds a start that the rest of the model allows.
            continue
        for start, values in zip(starts, dispersed_starts(description, rngs), strict=True):
            start |= {description.variables[name].name: value for name, value in values.items()}
    fitted = {} if fit is None else _fitted_values(model, fit)
    return [
        start | fitted | {getattr(key, "name", key): value for key, value in (own or {}).items()}
        for start, own in zip(starts, given, strict=True)
    ]


def _fitted_values(model: pm.Model, fit: MapFit) -> Values:
    if not isinstance(fit, MapFit):
        raise TypeError(f"start must be a MapFit, not {type(fit).__name__}. For other values use initvals.")
    names: tuple[str, ...] = (
        "beta",
        "included",
        "intercept",
        "covariate_effect",
        "sigma",
        "Sigma",
        "dispersion",
    )
    names += (RATIO, SWITCH)
    values = {}
    description = describe(model)
    others = [rv for rv in model.root.free_RVs if rv not in description.variables.values()]
    others += [
        rv
        for name, rv in description.variables.items()
        if name in description.design.likelihood.parameters.variables
    ]
    for name, variable in description.variables.items():
        if name in names and (value := getattr(fit, name)) is not None:
            for dim in model.named_vars_to_dims.get(variable.name, ()):
                value = _matched(value, role_of(dim), pd.Index(model.coords[dim], tupleize_cols=False))
            values[variable.name] = np.asarray(value, dtype=variable.dtype)
    return {rv.name: fit.point[rv.name] for rv in others if rv.name in fit.point} | values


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
