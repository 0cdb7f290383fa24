"""A posterior's Pareto-smoothed leave-one-out density for each row, from ArviZ."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from shrinkzoo.models import compat
from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.results.layout import (
    SAMPLE,
    at_labels,
    dataset,
    for_draws_of,
    in_sampling_order,
    role_of,
    with_dimensions,
)
from shrinkzoo.results.view import view_of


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


def _pointwise(key: str, result: Any, name: str | None) -> tuple[xr.DataArray, pd.DataFrame]:
    """The (chain, draw, row) log likelihood of the draws that are left, and the response in those rows."""
    view = view_of(result, name)
    if view.record.statistics is not None:
        raise ValueError(
            f"{key!r} was fitted to summary statistics, which have no individual rows to leave out. To see "
            "what each prior selects, use compare_estimates."
        )
    response = view.prefix + "y"
    stored = dataset(result, "log_likelihood")
    if view.layout is None or response not in stored:
        raise ValueError(f"{key!r} has no log likelihood. Use sample, or pm.compute_log_likelihood on it.")
    if "response" in view.cut:
        raise ValueError(
            f"{key!r} was cut down to some of its responses, but its log likelihood is that of them all. "
            "Use the whole result, or fit a model to just those responses."
        )
    terms = in_sampling_order(for_draws_of(view.layout.posterior, stored[response]))
    named = [str(dim) for dim in (*terms.dims, *terms.coords) if role_of(dim) == "observation"]
    rows = next(iter([*named, *(str(dim) for dim in terms.dims if dim not in SAMPLE)]), "observation")
    terms = with_dimensions(terms, rows).transpose(*SAMPLE, rows)
    observed = view.layout.arrange(dataset(result, "observed_data")[response], rows, "response")
    terms = terms.isel({rows: terms.get_index(rows).isin(observed.get_index(rows))})
    y = at_labels(observed, {rows: terms.get_index(rows)})
    if y is None or not terms.size:
        raise ValueError(f"{key!r} has no log likelihood for the draws and rows that were selected.")
    return terms, pd.DataFrame(y.to_numpy(), y.get_index(rows), view.responses)


def leave_one_out(key: str, result: Any, name: str | None) -> LeaveOneOut:
    """``key`` is what messages call the result."""
    az = compat.statistics()
    terms, y = _pointwise(key, result, name)
    # ArviZ would average the ESS of every effect, most of them constant. That of the fit is what matters.
    total = terms.sum(terms.dims[2:]).to_dataset(name="fit")
    draws = total["fit"].size
    with warnings.catch_warnings(action="ignore"):
        efficiency = np.nan_to_num(az.ess(total, method="mean")["fit"] / draws, nan=1)
        tree = compat.from_groups({"posterior": total, "log_likelihood": terms.to_dataset(name="y")})
        elpd, k = compat.loo_terms(az.loo(tree, pointwise=True, reff=float(np.clip(efficiency, 0.05, 1))))
    fitted = special.logsumexp(terms.to_numpy(), axis=(0, 1)) - np.log(draws)
    varies = np.ptp(terms.to_numpy(), axis=(0, 1)) > 1e-6
    failed = varies & (k > min(1 - 1 / np.log10(draws), 0.7))
    return LeaveOneOut(y, elpd, float(np.sum(fitted - elpd)), int(failed.sum()))
