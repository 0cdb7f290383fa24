"""``predict``: the mean response for new rows."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.estimates import estimates
from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.design import as_trials
from shrinkzoo.models.families import as_family
from shrinkzoo.models.inputs import Table, as_probability, as_table, as_vector, listed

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
    """The mean response, one row for each row of ``X_new``.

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
    shift = as_vector(0.0 if offset is None else offset, "offset", table, allow_scalar=True)
    counts = as_trials(trials, family, table)
    index = pd.RangeIndex(len(shift)) if table.rows is None else table.rows

    def mean(rows: Any) -> Floats:
        eta = view.beta @ table.values[rows].T + view.covariate_effect @ fixed[rows].T
        return family.mean(eta + view.intercept[..., None] + shift[rows]) * counts[rows]

    if draws:
        coords = {"observation": index.to_flat_index().to_numpy()}
        return xr.DataArray(mean(slice(None)), dims=("chain", "draw", "observation"), coords=coords)
    parts = []
    step = max(1, CHUNK // view.intercept.size)
    for first in range(0, len(index), step):
        values = mean(slice(first, first + step)).reshape(view.intercept.size, -1)
        bounds: Any = [] if tail is None else np.quantile(values, [tail, 1 - tail], axis=0)
        parts.append(np.column_stack([values.mean(axis=0), *bounds]))
    columns = ["estimate"] if tail is None else ["estimate", "lower", "upper"]
    frame = pd.DataFrame(np.concatenate(parts), index=index, columns=columns)
    return frame["estimate"] if tail is None else frame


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
