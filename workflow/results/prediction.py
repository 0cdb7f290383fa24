"""``predict``: the response for new rows."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.random import Generator
from scipy import special

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.columns import blocks
from shrinkzoo.models.data.scalars import tail_outside
from shrinkzoo.models.distributions.law import as_floats, rv_type
from shrinkzoo.models.families import Family
from shrinkzoo.results.new_rows import NewRows
from shrinkzoo.results.view import view_of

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
        Covariates may also be left among the columns of ``X_new``. Genotypes from ``read_plink`` are
        aligned on the counted allele, and gaps are filled if the model had ``missing="mean"``.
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
    view = view_of(result, name, as_fitted=True)
    view.need_all_effects()
    if view.fit is not None and draws:
        raise ValueError("draws need a posterior, and this is a single mode. Use sample.")
    if draws and interval is not None:
        raise ValueError("Ask for interval or for draws, not both.")
    if noise and not draws and interval is None:
        raise ValueError("noise widens an interval or draws. Ask for one of them too.")
    tail = None if interval is None else tail_outside(interval, "interval")
    rows = NewRows(view, X_new, covariates, offset, trials)
    rng = np.random.default_rng(random_seed)

    def outcomes(part: slice) -> tuple[Floats, Floats]:
        eta = rows.predictor(part)
        mean = rows.family.mean(eta) * rows.trials[part, None]
        values = _observe(rows.family, eta, view.spread, rows.trials[part], rng) if noise else mean
        shape = (len(view.beta), -1, *view.beta.across)
        return mean.reshape(shape), values.reshape(shape)

    if view.fit is not None and tail is not None:
        return _around_mode(rows, view.fit.uncertainty, tail, rng if noise else None)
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
    frame = view.table(columns, rows.index)
    return frame["estimate"] if tail is None else frame


def _around_mode(rows: NewRows, known: xr.Dataset | None, tail: float, rng: Generator | None) -> pd.DataFrame:
    """A mode's prediction and interval: for the mean or, given a generator, for a new observation."""
    view = rows.view
    family = rows.family
    if known is None:
        raise ValueError("This mode was saved without what an interval needs. Fit it again with fit_map.")
    eta = rows.predictor(slice(None))[0]
    constant = np.ones((len(eta), int("intercept" in view.record.coefficients)))
    features = rows.features.columns(slice(None), known["position"].to_numpy()).T
    centred = np.c_[features, constant, rows.covariates] - known["centre"].to_numpy()
    variance = np.sum((centred @ known["root"].to_numpy()) ** 2, axis=2).T
    variance += known["rest"].to_numpy()
    spread = known["spread"].to_numpy()
    trials = rows.trials[:, None]

    if rng is None or family.has_noise_scale:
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
    return view.table({key: values.reshape(shape) for key, values in columns.items()}, rows.index)


def _observe(family: Family, eta: Floats, spread: Floats, trials: Floats, rng: Generator) -> Floats:
    if spread.ndim == 3:
        return eta + rng.standard_normal(eta.shape) @ np.linalg.cholesky(spread).mT
    if family.has_trials:  # PyTensor's interpreter is a hundred times slower at this one.
        return rng.binomial(trials.astype(int), family.mean(eta[..., 0])).astype(float)
    law = rv_type(family, 3)
    response = law.rv_op(*as_floats(eta[..., 0], spread[:, None], trials), size=eta.shape[:2])
    return pm.draw(response, random_seed=rng, mode="FAST_COMPILE").astype(float)
