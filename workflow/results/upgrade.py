"""Bring a posterior of format 1 up to date. Nothing else needs to know that format."""

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.models.compat import Posterior, from_groups, groups_of
from shrinkzoo.models.record import ABOUT, AXIS, PLACES, SHAPE, SIZES
from shrinkzoo.results.layout import ROLES, SAMPLE, dataset, nonzero_draws, role_of, with_dimensions


def upgraded(result: Posterior) -> Posterior:
    """The result itself, unless it lacks the record of its places."""
    constants = dataset(result, "constant_data")
    names = [str(key) for key in constants.data_vars]
    prefixes = [name.removesuffix(ABOUT) for name in names if name.rpartition("::")[2] == ABOUT]
    if not (older := [prefix for prefix in prefixes if prefix + SHAPE not in constants]):
        return result
    for prefix in older:
        constants = constants.assign(_places(result, prefix))
    return from_groups(groups_of(result) | {"constant_data": constants})


def _places(result: Posterior, prefix: str) -> dict[str, xr.DataArray]:
    """Each label's place, on the view that nothing was selected from it."""
    keys = (SIZES, "beta", "covariate_effect", "Sigma")
    posterior = with_dimensions(dataset(result, "posterior"), *SAMPLE)
    entries = nonzero_draws(result, prefix)
    held = {**posterior.data_vars, **dataset(result, "constant_data").data_vars}
    arrays = [held[prefix + key] for key in keys if prefix + key in held]
    arrays += [entries["mean"]] if "mean" in entries else []
    labels: dict[str, pd.Index] = {}
    for array in arrays:
        for dim in map(str, array.dims):
            if role_of(dim) in ROLES:
                labels.setdefault(role_of(dim), array.get_index(dim).rename(dim))
    if "feature" not in labels or (prefix + SIZES in held and "group" not in labels):
        raise ValueError("result has lost its feature or group dimension. Select with a list.")
    if "response" in labels:
        labels.setdefault("other_response", labels["response"].rename("other_response"))

    places = {role: np.arange(len(labels[role])) for role in PLACES if role in labels}
    if (sizes := held.get(prefix + SIZES)) is not None:
        places["group"] = np.cumsum(sizes.to_numpy()) - sizes.to_numpy()
    record = {PLACES[role]: _along(values, labels[role]) for role, values in places.items()}
    axes = pd.Index([each.name for each in labels.values()], name=prefix.replace("::", "_") + AXIS)
    record[SHAPE] = _along([len(each) for each in labels.values()], axes)
    return {prefix + key: value for key, value in record.items()}


def _along(values: object, labels: pd.Index) -> xr.DataArray:
    return xr.DataArray(values, {labels.name: labels.to_numpy()}, [labels.name])
