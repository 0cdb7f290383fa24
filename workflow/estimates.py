"""One view of a ``MapFit`` or a posterior, so that summaries and predictions are written once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.em import MapFit
from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.compat import group_of
from shrinkzoo.models.groups import NO_GROUPS, Groups
from shrinkzoo.models.inputs import listed
from shrinkzoo.models.regression import ABOUT, MEMBERS, SIZES


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays that lead with (chain, draw). A ``MapFit`` is one chain of one draw."""

    about: Mapping[str, str]
    features: pd.Index
    covariates: pd.Index
    beta: Floats
    intercept: Floats
    covariate_effect: Floats
    groups: Groups
    group_weight: Floats
    fit: MapFit | None


def estimates(result: Any, name: str | None = None) -> Estimates:
    """``name`` picks a named submodel, where the result holds more than one regression."""
    if isinstance(result, MapFit):
        about, groups, fit = result.about, result.groups, result
        found = {
            key: getattr(result, key) for key in ("beta", "intercept", "covariate_effect", "group_weight")
        }
        found = {k: xr.DataArray(v).expand_dims(["chain", "draw"]) for k, v in found.items() if v is not None}
    else:
        (about, found, groups), fit = _read_posterior(result, name), None
    beta, effect = found["beta"], found.get("covariate_effect")
    shape = beta.shape[:2]
    return Estimates(
        about=about,
        features=_labels(beta).rename("feature"),
        covariates=pd.Index([]) if effect is None else _labels(effect),
        beta=beta.to_numpy(),
        intercept=found["intercept"].to_numpy() if "intercept" in found else np.zeros(shape),
        covariate_effect=np.zeros((*shape, 0)) if effect is None else effect.to_numpy(),
        groups=groups,
        group_weight=found["group_weight"].to_numpy()
        if "group_weight" in found
        else np.full((*shape, len(groups)), np.nan),
        fit=fit,
    )


def _labels(array: xr.DataArray) -> pd.Index:
    return array.get_index(array.dims[2])


def _read_posterior(result: Any, name: str | None) -> tuple[dict[str, str], dict[str, xr.DataArray], Groups]:
    posterior, constants = group_of(result, "posterior"), group_of(result, "constant_data")
    if posterior is None:
        raise TypeError(
            f"result must be a MapFit or hold posterior draws, which this {type(result).__name__} does not."
        )
    records = {
        str(key).removesuffix(ABOUT).removesuffix("::"): record
        for key, record in ({} if constants is None else constants.data_vars).items()
        if str(key).rpartition("::")[2] == ABOUT
    }
    if not records:
        raise ValueError("result did not come from a shrinkzoo model, or has lost its constant_data group.")
    if name is None and len(records) == 1:
        (name,) = records
    if name not in records:
        raise ValueError(f"result holds the regressions {listed(records)}. Choose one with name=.")
    about = dict(str(label).split("=", 1) for label in records[name][records[name].dims[0]].to_numpy())
    prefix = f"{name}::" if name else ""
    wanted = about["coefficients"].split()
    if absent := [key for key in wanted if prefix + key not in posterior]:
        raise ValueError(
            f"result has no draws of {listed(absent)}. Sample without leaving them out of var_names."
        )
    wanted += ["group_weight"] if prefix + "group_weight" in posterior else []
    found = {key: posterior[prefix + key].transpose("chain", "draw", ...) for key in wanted}
    if constants is None or prefix + SIZES not in constants:
        return about, found, NO_GROUPS
    sizes, members = constants[prefix + SIZES], constants[prefix + MEMBERS].to_numpy()
    holders = np.repeat(np.arange(sizes.size), sizes.to_numpy())
    return (
        about,
        found,
        Groups.from_pairs(sizes.get_index(sizes.dims[0]), holders, members, found["beta"].shape[2]),
    )
