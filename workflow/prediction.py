"""``predict``: the mean response for new rows."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.estimates import Estimates, estimates
from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.design import as_trials
from shrinkzoo.models.families import as_family
from shrinkzoo.models.inputs import Table, as_probability, as_table, as_vector, listed
from shrinkzoo.summaries import by_response

CHUNK = 2**22
"""How many (draw, row) values to hold at once."""


def predict(
    result: Any,
    X_new: Any,
    *,
    covariates: Any = None,
    offset: Any = None,
    trials: Any = None,
    interval: float | None = None,
    draws: bool = False,
    name: str | None = None,
) -> pd.Series | pd.DataFrame | xr.DataArray:
    """The mean response, one row for each row of ``X_new`` and one column for each of several responses.

    Parameters
    ----------
    result
        A ``MapFit`` or a posterior.
    X_new, covariates
        In original units. A DataFrame's columns are matched by name and an array's by position.
    offset
        Needed if the model was fitted with one. Pass 0 for none.
    trials
        Turns a binomial probability into an expected count.
    interval
        A probability. Returns a DataFrame with ``estimate`` and that central interval for the mean.
    draws
        Return the mean response under each posterior draw, as a (chain, draw, observation) DataArray.
    name
        Picks a named submodel, where a posterior holds more than one regression.
    """
    view = estimates(result, name)
    family = as_family(view.about["family"])
    if view.fit is not None and (draws or interval is not None):
        raise ValueError("interval and draws need a posterior, and this is a single mode. Use sample.")
    if draws and interval is not None:
        raise ValueError("Ask for interval or for draws, not both.")
    tail = None if interval is None else (1 - as_probability(interval, "interval")) / 2
    if offset is None and view.about["offset"] != "none":
        raise ValueError("The model was fitted with an offset. Pass offset= for the new rows (0 for none).")
    if (covariates is None) != view.covariates.empty:
        had = "no covariates" if view.covariates.empty else f"the covariates {listed(view.covariates)}"
        raise ValueError(f"The model was fitted with {had}, and covariates= must match.")

    table = _matched(X_new, "X_new", view.features, None)
    fixed = table.values[:, :0]
    if covariates is not None:
        fixed = _matched(covariates, "covariates", view.covariates, table).values
    shift, counts = _as_offset(offset, view, table), as_trials(trials, family, table)
    index = pd.RangeIndex(len(counts)) if table.rows is None else table.rows
    # Coefficients are (chain, draw, column, response) here, whether or not there are several responses.
    leading, q = view.beta.shape[:2], 1 if view.responses is None else len(view.responses)
    coef = {
        key: values.to_numpy().reshape(*leading, -1, q)
        for key, values in view.variables.items()
        if key != "group_weight"
    }

    def mean(rows: slice) -> Floats:
        eta = np.einsum("ij,cdjq->cdiq", table.values[rows], coef["beta"], optimize=True) + shift[rows]
        eta = eta + coef.get("intercept", 0) + (fixed[rows] @ coef["covariate_effect"] if fixed.size else 0)
        values = family.mean(eta) * counts[rows, None]
        return values[..., 0] if view.responses is None else values

    if draws:
        coords = {"observation": index.to_flat_index().to_numpy()}
        coords |= {} if view.responses is None else {"response": view.responses.to_numpy()}
        return xr.DataArray(mean(slice(None)), dims=("chain", "draw", *coords), coords=coords)
    parts, step = [], max(1, CHUNK // (leading[0] * leading[1] * q))
    for first in range(0, len(index), step):
        values = mean(slice(first, first + step))
        bounds: Any = [] if tail is None else np.quantile(values, [tail, 1 - tail], axis=(0, 1))
        parts.append(np.array([values.mean(axis=(0, 1)), *bounds]))
    columns = dict(zip(["estimate", "lower", "upper"], np.concatenate(parts, axis=1), strict=False))
    frame = by_response(columns, index, view)
    return frame["estimate"] if tail is None else frame


def _as_offset(offset: Any, view: Estimates, table: Table) -> Floats:
    if view.responses is not None and np.ndim(offset) == 2:
        return _matched(offset, "offset", view.responses, table).values
    return as_vector(0.0 if offset is None else offset, "offset", table, allow_scalar=True)[:, None]


def _matched(data: Any, name: str, columns: pd.Index, like: Table | None) -> Table:
    """``data`` with the fitted model's columns, in their order."""
    if isinstance(data, xr.DataArray) and data.ndim == 2 and data.dims[1] in data.indexes:
        data = data.to_pandas()
    if isinstance(data, pd.DataFrame):
        data = data.set_axis(data.columns.to_flat_index(), axis=1)
        absent = columns[~columns.isin(data.columns)]
        if absent.empty:
            data = data[columns.tolist()]
        elif not columns.equals(pd.RangeIndex(len(columns))):
            raise ValueError(f"{name} lacks the columns {listed(absent)}, which the model was fitted with.")
    table = as_table(data, name, like, allow_vector=len(columns) == 1)
    if len(table.columns) != len(columns):
        raise ValueError(
            f"{name} has {len(table.columns)} columns but the model was fitted with {len(columns)}."
        )
    return table
