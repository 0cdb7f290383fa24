"""One view of a ``MapFit`` or a posterior, so that summaries and predictions are written once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from shrinkzoo.em.result import MapFit
from shrinkzoo.models.columns.groups import Groups
from shrinkzoo.models.compat import from_groups, group_of, groups_of
from shrinkzoo.models.families import FAMILIES, Family, recorded_family
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.record import ABOUT, BY_FEATURE, INCLUSION, RATIO, SHARES, SWITCH, UNIT, Record
from shrinkzoo.results.draws import Draws
from shrinkzoo.results.layout import SAMPLE, Layout, dataset, nonzero_draws
from shrinkzoo.results.stored import (
    read_beta,
    read_groups,
    read_inclusion,
    read_own,
    read_whole_groups_included,
)
from shrinkzoo.results.upgrade import upgraded
from shrinkzoo.results.validity import why_invalid

MISFIT = "shrinkzoo_overdispersion"
"""Among the findings: by what factor the likelihood understates the variance, if it plainly does."""
OTHERS: dict[str, tuple[str, ...]] = {
    "intercept": ("response",),
    "covariate_effect": ("covariate", "response"),
    "group_weight": ("group",),
    SWITCH: ("group",),
    "sigma": (),
    "Sigma": ("response", "other_response"),
    "dispersion": (),
    RATIO: (),
    **dict.fromkeys(SHARES, ("response",)),
}
"""The variables besides ``beta`` that results are read for, and their axes."""


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    """A ``MapFit`` is one chain of one draw. Every array is in the order of the labels held here."""

    record: Record
    features: pd.Index
    responses: pd.Index | None
    groups: Groups
    beta: Draws
    variables: Mapping[str, xr.DataArray]
    """Those of ``OTHERS`` that it has. They lead with (chain, draw), and end with any response."""
    places: Ints
    """Each feature's place in the fitted model."""
    fitted_p: int
    """The number of features before any were dropped from the result."""
    cut: frozenset[str] = frozenset()
    """Which of "feature", "group", "covariate" and "response" have lost some of their labels."""
    by_feature: Mapping[str, Any]
    """What was kept of ``Design.by_feature``, in the order of ``features``."""
    fit: MapFit | None = None
    inclusion: Floats | None = None
    prefix: str = ""
    layout: Layout | None = None
    """A posterior's. Nothing can be selected from a ``MapFit``."""

    @property
    def misfit(self) -> str | None:
        """What is plainly wrong with the likelihood, if anything, and the remedy."""
        if self.layout is None:
            return None if self.fit is None else self.fit.misfit
        found = self.layout.findings.get(self.prefix + MISFIT)
        return None if found is None else found.attrs["advice"]

    @property
    def width(self) -> int:
        """The number of columns in X. Unless the record says otherwise, the model had them all."""
        return self.record.width or self.fitted_p

    def need_groups(self) -> None:
        if not len(self.groups):
            raise ValueError(f"This {self.record.prior} model has no groups.")

    def need_all_effects(self) -> None:
        """Refuse a result from which part of the linear predictor was dropped."""
        for role, labels in ("feature", self.features), ("covariate", self.covariates):
            if role in self.cut:
                raise ValueError(
                    f"result was cut down to {len(labels)} of its {role}s, and a prediction needs the effect "
                    f"of every one. Use the whole result, or fit a model to just those {role}s."
                )

    def flat(self, name: str) -> Floats:
        """A variable with its chains joined."""
        values = self.variables[name].to_numpy()
        return values.reshape(len(self.beta), *values.shape[2:])

    def table(self, columns: dict[str, Floats], index: pd.Index) -> pd.DataFrame:
        """Those columns, each spread over the responses if there are several."""
        if self.responses is None:
            return pd.DataFrame(columns, index)
        return pd.concat(
            {key: pd.DataFrame(each, index, self.responses) for key, each in columns.items()}, axis=1
        )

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
        if "other_response" in self.cut:
            raise ValueError("result has lost part of Sigma. Keep the same other_response as response.")
        if self.record.spread is None:
            raise ValueError("result has no draws of its noise. Keep them in var_names when sampling.")
        return np.full(len(self.beta), self.record.spread)

    @property
    def spreads(self) -> Floats:
        """(draws, responses): ``spread``, with a Sigma as its standard deviations."""
        spread = self.spread
        return np.sqrt(np.diagonal(spread, axis1=1, axis2=2)) if spread.ndim == 3 else spread[:, None]

    @property
    def normal_variance(self) -> Floats | float:
        """What a normal term's ratio of 1 stands for: for a Gaussian response, over the noise's variance."""
        if self.record.normal_unit is None:
            return self.family.latent_variance
        variance = self.record.normal_unit**2 * self.family.latent_variance
        return variance / self.spread**2 if self.family.is_quadratic else variance

    @property
    def family(self) -> Family:
        return recorded_family(self.record.family)

    @property
    def own(self) -> list[Floats]:
        """The parameters that the family's ``logp`` takes, each by draw."""
        held = self.record.held or {}
        if absent := [name for name in self.family.own if name not in {*held, *self.variables}]:
            raise ValueError(f"result lacks {listed(absent)}, or part of it. Use the whole result.")
        if self.family.has_levels:
            return [self.flat("cutpoints") - self.at_column_means[:, None]]
        return [
            np.broadcast_to(held[name], (len(self.beta), *np.shape(held[name])))
            if name in held
            else self.flat(name)
            for name in self.family.own
        ] or [self.spread]

    @cached_property
    def at_column_means(self) -> Floats:
        """By draw, what the linear predictor is measured from."""
        centre = self.by_feature.get("centre")
        if centre is None:
            return np.zeros(len(self.beta))
        total = self.beta.times(lambda chosen: centre[chosen, None]).ravel()
        return total + (
            self.flat("covariate_effect") @ np.array(self.record.covariate_centre)
            if len(self.covariates)
            else 0
        )

    @cached_property
    def groups_included(self) -> Any:
        """(draws, groups), sparse: on, with a member in, even one that the result has dropped."""
        if self.layout is not None and "feature" in self.cut and self.record.point_mass != "group":
            holding = read_whole_groups_included(self.layout)
        else:
            holding = (self.beta.included @ self.groups.membership.T).sign()
        return holding if self.groups_on is None else self.groups_on.multiply(holding).tocsr()

    @cached_property
    def groups_on(self) -> Any:
        """(draws, groups), sparse, where groups overlap under a point mass."""
        if not self.record.overlap:
            return None
        if SWITCH not in self.variables:
            raise ValueError(f"result has no draws of {SWITCH}. Keep them in var_names when sampling.")
        return scipy.sparse.csr_array(self.flat(SWITCH), dtype=float)

    @cached_property
    def pip(self) -> Floats | None:
        if self.fit is not None:
            return None if self.fit.pip is None else self.fit.pip.to_numpy()
        if not self.record.point_mass:
            return None
        return self.beta.counts / len(self.beta) if self.inclusion is None else self.inclusion

    @cached_property
    def group_pip(self) -> Floats | None:
        if self.fit is not None or self.pip is None or not len(self.groups):
            return None
        if self.record.point_mass == "group":  # A group's members share its probability.
            return self.groups.membership @ self.pip / self.groups.sizes
        return (self.groups_included if self.groups_on is None else self.groups_on).sum(axis=0) / len(
            self.beta
        )


def view_of(result: Any, name: str | None = None, *, as_fitted: bool = False) -> View:
    """``name`` picks a named submodel, where the result holds more than one regression.

    Labels are in the result's own order. With ``as_fitted``, features, groups and covariates are in the
    model's, as is needed to meet input that has no labels.
    """
    if isinstance(result, dict) and result and all(isinstance(each, MapFit) for each in result.values()):
        if name not in result:
            raise ValueError(f"result holds the modes of {listed(result)}. Choose one with name=.")
        result = result[name]
    if not isinstance(result, MapFit):
        return _read_posterior(result, name, as_fitted)
    features = result.beta.get_index("feature").rename("feature")
    record = Record.from_text(result.about)
    held = {key: value for key in OTHERS if (value := getattr(result, key)) is not None}
    if "response" in result.beta.dims:  # Each has weights of its own, which no summary reads.
        held.pop("group_weight", None)
    held |= {
        key: result.parameters[key] for key in recorded_family(record.family).own if key in result.parameters
    }
    return View(
        record=record,
        features=features,
        responses=result.beta.indexes.get("response"),
        groups=result.groups,
        beta=Draws.whole(result.beta.to_numpy()[None, None]),
        variables={key: xr.DataArray(value).expand_dims(SAMPLE) for key, value in held.items()},
        places=np.arange(len(features)),
        fitted_p=len(features),
        by_feature={str(key): values.to_numpy() for key, values in (result.by_feature or {}).items()},
        fit=result,
    )


def regressions_in(result: Any) -> dict[str, Record]:
    """What a posterior says of each of its regressions, by submodel. The root model's name is empty."""
    if group_of(result, "posterior") is None:
        kind = type(result).__name__
        raise TypeError(f"result must be a MapFit or hold posterior draws, which this {kind} does not.")
    records = {}
    for key, about in dataset(result, "constant_data").items():
        submodel, _, name = str(key).rpartition("::")
        if name == ABOUT:
            records[submodel] = Record.from_labels(about[about.dims[0]].to_numpy())
    if not records:
        raise ValueError("result did not come from a shrinkzoo model, or has lost its constant_data group.")
    return records


def prefix_of(name: str) -> str:
    """What the names of a submodel's variables begin with."""
    return f"{name}::" if name else ""


def _with_what_a_copy_fixed(result: Any, prefix: str) -> Any:
    """``pm.do`` and ``pm.observe`` turn a variable into data, which then stand for every draw."""
    posterior = dataset(result, "posterior")
    data = {**dataset(result, "constant_data").data_vars, **dataset(result, "observed_data").data_vars}
    names = [prefix + key for key in (*OTHERS, "df")]
    fixed = {name: data[name] for name in names if name in data and name not in posterior}
    if not fixed or not set(SAMPLE) <= set(posterior.dims):
        return result
    draws = {dim: posterior[dim] for dim in SAMPLE}
    fixed = {
        name: each.squeeze(drop=True) if each.size == 1 and "covariate" not in name else each
        for name, each in fixed.items()
    }
    posterior = posterior.assign({name: each.expand_dims(draws) for name, each in fixed.items()})
    return from_groups(groups_of(result) | {"posterior": posterior})


def _read_posterior(result: Any, name: str | None, as_fitted: bool) -> View:
    records = regressions_in(result)
    if name is None and len(records) == 1:
        (name,) = records
    if name not in records:
        raise ValueError(f"result holds the regressions {listed(records)}. Choose one with name=.")
    record = records[name]
    prefix = prefix_of(name)
    if reason := why_invalid(result, prefix, record):
        raise ValueError(reason)
    if (unit := dataset(result, "sample_stats").get(prefix + UNIT)) is not None and unit.size:
        record = replace(record, spread=float(unit.median()))
    result = _with_what_a_copy_fixed(result, prefix)
    posterior = dataset(result, "posterior")
    wanted = record.coefficients
    needed = [key for key in wanted if key != "beta" or "value" not in nonzero_draws(result, prefix)]
    if absent := [key for key in needed if prefix + key not in posterior]:
        raise ValueError(f"result has no draws of {listed(absent)}. Keep them in var_names when sampling.")

    layout = Layout(upgraded(result), prefix, as_fitted=as_fitted)
    if not all(layout.posterior.sizes[dim] for dim in SAMPLE):
        raise ValueError("result has no draws left. Select at least one.")
    variables = {
        key: layout.draws(key, *axes)
        for key, axes in OTHERS.items()
        if prefix + key in posterior and (key in wanted or key not in ("intercept", "covariate_effect"))
        if record.family in FAMILIES or axes == ("group",)  # Beside a term, other such names are the user's.
        if key != SWITCH or record.overlap
        if key != "group_weight" or "response" not in layout.dims
    }
    variables |= read_own(layout, record)
    if "Sigma" in variables and not layout.labels["other_response"].equals(layout.labels["response"]):
        del variables["Sigma"]
    by_feature = {
        str(key).removeprefix(prefix + BY_FEATURE): layout.arrange(values, "feature").to_numpy()
        for key, values in layout.constants.data_vars.items()
        if str(key).startswith(prefix + BY_FEATURE)
    }
    return View(
        record=record,
        features=layout.labels["feature"],
        responses=layout.labels.get("response"),
        groups=read_groups(layout),
        beta=read_beta(layout),
        variables=variables,
        inclusion=read_inclusion(layout, dataset(result, "sample_stats").get(prefix + INCLUSION)),
        prefix=prefix,
        places=layout.places["feature"],
        fitted_p=layout.fitted_sizes["feature"],
        cut=layout.cut,
        by_feature={"position": layout.places["feature"]} | by_feature,
        layout=layout,
    )
