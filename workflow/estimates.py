"""One view of a ``MapFit`` or a posterior, so that summaries and predictions are written once."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.em import MapFit
from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.compat import group_of
from shrinkzoo.models.groups import NO_GROUPS, Groups
from shrinkzoo.models.inputs import listed
from shrinkzoo.models.regression import ABOUT, MEMBERS, SIZES

INCLUSION = "inclusion_probability"
"""In ``sample_stats``: each chain's Rao-Blackwellised inclusion probabilities."""


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays lead with (chain, draw), and end with the response if there are several.

    A ``MapFit`` is one chain of one draw.
    """

    about: Mapping[str, str]
    groups: Groups
    variables: Mapping[str, xr.DataArray]
    fit: MapFit | None = None
    inclusion: Floats | None = None

    def _labels(self, name: str, axis: int) -> pd.Index:
        return self.variables[name].get_index(self.variables[name].dims[axis])

    @property
    def features(self) -> pd.Index:
        return self._labels("beta", 2).rename("feature")

    @property
    def responses(self) -> pd.Index | None:
        return self._labels("beta", 3).rename("response") if self.beta.ndim == 4 else None

    @property
    def covariates(self) -> pd.Index:
        return self._labels("covariate_effect", 2) if "covariate_effect" in self.variables else pd.Index([])

    @property
    def beta(self) -> Floats:
        return self.variables["beta"].to_numpy()

    @property
    def draws(self) -> Floats:
        """``beta`` with the chains joined."""
        return self.beta.reshape(-1, *self.beta.shape[2:])

    @property
    def group_weight(self) -> Floats | None:
        return self.variables["group_weight"].to_numpy() if "group_weight" in self.variables else None

    @cached_property
    def included(self) -> Bools:
        """(draws, features)."""
        return self.draws != 0 if self.responses is None else (self.draws != 0).any(axis=2)

    @property
    def groups_included(self) -> Bools:
        return self.included.astype(np.int32) @ self.groups.membership.T.astype(np.int32) > 0

    @property
    def pip(self) -> Floats | None:
        if self.fit is not None:
            return None if self.fit.pip is None else self.fit.pip.to_numpy()
        if "point_mass" not in self.about:
            return None
        return self.included.mean(axis=0) if self.inclusion is None else self.inclusion

    @property
    def group_pip(self) -> Floats | None:
        if self.fit is not None or self.pip is None:
            return None
        if self.about["point_mass"] == "group":  # A group's members share its probability.
            return self.groups.membership @ self.pip / self.groups.sizes
        return self.groups_included.mean(axis=0)


def estimates(result: Any, name: str | None = None) -> Estimates:
    """``name`` picks a named submodel, where the result holds more than one regression."""
    if not isinstance(result, MapFit):
        return _read_posterior(result, name)
    found = {key: getattr(result, key) for key in ("beta", "intercept", "covariate_effect", "group_weight")}
    variables = {k: xr.DataArray(v).expand_dims(["chain", "draw"]) for k, v in found.items() if v is not None}
    return Estimates(result.about, result.groups, variables, fit=result)


def _read_posterior(result: Any, name: str | None) -> Estimates:
    posterior = group_of(result, "posterior")
    if posterior is None:
        kind = type(result).__name__
        raise TypeError(f"result must be a MapFit or hold posterior draws, which this {kind} does not.")
    constants, statistics = (
        group_of(result, key) or xr.Dataset() for key in ("constant_data", "sample_stats")
    )
    records = {
        str(key).removesuffix(ABOUT).removesuffix("::"): record
        for key, record in constants.data_vars.items()
        if str(key).rpartition("::")[2] == ABOUT
    }
    if not records:
        raise ValueError("result did not come from a shrinkzoo model, or has lost its constant_data group.")
    if name is None and len(records) == 1:
        (name,) = records
    if name not in records:
        raise ValueError(f"result holds the regressions {listed(records)}. Choose one with name=.")
    about = dict(str(label).split("=", 1) for label in records[name][records[name].dims[0]].to_numpy())
    prefix, wanted = f"{name}::" if name else "", about["coefficients"].split()
    if absent := [key for key in wanted if prefix + key not in posterior]:
        raise ValueError(f"result has no draws of {listed(absent)}. Keep them in var_names when sampling.")
    wanted += ["group_weight"] if prefix + "group_weight" in posterior else []
    variables = {key: posterior[prefix + key].transpose("chain", "draw", ...) for key in wanted}

    groups, inclusion = NO_GROUPS, statistics.get(prefix + INCLUSION)
    if prefix + SIZES in constants:
        sizes, members = constants[prefix + SIZES], constants[prefix + MEMBERS].to_numpy()
        holders = np.repeat(np.arange(sizes.size), sizes.to_numpy())
        groups = Groups.from_pairs(
            sizes.get_index(sizes.dims[0]), holders, members, variables["beta"].shape[2]
        )
    if inclusion is None or inclusion.attrs.get("draws") != posterior.sizes["draw"]:
        return Estimates(about, groups, variables)  # They would no longer describe a sliced result.
    return Estimates(about, groups, variables, inclusion=inclusion.mean("chain").to_numpy())
