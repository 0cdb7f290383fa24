"""``predict``: the response for new rows."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse
import xarray as xr

from shrinkzoo.estimates import Estimates, estimates
from shrinkzoo.likelihood import add_unshrunk
from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.columns import blocks
from shrinkzoo.models.design import as_trials
from shrinkzoo.models.distributions.law import as_floats, rv_type
from shrinkzoo.models.families import as_family
from shrinkzoo.models.inputs import Table, as_probability, as_table, as_vector, listed
from shrinkzoo.summaries import by_response


def predict(
    result: Any,
    X_new: Any,
    *,
    covariates: Any = None,
    offset: Any = None,
    trials: Any = None,
    interval: float | None = None,
    draws: bool = False,
    noise: bool = False,
    random_seed: Any = None,
    name: str | None = None,
) -> pd.Series | pd.DataFrame | xr.DataArray:
    """The mean response, one row for each row of ``X_new`` and one column for each of several responses.

    Parameters
    ----------
    result
        A ``MapFit`` or a posterior.
    X_new, covariates
        In original units. A DataFrame's columns are matched by name and an array's by position.
        Covariates may also be left among the columns of ``X_new``.
    offset
        Needed if the model was fitted with one. Pass 0 for none.
    trials
        Turns a binomial probability into an expected count.
    interval
        A probability. Returns a DataFrame with ``estimate`` and that central interval for the mean.
    draws
        Return the mean response under each posterior draw, as a (chain, draw, observation) DataArray.
    noise, random_seed
        Make the interval or the draws those of a new observation, not of its mean.
    name
        Picks a named submodel, where a posterior holds more than one regression.
    """
    view = estimates(result, name)
    if view.fit is not None and (draws or interval is not None):
        raise ValueError("interval and draws need a posterior, and this is a single mode. Use sample.")
    if draws and interval is not None:
        raise ValueError("Ask for interval or for draws, not both.")
    if noise and not draws and interval is None:
        raise ValueError("noise widens an interval or draws. Ask for one of them too.")
    tail = None if interval is None else (1 - as_probability(interval, "interval")) / 2
    rows, rng = NewRows(view, X_new, covariates, offset, trials), np.random.default_rng(random_seed)

    def outcomes(part: slice) -> tuple[Floats, Floats]:
        eta, shape = rows.predictor(part), (len(view.beta), -1, *view.beta.across)
        mean = rows.family.mean(eta) * rows.trials[part, None]
        return mean.reshape(shape), (_observe(view, eta, rows.trials[part], rng) if noise else mean).reshape(
            shape
        )

    if draws:
        coords = {"observation": rows.index.to_flat_index().to_numpy()}
        coords |= {} if view.responses is None else {"response": view.responses.to_numpy()}
        values = outcomes(slice(None))[1]
        values = values.reshape(view.beta.chains, -1, *values.shape[1:])
        return xr.DataArray(values, dims=("chain", "draw", *coords), coords=coords)
    parts = []
    for part in blocks(len(rows.index), len(view.beta) * view.beta.q // 4):
        mean, values = outcomes(part)
        method: Any = "inverted_cdf" if noise else "linear"  # A count's bounds are counts.
        bounds: Any = [] if tail is None else np.quantile(values, [tail, 1 - tail], axis=0, method=method)
        parts.append(np.array([mean.mean(axis=0), *bounds]))
    columns = dict(zip(["estimate", "lower", "upper"], np.concatenate(parts, axis=1), strict=False))
    frame = by_response(columns, rows.index, view)
    return frame["estimate"] if tail is None else frame


class NewRows:
    """Checked rows to predict for."""

    def __init__(self, view: Estimates, X: Any, covariates: Any, offset: Any, trials: Any) -> None:
        self.view, self.family = view, as_family(view.about["family"])
        if offset is None and view.about["offset"] != "none":
            raise ValueError(
                "The model was fitted with an offset. Pass offset= for the new rows (0 for none)."
            )
        if covariates is None and isinstance(X, pd.DataFrame) and len(view.covariates):
            among = view.covariates.isin(X.columns) & ~view.covariates.isin(view.features)
            covariates = X if among.all() else None
        if (covariates is None) != view.covariates.empty:
            had = "no covariates" if view.covariates.empty else f"the covariates {listed(view.covariates)}"
            raise ValueError(f"The model was fitted with {had}, and covariates= must match.")

        self.table = table = matched_columns(X, "X_new", view.features, None)
        self.covariates = np.zeros((table.n, 0))
        if covariates is not None:
            self.covariates = matched_columns(covariates, "covariates", view.covariates, table).values
        if view.responses is not None and np.ndim(offset) == 2:
            self.offset = matched_columns(offset, "offset", view.responses, table).values
        else:
            self.offset = as_vector(0.0 if offset is None else offset, "offset", table, allow_scalar=True)[
                :, None
            ]
        self.trials = as_trials(trials, self.family, table)
        self.index = pd.RangeIndex(table.n) if table.rows is None else table.rows

    def predictor(self, rows: slice) -> Floats:
        """(draws, those rows, responses)."""

        def columns(chosen: Ints) -> Floats:
            part = self.table.values[rows][:, chosen].T
            return np.asarray(part.toarray() if scipy.sparse.issparse(part) else part, dtype=float)

        return add_unshrunk(
            self.view, self.view.beta.times(columns), self.covariates[rows], self.offset[rows]
        )


def _observe(view: Estimates, eta: Floats, trials: Floats, rng: np.random.Generator) -> Floats:
    spread = view.spread
    if spread.ndim == 3:
        return eta + rng.standard_normal(eta.shape) @ np.linalg.cholesky(spread).mT
    law = rv_type(as_family(view.about["family"]), 3)
    response = law.rv_op(*as_floats(eta[..., 0], spread[:, None], trials), size=eta.shape[:2])
    return pm.draw(response, random_seed=rng, mode="FAST_COMPILE").astype(float)


def matched_columns(data: Any, name: str, columns: pd.Index, like: Table | None) -> Table:
    """``data`` with the fitted model's columns, in their order."""
    if isinstance(data, xr.DataArray) and data.ndim == 2 and data.dims[1] in data.indexes:
        data = data.to_pandas()
    if isinstance(data, pd.DataFrame) and not data.columns.equals(columns):
        data = data.set_axis(data.columns.to_flat_index(), axis=1)
        absent = columns[~columns.isin(data.columns)]
        if absent.empty:
            data = data[columns.tolist()]
        elif not columns.equals(pd.RangeIndex(len(columns))):
            raise ValueError(f"{name} lacks the columns {listed(absent)}, which the model was fitted with.")
    table = as_table(data, name, like, allow_vector=len(columns) == 1, as_stored=like is None)
    if len(table.columns) != len(columns):
        raise ValueError(
            f"{name} has {len(table.columns)} columns but the model was fitted with {len(columns)}."
        )
    return table
