"""``predict``: the response for new rows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.random import Generator
from scipy import special

from shrinkzoo.em.result import MapFit
from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.distributions.law import as_floats, rv_type
from shrinkzoo.models.families import UNSTATED, Family
from shrinkzoo.models.inputs.limits import refuse_beyond_memory
from shrinkzoo.models.inputs.scalars import as_flag, as_number, tail_outside
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.results.new_rows import NewRows
from shrinkzoo.results.sums import whole_model
from shrinkzoo.results.view import View, view_of

SIMULATIONS = 4000
"""New observations drawn for each row, where a mode's interval has no closed form."""


def predict(
    result: Any,
    X_new: Any,
    *,
    covariates: Any = None,
    offset: Any = None,
    trials: Any = None,
    background: Any = None,
    varying: Any = None,
    times: Any = None,
    interval: float | None = None,
    draws: bool = False,
    noise: bool = False,
    random_seed: Any = None,
    name: str | None = None,
    term: bool = False,
) -> pd.Series | pd.DataFrame | xr.DataArray:
    """The mean response, one row for each row of ``X_new`` and one column for each of several responses.

    For the ordinal family it is each level's probability. For the cox family it is the hazard, relative to
    that of a row at the fitted columns' means. From summary statistics it is a score: the response less that
    of a row of zeros.

    Parameters
    ----------
    result
        A ``MapFit`` or a posterior.
    X_new, covariates
        In original units. A DataFrame's columns are matched by name and an array's by position.
        Covariates may also be left among the columns of ``X_new``. Genotypes from ``read_plink`` are
        aligned on the counted allele, and gaps are filled if the model had ``missing="mean"``.
    offset
        Needed if the model was fitted with one. Pass 0 for none. For a random effect of your own it may be a
        DataArray by chain, draw and row, made of the posterior's draws.
    trials
        Turns a binomial probability into an expected count.
    background
        Needed if the model was fitted with a relationship matrix: the new rows' relationships to the fitted
        ones, (new, fitted). Their relationships to each other may follow, which makes intervals exact.
        A DataFrame is matched by label, and may be the whole square matrix.
    varying
        Needed if the model had varying effects, unless their factors are among the columns of ``X_new``.
        A level that was not fitted is a new one, whose effect is drawn from the fitted ones' distribution.
    times
        For the cox family: give the probability of surviving beyond each of these instead.
    interval
        A probability. Returns a DataFrame with ``estimate`` and that central interval for the mean.
        A ``MapFit``'s is a normal approximation. It allows for the effects that the mode shrank or left out,
        so it need not be centred on the estimate.
    draws
        Return the mean response under each posterior draw, as a (chain, draw, observation) DataArray.
    noise, random_seed
        Make the interval or the draws those of a new observation, not of its mean. An ordinal one is its
        level's number, from 0, and a cox one the time of its event.
    name
        Picks a named submodel, where a posterior holds more than one regression.
    term
        For a term in your own model: give the term's own value, X beta, which is centred if its columns were
        standardised. Otherwise it is the response, for which ``X_new`` has every term's columns, or is a
        dictionary from each one's name to its rows.
    """
    drawn: list[Any] = []
    if as_flag(term, "term"):
        view = view_of(result, name, as_fitted=True)
        if view.family is not UNSTATED:
            raise ValueError("term=True is for a term in your own model. This is a factory's: leave it out.")
    else:
        view, X_new, offset, drawn = whole_model(result, name, X_new, offset)
        if drawn and view.fit is not None and interval is not None:
            raise ValueError(
                "A mode does not know the doubt in the rest of its model. For an interval, use sample."
            )
    view.need_all_effects()
    if view.fit is not None and draws:
        raise ValueError("draws need a posterior, and this is a single mode. Use sample.")
    if draws and interval is not None:
        raise ValueError("Ask for interval or for draws, not both.")
    if noise and not draws and interval is None:
        raise ValueError("noise widens an interval or draws. Ask for one of them too.")
    _refuse_unknown_units(view, noise)
    tail = None if interval is None else tail_outside(interval, "interval")
    rows = NewRows(view, X_new, covariates, offset, trials, background, varying, drawn)
    rng = np.random.default_rng(random_seed if noise or random_seed is not None else 0)
    outcome = _Outcome(view, rows.trials, times, rng if noise else None)
    if view.fit is not None and tail is not None:
        return _around_mode(rows, outcome, view.fit, tail)
    own = view.own if outcome.needs_parameters else []
    if draws:
        needed = 3 * 8 * len(view.beta) * len(rows.index) * outcome.width
        remedy = "Predict fewer rows at a time, or ask for an interval."
        refuse_beyond_memory(needed, f"Every draw for {len(rows.index):,} rows", remedy)
        coords = {"observation": rows.index.to_flat_index().to_numpy()}
        coords |= (
            {} if outcome.across is None else {outcome.across.name or "response": outcome.across.to_numpy()}
        )
        eta = rows.with_own_part(rows.predictor(slice(None)), slice(None), rng)
        values = outcome.values(own, slice(None), eta)
        values = values.reshape(view.beta.chains, -1, *values.shape[1:])
        return xr.DataArray(values, dims=("chain", "draw", *coords), coords=coords)
    parts = []
    for part in blocks(len(rows.index), len(view.beta) * outcome.width // 4):
        eta = rows.predictor(part)
        if tail is None:
            parts.append([outcome.estimate(rows, own, part, eta, None)])
        else:
            values = outcome.values(own, part, rows.with_own_part(eta, part, rng))
            parts.append([outcome.estimate(rows, own, part, eta, values), *outcome.bounds(values, tail)])
    frame = outcome.table(np.concatenate(parts, axis=1), rows.index)
    return frame["estimate"] if tail is None else frame


def _refuse_unknown_units(view: View, noise: bool) -> None:
    if view.record.statistics == "z":
        raise ValueError(
            "This result was fitted to z scores alone, so its effects are per standard deviation of each "
            "variant, which is unknown. To predict from genotypes, give SummaryStatistics beta= and se=."
        )
    if view.record.statistics is not None and noise:
        raise ValueError(
            "Summary statistics do not give the trait's mean, so they predict a score and not an "
            "observation. Leave noise out."
        )


class _Outcome:
    """What is predicted: a mean, probabilities by level or by time or, given a generator, an observation."""

    def __init__(self, view: View, trials: Floats, times: Any, rng: Generator | None) -> None:
        self.view = view
        self.family = view.family
        self.trials = trials
        self.rng = rng
        if rng is not None and self.family is UNSTATED:
            raise ValueError(
                "A term has no noise of its own. Use pm.sample_posterior_predictive on its model."
            )
        if rng is not None and times is not None:
            raise ValueError("noise draws the times themselves. Leave out times.")
        self.curves = None
        if times is not None:
            self.curves = _as_times(times, self.family)
        elif rng is None and view.record.levels is not None:
            self.curves = pd.Index(view.record.levels, name="level")
        self.across = view.responses if self.curves is None else self.curves
        self.width = 1 if self.across is None else len(self.across)
        self.needs_parameters = rng is not None or self.curves is not None

    def mean(self, own: list[Floats], part: slice, eta: Floats) -> Floats:
        """By draw."""
        if self.curves is not None:
            return self._arranged(self.family.curves(eta[..., 0], own, self.curves))
        return self._arranged(self.family.mean(eta) * self.trials[part, None])

    def values(self, own: list[Floats], part: slice, eta: Floats) -> Floats:
        """By draw: the mean, or else an observation."""
        if self.rng is None:
            return self.mean(own, part, eta)
        return self._arranged(_observe(self.family, eta, own, self.trials[part], self.rng))

    def estimate(self, rows: NewRows, own: list[Floats], part: slice, eta: Floats, values: Any) -> Floats:
        """``eta`` leaves out each row's own part of the normal terms. ``values`` are those of an interval."""
        if self.rng is not None and not self.family.has_intercept:  # Their mean is on another scale.
            return np.quantile(values, 0.5, axis=0, method="inverted_cdf")
        return rows.averaged(partial(self.mean, own, part), eta, part)

    def _arranged(self, values: Floats) -> Floats:
        return values.reshape(len(values), -1, *([] if self.across is None else [self.width]))

    def bounds(self, values: Floats, tail: float) -> Floats:
        method: Any = "linear" if self.rng is None else "inverted_cdf"  # A count's bounds are counts.
        return np.quantile(values, [tail, 1 - tail], axis=0, method=method)

    def table(self, columns: Any, index: pd.Index) -> pd.DataFrame:
        named = dict(zip(["estimate", "lower", "upper"], columns, strict=False))
        return replace(self.view, responses=self.across).table(named, index)


def _as_times(times: Any, family: Family) -> pd.Index:
    if not family.is_censored:
        raise ValueError(f"times belongs to the cox family, not to {family.name}.")
    values = [as_number(each, "times", allow_zero=True) for each in np.ravel(times).tolist()]
    if not values:
        raise ValueError("times is empty.")
    return pd.Index(values, name="time")


def _around_mode(rows: NewRows, outcome: _Outcome, fit: MapFit, tail: float) -> pd.DataFrame:
    """A mode's prediction and interval."""
    view = rows.view
    family = rows.family
    known = fit.uncertainty
    if known is None and fit.point:
        raise ValueError("This mode's likelihood links its rows, so it has no interval. Use sample.")
    if known is None:
        raise ValueError("This mode was saved without what an interval needs. Fit it again with fit_map.")
    eta = rows.predictor(slice(None))[0]
    constant = np.ones((len(eta), int("intercept" in view.record.coefficients)))
    features = rows.features.columns(slice(None), known["position"].to_numpy()).T
    centred = np.c_[features, constant, rows.covariates] - known["centre"].to_numpy()
    for term in rows.normal_terms:
        centred -= term.overlap(fit)
    variance = np.sum((centred @ known["root"].to_numpy()) ** 2, axis=2).T
    variance += known["rest"].to_numpy()
    middle = eta + centred @ known["shift"].to_numpy().T if "shift" in known else eta
    if family.has_trials and fit.sparse:
        variance += (middle - eta) ** 2  # The refit's expansion is rough, so the mode may yet be the nearer.
    spread = known["spread"].to_numpy()
    if (own_variance := rows.own_variance(slice(None))) is not None:
        variance += own_variance.T * (spread**2 if family.is_quadratic else 1.0)
    trials = rows.trials[:, None]

    if not outcome.needs_parameters or family.is_quadratic:
        sd = np.sqrt(variance if outcome.rng is None else variance + spread**2)
        reach = -special.stdtrit(known["df"].to_numpy(), tail) * sd
        columns = (
            family.mean(np.array([eta, np.minimum(middle - reach, eta), np.maximum(middle + reach, eta)]))
            * trials
        )
        columns[0] = rows.averaged(family.mean, eta[None], slice(None)) * trials
        return outcome.table(columns.reshape(3, len(eta), *view.beta.across), rows.index)
    rng = outcome.rng or np.random.default_rng(0)
    own = view.own if family.own else [spread]
    parts = []
    for part in blocks(len(eta), SIMULATIONS * outcome.width):
        simulated = rng.normal(middle[part], np.sqrt(variance[part]), (SIMULATIONS, *eta[part].shape))
        values = outcome.values([each.repeat(SIMULATIONS, axis=0) for each in own], part, simulated)
        estimate = outcome.estimate(rows, own, part, eta[None, part], values)
        parts.append([estimate, *outcome.bounds(values, tail)])
    return outcome.table(np.concatenate(parts, axis=1), rows.index)


def _observe(family: Family, eta: Floats, own: list[Floats], trials: Floats, rng: Generator) -> Floats:
    if family.is_quadratic and own[0].ndim == 3:
        return eta + rng.standard_normal(eta.shape) @ np.linalg.cholesky(own[0]).mT
    if family.has_trials:  # PyTensor's interpreter is a hundred times slower at this one.
        return rng.binomial(trials.astype(int), family.mean(eta[..., 0])).astype(float)
    law = rv_type(family, len(own) + 2)
    if all(each.ndim == 1 for each in own):
        response = law.rv_op(
            *as_floats(eta[..., 0], *(each[:, None] for each in own), trials), size=eta.shape[:2]
        )
        return pm.draw(response, random_seed=rng, mode="FAST_COMPILE").astype(float)
    inputs = [pt.tensor(shape=each.shape[1:], dtype="float64") for each in (eta[..., 0], *own)]
    response = law.rv_op(*inputs, trials, size=eta.shape[1:2])
    draw = pm.pytensorf.compile(inputs, response, random_seed=int(rng.integers(2**62)), mode="FAST_COMPILE")
    return np.array([draw(*values) for values in zip(eta[..., 0], *own, strict=True)])
