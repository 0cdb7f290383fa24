"""One view of a ``MapFit`` or a posterior, so that summaries and predictions are written once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.draws import NONZERO, Draws
from shrinkzoo.em import MapFit
from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.compat import group_of
from shrinkzoo.models.groups import NO_GROUPS, Groups
from shrinkzoo.models.inputs import listed
from shrinkzoo.models.regression import ABOUT, BY_FEATURE, MEMBERS, SIZES

INCLUSION = "inclusion_probability"
"""In ``sample_stats``: each chain's Rao-Blackwellised inclusion probabilities."""
OTHERS = ("intercept", "covariate_effect", "group_weight", "sigma", "Sigma", "dispersion")


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """A ``MapFit`` is one chain of one draw."""

    about: Mapping[str, str]
    features: pd.Index
    responses: pd.Index | None
    groups: Groups
    beta: Draws
    variables: Mapping[str, xr.DataArray]
    """Those of ``OTHERS`` that it has. They lead with (chain, draw), and end with any response."""
    fit: MapFit | None = None
    inclusion: Floats | None = None
    prefix: str = ""
    constants: xr.Dataset = field(default_factory=xr.Dataset)
    by_feature: Mapping[str, Any] = field(default_factory=dict)
    """What was kept of ``Design.by_feature``, in the order of ``features``."""

    def flat(self, name: str) -> Floats:
        """A variable with its chains joined."""
        values = self.variables[name].to_numpy()
        return values.reshape(len(self.beta), *values.shape[2:])

    @property
    def covariates(self) -> pd.Index:
        effect = self.variables.get("covariate_effect")
        return pd.Index([]) if effect is None else effect.get_index(effect.dims[2])

    @property
    def group_weight(self) -> Floats | None:
        return self.variables["group_weight"].to_numpy() if "group_weight" in self.variables else None

    @property
    def spread(self) -> Floats:
        """Each draw's sigma, Sigma or dispersion, or 1 in a family that has none."""
        for name in "Sigma", "sigma", "dispersion":
            if name in self.variables:
                return self.flat(name)
        if "spread" not in self.about:
            raise ValueError("result has no draws of its noise. Keep them in var_names when sampling.")
        return np.full(len(self.beta), float(self.about["spread"]))

    @property
    def groups_included(self) -> Any:
        """(draws, groups), sparse."""
        return (self.beta.included @ self.groups.membership.T).sign()

    @cached_property
    def pip(self) -> Floats | None:
        if self.fit is not None:
            return None if self.fit.pip is None else self.fit.pip.to_numpy()
        if "point_mass" not in self.about:
            return None
        return (
            np.diff(self.beta.included.indptr) / len(self.beta) if self.inclusion is None else self.inclusion
        )

    @cached_property
    def group_pip(self) -> Floats | None:
        if self.fit is not None or self.pip is None or not len(self.groups):
            return None
        if self.about["point_mass"] == "group":  # A group's members share its probability.
            return self.groups.membership @ self.pip / self.groups.sizes
        return self.groups_included.sum(axis=0) / len(self.beta)


def estimates(result: Any, name: str | None = None) -> Estimates:
    """``name`` picks a named submodel, where the result holds more than one regression."""
    if not isinstance(result, MapFit):
        return _read_posterior(result, name)
    found = {key: getattr(result, key) for key in OTHERS}
    return Estimates(
        about=result.about,
        groups=result.groups,
        beta=Draws.whole(result.beta.to_numpy()[None, None]),
        variables={
            k: xr.DataArray(v).expand_dims(["chain", "draw"]) for k, v in found.items() if v is not None
        },
        fit=result,
        by_feature={str(key): values.to_numpy() for key, values in (result.by_feature or {}).items()},
        **_labels(result.beta),
    )


def by_response(columns: dict[str, Floats], index: pd.Index, view: Estimates) -> pd.DataFrame:
    """A table of those columns, each spread over the responses if there are several."""
    if view.responses is None:
        return pd.DataFrame(columns, index=index)
    return pd.concat(
        {key: pd.DataFrame(values, index, view.responses) for key, values in columns.items()}, axis=1
    )


def regressions_in(result: Any) -> dict[str, dict[str, str]]:
    """What a posterior says of each of its regressions, by submodel. The root model's name is empty."""
    if group_of(result, "posterior") is None:
        kind = type(result).__name__
        raise TypeError(f"result must be a MapFit or hold posterior draws, which this {kind} does not.")
    records = {
        str(key).removesuffix(ABOUT).removesuffix("::"): dict(
            str(label).split("=", 1) for label in record[record.dims[0]].to_numpy()
        )
        for key, record in _group(result, "constant_data").data_vars.items()
        if str(key).rpartition("::")[2] == ABOUT
    }
    if not records:
        raise ValueError("result did not come from a shrinkzoo model, or has lost its constant_data group.")
    return records


def _group(result: Any, name: str) -> xr.Dataset:
    group = group_of(result, name)
    return xr.Dataset() if group is None else group


def _labels(like: xr.DataArray) -> dict[str, Any]:
    indexes = [like.get_index(dim) for dim in like.dims if dim not in ("chain", "draw")]
    responses = indexes[1].rename("response") if len(indexes) > 1 else None
    return {"features": indexes[0].rename("feature"), "responses": responses}


def _read_posterior(result: Any, name: str | None) -> Estimates:
    records = regressions_in(result)
    if name is None and len(records) == 1:
        (name,) = records
    if name not in records:
        raise ValueError(f"result holds the regressions {listed(records)}. Choose one with name=.")
    posterior, constants, entries = (_group(result, key) for key in ("posterior", "constant_data", NONZERO))
    if not {"chain", "draw"} <= set(posterior.dims):
        raise ValueError("result has lost its chain or draw dimension. Select with a list: chain=[0].")
    about, prefix = records[name], f"{name}::" if name else ""
    wanted = about["coefficients"].split()["value" in entries :]
    if absent := [key for key in wanted if prefix + key not in posterior]:
        raise ValueError(f"result has no draws of {listed(absent)}. Keep them in var_names when sampling.")
    wanted += [key for key in OTHERS[2:] if prefix + key in posterior]
    variables = {key: posterior[prefix + key].transpose("chain", "draw", ...) for key in wanted}
    like = entries["mean"] if "value" in entries else variables.pop("beta")
    beta = Draws.from_entries(entries, posterior) if "value" in entries else Draws.whole(like.to_numpy())

    groups, inclusion = NO_GROUPS, _group(result, "sample_stats").get(prefix + INCLUSION)
    if prefix + SIZES in constants:
        groups = Groups.from_sizes(constants[prefix + SIZES], constants[prefix + MEMBERS].to_numpy(), beta.p)
    # They would no longer describe a sliced result.
    current = inclusion is not None and inclusion.attrs.get("draws") == posterior.sizes["draw"]
    return Estimates(
        about=about,
        groups=groups,
        beta=beta,
        variables=variables,
        inclusion=inclusion.mean("chain").to_numpy() if inclusion is not None and current else None,
        prefix=prefix,
        constants=constants,
        by_feature={
            str(key).removeprefix(prefix + BY_FEATURE): values.to_numpy()
            for key, values in constants.data_vars.items()
            if str(key).startswith(prefix + BY_FEATURE)
        },
        **_labels(like),
    )
