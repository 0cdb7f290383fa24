"""Run a regression's chains without ``pm.sample``, and lay the draws out as it would.

Of a point-mass prior's effects, only those that are not zero are kept.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from shrinkzoo.models.compat import Posterior, from_groups
from shrinkzoo.models.data.inputs import as_labels, listed
from shrinkzoo.models.description import describe
from shrinkzoo.results.draws import NONZERO
from shrinkzoo.results.view import INCLUSION
from shrinkzoo.samplers.chains import Schedule, run_chains
from shrinkzoo.samplers.transition import Values


def run_directly(
    model: pm.Model, schedule: Schedule, starts: list[Values], rng: np.random.Generator, **options: bool
) -> Posterior:
    """``starts`` go by the variables' names in the model. ``options`` are those of ``run_chains``."""
    description = describe(model)
    if dependants := description.dependants(model.root):
        raise ValueError(
            f"{listed(dependants)} would depend on the regression's variables. Remove that dependence."
        )
    names = {key: variable.name for key, variable in description.variables.items()}
    starts = [{key: np.asarray(start[name]) for key, name in names.items()} for start in starts]
    keep = _without_zeros if description.prior.point_mass else dict
    kept = run_chains(description, schedule, starts, rng, keep, **options)

    def labelled(name: str, values: Any, **leading: Any) -> xr.DataArray:
        dims = model.root.named_vars_to_dims.get(name, ())
        indexes = {dim: as_labels(model.root.coords[dim]) for dim in dims}
        unnamed = [f"{name}_dim_{axis}" for axis in range(np.ndim(values) - len(leading))]
        return xr.DataArray(values, leading | indexes, (*leading, *(dims or unnamed)))

    leading = {"chain": np.arange(len(kept)), "draw": np.arange(len(kept[0]))}
    posterior = {}
    for key in [key for key in kept[0][0] if key != "entries"]:
        name = names.get(key, description.prefix + key)
        posterior[name] = labelled(
            name, np.array([[draw[key] for draw in chain] for chain in kept]), **leading
        )
    response = description.response
    y, _ = description.responses.observed_and_offset()
    groups = {
        "posterior": posterior,
        "observed_data": {response.name: labelled(response.name, y if response.ndim == 2 else y[:, 0])},
        "constant_data": {data.name: labelled(data.name, data.get_value()) for data in model.root.data_vars},
    }
    if description.prior.point_mass:
        groups |= _nonzero_groups(kept, labelled(names["beta"], starts[0]["beta"]), description.prefix)
    return from_groups({name: xr.Dataset(variables) for name, variables in groups.items()})


def _without_zeros(values: Values) -> Values:
    beta = values["beta"]
    features = np.flatnonzero(beta.reshape(len(beta), -1).any(axis=1)).astype(np.int32)
    rest = {name: value for name, value in values.items() if name not in ("beta", "included")}
    return rest | {"model_size": len(features), "entries": (features, beta[features])}


def _nonzero_groups(kept: list[list[Values]], like: xr.DataArray, prefix: str) -> dict[str, Any]:
    """The nonzero effects and their summaries. ``like`` has the shape and labels of one draw of beta."""
    like = like.rename(dict(zip(like.dims, ("feature", "response"), strict=False)))
    draws = [draw for chain in kept for draw in chain]
    length = len(kept[0])
    feature, value = map(np.concatenate, zip(*(draw["entries"] for draw in draws), strict=True))
    number = np.repeat(np.arange(len(draws), dtype=np.int32), [draw["model_size"] for draw in draws])
    of_chain, of_draw = np.divmod(number, length)
    mean, square = np.zeros((2, *like.shape))
    np.add.at(mean, feature, value / len(draws))
    np.add.at(square, feature, value**2 / len(draws))
    counts = np.zeros((len(kept), len(mean)))
    np.add.at(counts, (of_chain, feature), 1)
    by_chain = {"chain": np.arange(len(kept)), "feature": like["feature"]}
    return {
        NONZERO: {
            "of_chain": xr.DataArray(of_chain, dims="entry"),
            "of_draw": xr.DataArray(of_draw, dims="entry"),
            "of_feature": xr.DataArray(feature, dims="entry"),
            "value": xr.DataArray(value, dims=("entry", *like.dims[1:])),
            "mean": like.copy(data=mean),
            "sd": like.copy(data=np.sqrt(np.maximum(square - mean**2, 0))),
        },
        "sample_stats": {
            prefix + INCLUSION: xr.DataArray(counts / length, by_chain, attrs={"draws": length})
        },
    }
