"""A ``MapFit`` as NetCDF groups."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from shrinkzoo.em.result import Inference, MapFit, labelled
from shrinkzoo.models.columns.groups import NO_GROUPS, Groups
from shrinkzoo.models.numerics.memo import Later

DATASETS = ("uncertainty", "by_feature", "background")
"""Fields that are groups of their own. Format 1 has none."""


def to_groups(fit: MapFit) -> dict[str, xr.Dataset]:
    """``mode`` has the arrays, and the rest as JSON in ``fields``. Other groups may follow."""
    values = {field.name: getattr(fit, field.name) for field in fields(fit)}
    values |= values.pop("inference")()._asdict()
    membership = values.pop("groups")
    modes = values.pop("modes")
    datasets = {name: values.pop(name) for name in DATASETS}
    values["log_density"] = fit.logp
    datasets["parameters"] = xr.Dataset(values.pop("parameters")) or None
    datasets["point"] = (
        xr.Dataset(_numbered(values.pop("point")), attrs={"names": json.dumps([*fit.point])}) or None
    )
    values["objective"] = xr.DataArray(fit.objective, dims="iteration")
    arrays = {name: value for name, value in values.items() if isinstance(value, xr.DataArray)}
    rest = {k: dict(v) if isinstance(v, Mapping) else v for k, v in values.items() if k not in arrays}
    text = json.dumps(rest, default=lambda number: number.item())
    groups = {"mode": xr.Dataset(arrays, attrs={"fields": text})}
    groups |= {name: dataset for name, dataset in datasets.items() if dataset is not None}
    if len(membership):
        sizes = labelled(membership.sizes, group=membership.names)
        members = membership.membership.indices
        groups["groups"] = xr.Dataset({"size": sizes, "member": ("membership", members)})
    if modes is not None:
        position = {label: j for j, label in enumerate(fit.beta.get_index("feature"))}
        chosen = np.array([position[label] for each in modes["features"] for label in each], np.int64)
        table = xr.Dataset.from_dataframe(modes.drop(columns="features"))
        groups["modes"] = table.assign(member=("membership", chosen))
    return groups


def _numbered(point: Mapping[str, Any]) -> dict[str, xr.DataArray]:
    """A user's variable may have any name, and NetCDF's may not."""
    return {
        f"value_{k}": xr.DataArray(value, dims=[f"axis_{k}_{axis}" for axis in range(np.ndim(value))])
        for k, value in enumerate(point.values())
    }


def from_groups(groups: dict[str, xr.Dataset]) -> MapFit:
    mode = groups["mode"]
    values: dict[str, Any] = json.loads(mode.attrs["fields"])
    values |= {str(name): array.rename(None) for name, array in mode.data_vars.items()}
    values |= {"objective": mode["objective"].to_numpy(), "groups": NO_GROUPS}
    values |= {name: groups.get(name) for name in DATASETS}
    if "overlap" in groups.get("background", ()):  # Where format 2 has it.
        values["uncertainty"] = values["uncertainty"].assign(
            background_overlap=groups["background"]["overlap"]
        )
    values["parameters"] = {
        str(name): array.rename(None) for name, array in groups.get("parameters", {}).items()
    }
    if (stored := groups.get("point")) is not None:
        names = json.loads(stored.attrs["names"])
        values["point"] = {name: stored[f"value_{k}"].to_numpy() for k, name in enumerate(names)}
    features = mode.get_index("feature")
    if (stored := groups.get("groups")) is not None:
        values["groups"] = Groups.from_sizes(stored["size"], stored["member"].values, len(features))
    if (stored := groups.get("modes")) is not None:
        table = stored[["score", "log_likelihood", "size", "starts"]].to_dataframe()
        members = np.split(stored["member"].values, np.cumsum(stored["size"].values)[:-1])
        values["modes"] = table.assign(features=[tuple(features[each]) for each in members])
    inference = Inference(**{name: values.pop(name, None) for name in Inference._fields})
    logp = values.pop("log_density", None)
    return MapFit(
        **values, inference=Later.known(inference), log_density=None if logp is None else Later.known(logp)
    )
