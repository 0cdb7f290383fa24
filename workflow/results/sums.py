"""The response of a model with terms: their sum, inside the likelihood that the result remembers."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from shrinkzoo.models.families import UNSTATED
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.record import AROUND
from shrinkzoo.results.layout import SAMPLE, dataset, for_draws_of
from shrinkzoo.results.new_rows import NewRows
from shrinkzoo.results.points import mode_of
from shrinkzoo.results.view import View, prefix_of, regressions_in, view_of

NO_RESPONSE = (
    "This result is of a term in your own model, and cannot give the response: that needs a result of "
    "shrinkzoo's sample or fit_map, and terms that are added in one likelihood of a familiar family. "
    'Give the term pm.Data("X", X), and after sampling call pm.set_data({"X": X_new}) and '
    "pm.sample_posterior_predictive. For the term's own value, which has no intercept and no link, pass "
    "term=True."
)
NO_OFFSET = {
    is_factory: "The model has variables of its own that differ from row to row, such as a random effect. "
    f"Pass offset= with {what}: numbers (0 for none), or a DataArray by chain, draw and row, made of the "
    "posterior's draws."
    for is_factory, what in [
        (True, "the new rows' whole offset, less any terms in it"),
        (False, "what they add to the new rows, besides any intercept that stands alone in the sum"),
    ]
}


class Whole(NamedTuple):
    """As if one factory had made the model."""

    view: View
    X: Any
    offset: Any
    drawn: list[Callable[[slice], Floats]]
    """What else the linear predictor holds: each gives (draws, those rows, 1 or responses)."""


def whole_model(result: Any, name: str | None, X: Any, offset: Any) -> Whole:
    """``X`` may map each regression's name to its own. ``offset`` may have a value for each draw."""
    owner, kept = _kept(result)
    if not kept and name is None and type(result) is dict:
        raise ValueError(NO_RESPONSE)
    view = view_of(result, owner if name is None else name, as_fitted=True)
    if kept and view.family is UNSTATED:
        view = view_of(result, owner, as_fitted=True)
    is_factory = view.family is not UNSTATED
    # A factory that is named, and is given its offset, needs nothing of the terms in that offset.
    stands_alone = is_factory and name is not None and offset is not None and not isinstance(X, Mapping)
    drawn: list[Callable[[slice], Floats]] = []
    if kept and not stands_alone:
        view, X, drawn = _with_the_rest(result, view, owner, kept, X, has_offset=offset is not None)
    elif not is_factory:
        raise ValueError(NO_RESPONSE)
    if isinstance(offset, xr.DataArray) and set(SAMPLE) <= set(offset.dims):
        values = _by_draw(view, offset).to_numpy()
        if values.shape[0] * values.shape[1] != len(view.beta) or view.fit is not None:
            raise ValueError("offset must have the same chains and draws as result.")
        drawn.append(partial(_rows_of, values.reshape(len(view.beta), *(*values.shape[2:], 1, 1)[:2])))
        offset = np.zeros(values.shape[2]) if values.ndim > 2 else 0.0
    return Whole(view, X, offset, drawn)


def _with_the_rest(
    result: Any, view: View, owner: str | None, kept: dict[str, xr.DataArray], X: Any, *, has_offset: bool
) -> tuple[View, Any, list[Callable[[slice], Floats]]]:
    """The owner's view with the likelihood's parameters, its own X, and what else adds to its predictor."""
    is_factory = view.family is not UNSTATED
    by_draw = {key: _by_draw(view, each) for key, each in kept.items()}
    rest, common = (by_draw.pop(key).to_numpy().reshape(-1, 1, 1) for key in ("rest", "common"))
    about = kept["rest"].attrs
    others = json.loads(about["terms"])
    drawn: list[Callable[[slice], Floats]] = []
    for other in others:
        rows = NewRows(view_of(result, other, as_fitted=True), _own(X, other, others), None, None, None)
        rows.view.need_all_effects()
        drawn.append(rows.predictor)
    X = _own(X, owner, others)
    is_alike = not np.isnan(rest).any()
    if not (is_alike or has_offset):
        raise ValueError(NO_OFFSET[is_factory])
    if not (is_factory and has_offset):
        drawn.append(lambda _: rest if is_alike else common)
    record = replace(view.record, offset="none")
    if not is_factory:
        record = replace(record, family=about["family"], spread=1.0)
    return replace(view, record=record, variables={**view.variables, **by_draw}), X, drawn


def _kept(result: Any) -> tuple[str | None, dict[str, xr.DataArray]]:
    """The regression that holds what ``around`` found, and that."""
    holders: dict[str | None, Any]
    if (mode := mode_of(result)) is not None:
        holders = {
            name: (fit.parameters, "") for name, fit in ({None: mode} if mode is result else result).items()
        }
    else:
        statistics = dataset(result, "sample_stats").data_vars if regressions_in(result) else {}
        holders = {name: (statistics, prefix_of(name)) for name in regressions_in(result)}
    for name, (held, prefix) in holders.items():
        start = prefix + AROUND
        if kept := {str(key).removeprefix(start): held[key] for key in held if str(key).startswith(start)}:
            return name, kept
    return None, {}


def _by_draw(view: View, values: xr.DataArray) -> xr.DataArray:
    """By chain and draw, in the posterior's order."""
    if view.layout is None:
        return values.expand_dims(SAMPLE) if not values.ndim else values
    posterior = view.layout.posterior
    values = for_draws_of(posterior, values)
    if not all(values.get_index(dim).equals(posterior.get_index(dim)) for dim in SAMPLE):
        values = values.sel({dim: posterior[dim] for dim in SAMPLE})
    return values.transpose(*SAMPLE, ...)


def _rows_of(values: Floats, rows: slice) -> Floats:
    return values if values.shape[1] == 1 else values[:, rows]


def _own(X: Any, name: str | None, others: list[str]) -> Any:
    if isinstance(X, Mapping):
        if (name or "") not in X:
            raise ValueError(f"X_new lacks the rows of the regression {name or ''!r}. It has {listed(X)}.")
        return X[name or ""]
    if others and not isinstance(X, pd.DataFrame):
        raise ValueError(
            f"The response depends on the terms {listed(others)} too. Give X_new as a dictionary from each "
            "regression's name to its rows, or as one DataFrame with all their columns."
        )
    return X
