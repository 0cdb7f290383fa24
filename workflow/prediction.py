"""``predict``: the response for new rows."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse
import xarray as xr
from scipy import special

from shrinkzoo.em.linearised import spreads
from shrinkzoo.estimates import Estimates, by_response, estimates
from shrinkzoo.likelihood import add_unshrunk
from shrinkzoo.models.arrays import Floats, Ints
from shrinkzoo.models.columns import blocks
from shrinkzoo.models.design import as_trials
from shrinkzoo.models.distributions.law import as_floats, rv_type
from shrinkzoo.models.families import Family, as_family
from shrinkzoo.models.inputs import Table, as_probability, as_table, as_vector, listed

SIMULATIONS = 4000
"""New observations drawn for each row, where a mode's interval has no closed form."""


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
        A ``MapFit``'s is a normal approximation. It takes the zeros and the prior's scales as known, so it
        leaves out the doubt over which features matter.
    draws
        Return the mean response under each posterior draw, as a (chain, draw, observation) DataArray.
    noise, random_seed
        Make the interval or the draws those of a new observation, not of its mean.
    name
        Picks a named submodel, where a posterior holds more than one regression.
    """
    view = estimates(result, name)
    if view.fit is not None and draws:
        raise ValueError("draws need a posterior, and this is a single mode. Use sample.")
    if draws and interval is not None:
        raise ValueError("Ask for interval or for draws, not both.")
    if noise and not draws and interval is None:
        raise ValueError("noise widens an interval or draws. Ask for one of them too.")
    tail = None if interval is None else (1 - as_probability(interval, "interval")) / 2
    rows, rng = NewRows(view, X_new, covariates, offset, trials), np.random.default_rng(random_seed)

    def outcomes(part: slice) -> tuple[Floats, Floats]:
        eta, shape = rows.predictor(part), (len(view.beta), -1, *view.beta.across)
        mean = rows.family.mean(eta) * rows.trials[part, None]
        return mean.reshape(shape), (
            _observe(rows.family, eta, view.spread, rows.trials[part], rng) if noise else mean
        ).reshape(shape)

    if view.fit is not None and tail is not None:
        return _around_mode(rows, tail, rng if noise else None)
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

    def columns(self, rows: slice, features: Ints) -> Floats:
        """(those features, those rows)."""
        part = self.table.values[rows][:, features].T
        return np.asarray(part.toarray() if scipy.sparse.issparse(part) else part, dtype=float)

    def predictor(self, rows: slice) -> Floats:
        """(draws, those rows, responses)."""
        shrunk = self.view.beta.times(partial(self.columns, rows))
        return add_unshrunk(self.view, shrunk, self.covariates[rows], self.offset[rows])


def _around_mode(rows: NewRows, tail: float, rng: np.random.Generator | None) -> pd.DataFrame:
    """A mode's prediction and interval: for the mean or, given a generator, for a new observation."""
    view, family = rows.view, rows.family
    known = None if view.fit is None else view.fit.uncertainty
    if view.fit is None or known is None:
        raise ValueError("This mode was saved without what an interval needs. Fit it again with fit_map.")
    eta = rows.predictor(slice(None))[0]
    constant = np.ones((len(eta), int("intercept" in view.about["coefficients"].split())))
    terms = np.c_[rows.columns(slice(None), known["position"].to_numpy()).T, constant, rows.covariates]
    variance = np.sum(((terms - known["centre"].to_numpy()) @ known["root"].to_numpy()) ** 2, axis=2).T
    variance += known["rest"].to_numpy()
    spread = spreads(view.fit) * known["inflation"].to_numpy() ** (2 / (family.phi_power or 2))
    trials = rows.trials[:, None]

    if rng is None or family.name == "gaussian":
        sd = np.sqrt(variance if rng is None else variance + spread**2)
        reach = -special.stdtrit(known["df"].to_numpy(), tail) * sd
        bounds = family.mean(np.array([eta - reach, eta + reach])) * trials
    else:
        parts = []
        for part in blocks(len(eta), SIMULATIONS):
            simulated = rng.normal(eta[part], np.sqrt(variance[part]), (SIMULATIONS, *eta[part].shape))
            outcomes = _observe(family, simulated, spread.repeat(SIMULATIONS), rows.trials[part], rng)
            parts.append(np.quantile(outcomes, [tail, 1 - tail], axis=0, method="inverted_cdf"))
        bounds = np.concatenate(parts, axis=1)
    shape = (len(eta), *view.beta.across)
    columns = {"estimate": family.mean(eta) * trials, "lower": bounds[0], "upper": bounds[1]}
    return by_response({key: values.reshape(shape) for key, values in columns.items()}, rows.index, view)


def _observe(family: Family, eta: Floats, spread: Floats, trials: Floats, rng: np.random.Generator) -> Floats:
    if spread.ndim == 3:
        return eta + rng.standard_normal(eta.shape) @ np.linalg.cholesky(spread).mT
    law = rv_type(family, 3)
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
