"""How to read one regression from a posterior that xarray has reordered, cut down or transposed.

Group members, nonzero draws and correlations are stored by their *place* in the fitted model. A constant
along each dimension gives every label's place, and so travels with it through any selection.
"""

import re
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from shrinkzoo.models.compat import FINDINGS, Posterior, group_of
from shrinkzoo.models.inputs.tables import as_labels, listed, repeats
from shrinkzoo.models.numerics.arrays import Ints
from shrinkzoo.models.record import HIDDEN, MEMBERS, PLACES, SHAPE, SIZES
from shrinkzoo.results.draws import NONZERO

ROLES = ("feature", "group", "covariate", "response", "other_response")
SAMPLE = ("chain", "draw")
T = TypeVar("T", xr.Dataset, xr.DataArray)


class Layout:
    """The labels that a result still has along each of ``ROLES``, and its arrays put in their order.

    The posterior's order leads, unless ``as_fitted`` asks for features, groups and covariates in the model's.
    """

    def __init__(self, result: Posterior, prefix: str, *, as_fitted: bool = False) -> None:
        self.prefix = prefix
        self.posterior = with_dimensions(dataset(result, "posterior"), *SAMPLE)
        self.constants = dataset(result, "constant_data")
        self.findings = findings(result)
        self.entries = nonzero_draws(result, prefix)
        shape = self.constants[prefix + SHAPE].to_series()
        self.dims = {role_of(dim): str(dim) for dim in shape.index}
        self.fitted_sizes = {role_of(dim): int(size) for dim, size in shape.items()}
        self.labels = {role: self._labels(role) for role in self.dims}
        self.places = {role: self._constant(PLACES[role], role) for role in PLACES if role in self.dims}
        if "group" in self.dims and "feature" in self.cut:  # A group goes with the last of its members.
            filled = self.membership()[:, self.places["feature"]].sum(axis=1) > 0
            self._select("group", filled)
        if as_fitted:
            for role, places in self.places.items():
                self._select(role, np.argsort(places))
        if "response" in self.labels and self.labels["response"].isin(self.labels["other_response"]).all():
            self.labels["other_response"] = self.labels["response"]

    @property
    def cut(self) -> frozenset[str]:
        """The roles that have lost some of their labels."""
        return frozenset(role for role, size in self.fitted_sizes.items() if len(self.labels[role]) < size)

    def arrange(self, array: xr.DataArray, *axes: str) -> xr.DataArray:
        """``array`` with those axes in turn, each role's in the order of its labels.

        An axis is a role, which is skipped if the regression has no such dimension, or any other dimension.
        """
        dims = []
        for axis in axes:
            if axis in ROLES and axis not in self.dims:
                continue
            dim = self._dimension_in(array, axis)
            array = with_dimensions(array, dim)
            if axis in ROLES:
                array = _in_order(array, dim, self.labels[axis])
            dims.append(dim)
        return array.transpose(*dims)

    def draws(self, key: str, *axes: str) -> xr.DataArray:
        """One of the regression's variables, by chain, draw and those axes."""
        return self.arrange(self.posterior[self.prefix + key], *SAMPLE, *axes)

    def locate(self, places: Ints) -> Ints:
        """Where the features with those places now stand, or -1 for one that was dropped."""
        now = np.full(self.fitted_sizes["feature"], -1)
        now[self.places["feature"]] = np.arange(len(self.places["feature"]))
        return now[self.checked(places)]

    def checked(self, places: Ints) -> Ints:
        """Stored places of features. Some lie beyond the last if the record was presumed after a cut."""
        if places.max(initial=0) >= self.fitted_sizes["feature"]:
            raise ValueError(
                "result was cut down to some of its features, and has no record of which they were. Use the "
                "whole result, and take rows of the table instead."
            )
        return places

    def membership(self) -> scipy.sparse.csr_array:
        """(groups that are left, every feature of the fitted model)."""
        sizes = self._constant(SIZES, "group")
        bounds = np.r_[0, np.cumsum(sizes)]
        at = np.arange(bounds[-1]) + np.repeat(self.places["group"] - bounds[:-1], sizes)
        members = self.checked(self.constants[self.prefix + MEMBERS].to_numpy()[at])
        shape = (len(sizes), self.fitted_sizes["feature"])
        return scipy.sparse.csr_array((np.ones(len(members)), members, bounds), shape)

    def _select(self, role: str, which: np.ndarray) -> None:
        self.labels[role] = self.labels[role][which]
        self.places[role] = self.places[role][which]

    def _dimension_in(self, holder: xr.Dataset | xr.DataArray, axis: str) -> str:
        """The nonzero draws name a dimension for its role alone."""
        dim = self.dims.get(axis, axis)
        return dim if dim in holder.coords or dim in holder.dims else axis

    def _labels(self, role: str) -> pd.Index:
        dim = self.dims[role]
        sources = [(self.posterior, dim), (self.entries, self._dimension_in(self.entries, role))]
        holder, dim = next((each for each in sources if each[1] in each[0].coords), (self.constants, dim))
        labels = with_dimensions(holder, dim).get_index(dim).rename(role)
        if labels.has_duplicates:
            raise ValueError(f"result repeats the {role}s {listed(repeats(labels))}. Select each just once.")
        if labels.empty and role in ("feature", "response") and self.fitted_sizes[role]:
            raise ValueError(f"result has no {role}s left. Select at least one.")
        return labels

    def _constant(self, key: str, role: str) -> Ints:
        return self.arrange(self.constants[self.prefix + key], role).to_numpy().astype(np.int64)


def dataset(result: Posterior, name: str) -> xr.Dataset:
    """One group of a result, which is empty if there is no such group."""
    group = group_of(result, name)
    if group is None:
        return xr.Dataset()
    hidden = {key: key.removesuffix(HIDDEN) for key in map(str, group.data_vars) if key.endswith(HIDDEN)}
    return group.rename_vars(hidden) if hidden else group


def findings(result: Posterior) -> dict[str, xr.DataArray]:
    """What ``sample`` worked out from the data. Under PyMC 5 it is among the constants."""
    groups = (dataset(result, name) for name in ("constant_data", FINDINGS))
    return {str(key): values for group in groups for key, values in group.items()}


def role_of(dim: object) -> str:
    """A dimension's name without the number that it gets where that name is taken."""
    return re.sub(r"_\d+$", "", str(dim))


def with_dimensions(data: T, *dims: str) -> T:
    """Put back, with length 1, each of those dimensions that selecting a single label took away."""
    for dim in dims:
        if dim in data.dims:
            continue
        if dim not in data.coords or data[dim].ndim:
            raise ValueError(
                f"result has lost its {dim} dimension. Select with a list, as in isel({dim}=[0]), and do not "
                "stack or average."
            )
        label = data[dim].to_numpy().reshape(1)
        data = data.drop_vars(dim).expand_dims(dim).assign_coords({dim: label})
    return data


def at_labels(array: xr.DataArray, labels: Mapping[str, pd.Index]) -> xr.DataArray | None:
    """``array`` at those labels of those dimensions, or None if it lacks some."""
    for dim, wanted in labels.items():
        held = array.get_index(dim)
        if not held.equals(wanted):
            if held.has_duplicates or not wanted.isin(held).all():
                return None
            array = array.isel({dim: held.get_indexer(wanted)})
    return array


def for_draws_of(posterior: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    """An array from another group of the result, without the chains and draws that the posterior has lost."""
    array = with_dimensions(array, *SAMPLE)
    return array.isel({dim: array.get_index(dim).isin(posterior.get_index(dim)) for dim in SAMPLE})


def in_sampling_order(draws: T) -> T:
    """Shuffled draws would look independent. Runs that were joined repeat their labels, and stay as given."""
    index = draws.get_index("draw")
    return draws if index.is_monotonic_increasing or index.has_duplicates else draws.sortby("draw")


def _in_order(array: xr.DataArray, dim: str, labels: pd.Index) -> xr.DataArray:
    if (found := at_labels(array, {dim: labels})) is not None:
        return found
    held = array.get_index(dim)
    if len(held) == len(labels) and held.is_unique:
        at = held.get_indexer(labels)
        if ((at < 0) | (at == np.arange(len(at)))).all():  # One group of the result was given new names.
            return array.assign_coords({dim: as_labels(labels)})
    raise ValueError(
        f"The posterior has the {role_of(dim)}s {listed(labels[~labels.isin(held)])}, but {array.name} does "
        "not. Select from the whole result, or from its posterior alone."
    )


def nonzero_group(prefix: str, *, is_alone: bool) -> str:
    """The name of the group that holds a regression's nonzero draws, which stand for ``beta``."""
    return NONZERO if is_alone else prefix.replace("::", "_") + NONZERO


def nonzero_draws(result: Posterior, prefix: str) -> xr.Dataset:
    """Empty if it has none."""
    if prefix + "beta" in dataset(result, "posterior"):
        return xr.Dataset()
    own = dataset(result, nonzero_group(prefix, is_alone=False))
    return own if own.data_vars else dataset(result, NONZERO)
