"""A posterior's Pareto-smoothed leave-one-out density for each row, from ArviZ."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from shrinkzoo.models import compat
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.record import POTENTIALS, ROW_POTENTIALS
from shrinkzoo.results.layout import (
    SAMPLE,
    at_labels,
    dataset,
    for_draws_of,
    in_sampling_order,
    role_of,
    with_dimensions,
)
from shrinkzoo.results.view import View, prefix_of, regressions_in, view_of


class LeaveOneOut(NamedTuple):
    y: pd.DataFrame
    """The response, with a row for each of ``elpd``."""
    elpd: Floats
    p: float
    """The effective number of parameters."""
    high_k: int

    def in_order_of(self, other: pd.DataFrame) -> "LeaveOneOut":
        """With rows and responses matched to ``other`` by label, if that makes them the same data."""
        rows, columns = (_order(ours, theirs) for ours, theirs in zip(self.y.axes, other.axes, strict=True))
        y = self.y.iloc[rows, columns]
        if not np.array_equal(y, other, equal_nan=True):
            return self
        return self._replace(y=y, elpd=self.elpd[rows])


def _order(ours: pd.Index, theirs: pd.Index) -> Ints:
    """Where each of their labels is among ours, if the two are the same set. Otherwise ours as they are."""
    same = ours.is_unique and len(ours) == len(theirs) and ours.isin(theirs).all()
    return ours.get_indexer(theirs) if same else np.arange(len(ours))


def leave_one_out(key: str, result: Any, name: str | None) -> dict[str, LeaveOneOut]:
    """For every observed variable, or for those of the named submodel. Messages call the result ``key``."""
    views = [view_of(result, each) for each in (regressions_in(result) if name is None else [name])]
    if any(view.record.statistics is not None for view in views):
        raise ValueError(
            f"{key!r} was fitted to summary statistics, which have no individual rows to leave out. To see "
            "what each prior selects, use compare_estimates."
        )
    _account_for_potentials(key, result, views)
    observed = sorted(map(str, {*dataset(result, "observed_data"), *dataset(result, "log_likelihood")}))
    observed = [each for each in observed if each.startswith(prefix_of(name or ""))] or observed
    if absent := [each for each in observed or ["y"] if each not in dataset(result, "log_likelihood")]:
        raise ValueError(
            f"{key!r} has no log likelihood for {listed(absent)}. Use sample, or pm.compute_log_likelihood "
            "on it, for every observed variable."
        )
    owners = {view.prefix + "y": view for view in views if view.responses is not None}
    return {each: _smoothed(*_pointwise(key, result, each, owners.get(each))) for each in observed}


def _account_for_potentials(key: str, result: Any, views: list[View]) -> None:
    """A potential has no rows to leave out. One that reads the linear predictor is a likelihood."""
    statistics = dataset(result, "sample_stats")
    if any(view.prefix + ROW_POTENTIALS in statistics for view in views):
        raise ValueError(
            f"{key!r} has a pm.Potential that reads the linear predictor, and leave-one-out cannot score it. "
            "If it is a likelihood, write it as an observed pm.CustomDist. If it is a constraint, az.compare "
            "scores the rest."
        )
    if any(view.prefix + POTENTIALS in statistics for view in views):
        warnings.warn(
            f"{key!r} has a pm.Potential, which counts as part of its prior and is not scored. If it holds "
            "data, write it as an observed pm.CustomDist.",
            stacklevel=4,
        )


def _pointwise(key: str, result: Any, name: str, several: View | None) -> tuple[xr.DataArray, pd.DataFrame]:
    """The (chain, draw, row) log likelihood of the draws that are left, and the response in those rows.

    ``several`` is the regression whose responses these are, if it has several.
    """
    if several is not None and "response" in several.cut:
        raise ValueError(
            f"{key!r} was cut down to some of its responses, but its log likelihood is that of them all. "
            "Use the whole result, or fit a model to just those responses."
        )
    posterior = with_dimensions(dataset(result, "posterior"), *SAMPLE)
    terms = in_sampling_order(for_draws_of(posterior, dataset(result, "log_likelihood")[name]))
    observed = dataset(result, "observed_data")[name]
    named = [str(dim) for dim in (*terms.dims, *terms.coords) if role_of(dim) == "observation"]
    axes = [str(dim) for dim in terms.dims if dim not in SAMPLE] or named[:1]
    if len(axes) != 1:  # An array of observations, or one that has a joint density.
        flat = terms.transpose(*SAMPLE, ...).to_numpy().reshape(*(terms.sizes[dim] for dim in SAMPLE), -1)
        y = observed.transpose(*axes, ...).to_numpy().reshape(flat.shape[-1], -1)
        return xr.DataArray(flat, dims=(*SAMPLE, "row")), pd.DataFrame(y)
    (rows,) = axes
    terms = with_dimensions(terms, rows).transpose(*SAMPLE, rows)
    if several is not None and several.layout is not None:
        observed = several.layout.arrange(observed, rows, "response")
    observed = with_dimensions(observed, rows).transpose(rows, ...)
    terms = terms.isel({rows: terms.get_index(rows).isin(observed.get_index(rows))})
    found = at_labels(observed, {rows: terms.get_index(rows)})
    if found is None or not terms.size:
        raise ValueError(f"{key!r} has no log likelihood for the draws and rows that were selected.")
    y = found.to_numpy().reshape(len(found), -1)
    return terms, pd.DataFrame(y, found.get_index(rows), None if several is None else several.responses)


def _smoothed(terms: xr.DataArray, y: pd.DataFrame) -> LeaveOneOut:
    """A row whose density is the same in every draw needs no smoothing, and ArviZ refuses it."""
    varies = np.ptp(terms.to_numpy(), axis=(0, 1)) > 1e-6
    draws = terms.sizes["chain"] * terms.sizes["draw"]
    fitted = special.logsumexp(terms.to_numpy(), axis=(0, 1)) - np.log(draws)
    if not varies.any():
        return LeaveOneOut(y, fitted, 0.0, 0)
    az = compat.statistics()
    # ArviZ would average the ESS of every effect, most of them constant. That of the fit is what matters.
    total = terms.sum(terms.dims[2:]).to_dataset(name="fit")
    with warnings.catch_warnings(action="ignore"):
        efficiency = np.nan_to_num(az.ess(total, method="mean")["fit"] / draws, nan=1)
        tree = compat.from_groups(
            {"posterior": total, "log_likelihood": terms[..., varies].to_dataset(name="y")}
        )
        smoothed, k = compat.loo_terms(az.loo(tree, pointwise=True, reff=float(np.clip(efficiency, 0.05, 1))))
    elpd = fitted.copy()
    elpd[varies] = smoothed
    failed = k > min(1 - 1 / np.log10(draws), 0.7)
    return LeaveOneOut(y, elpd, float(np.sum(fitted - elpd)), int(failed.sum()))
