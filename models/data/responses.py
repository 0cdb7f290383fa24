"""Several Gaussian responses on one set of features, with a full residual covariance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from shrinkzoo.models.arrays import Floats, Tensor
from shrinkzoo.models.data.design import Design, prepare
from shrinkzoo.models.data.inputs import as_table, listed, refuse_rival_orders, to_pandas_or_array
from shrinkzoo.models.data.offsets import can_change, typical_value
from shrinkzoo.models.data.outcome import response_summary
from shrinkzoo.models.description import Description
from shrinkzoo.models.distributions.covariance import InverseWishart, NormalRows
from shrinkzoo.models.distributions.law import add_variable
from shrinkzoo.models.distributions.product import times_columns
from shrinkzoo.models.regression import Prior, add_dimension, open_model


@dataclass(frozen=True, eq=False)
class Responses:
    """A design for each response. They share their columns, and each has its own unit.

    A missing entry is NaN in that design's ``y``. Working coefficients are (columns, responses).
    """

    designs: tuple[Design, ...]
    names: pd.Index | None
    """None for a one-dimensional ``y``, whose results have no response dimension."""

    @property
    def first(self) -> Design:
        return self.designs[0]

    @property
    def q(self) -> int:
        return len(self.designs)

    def stacked(self, field: str) -> Floats:
        """A field of the designs, with a leading axis for the response."""
        return np.array([getattr(design, field) for design in self.designs])

    @property
    def prior_mean(self) -> Floats:
        """Of the working coefficients: zero, but for the intercepts."""
        return np.array([np.r_[np.zeros(design.p), design.unshrunk_prior()[0]] for design in self.designs]).T

    def named(self, coef: Floats, covariance: Floats) -> dict[str, Any]:
        """Working values as the model's own variables."""
        if self.names is None:
            return self.first.named(coef[:, 0], np.sqrt(covariance[0, 0]))
        each = [design.named(column, 1.0) for design, column in zip(self.designs, coef.T, strict=True)]
        values = {name: np.stack([one[name] for one in each], axis=-1) for name in each[0] if name != "sigma"}
        unit = self.stacked("y_scale")
        return values | ({"Sigma": covariance * np.outer(unit, unit)} if self.first.spread is None else {})

    def unnamed(self, values: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """The inverse of ``named``."""
        if self.names is None:
            coef, sigma = self.first.unnamed(values)
            return coef[:, None], np.array([[sigma**2]])
        parts = [values[name] for name in ("beta", "intercept", "covariate_effect") if name in values]
        coef = np.column_stack(
            [d.to_working(c) for d, c in zip(self.designs, np.vstack(parts).T, strict=True)]
        )
        unit = self.stacked("y_scale")
        return coef, values["Sigma"] / np.outer(unit, unit)


def designs_of(description: Description) -> tuple[Design, ...]:
    return description.designs


def observed_and_offset(description: Description) -> tuple[Floats, Floats]:
    """Each is (rows, responses), in original units."""
    designs = description.with_current_offset().designs
    return np.array([d.original_y for d in designs]).T, np.array([d.offset * d.y_scale for d in designs]).T


def prepare_responses(X: Any, y: Any, **shared: Any) -> Responses:
    """As ``prepare``, but ``y`` may have several columns, with gaps. ``offset`` may have as many."""
    if np.ndim(y) != 2:
        return Responses((prepare(X, y, **shared),), None)
    q, family = np.shape(y)[1], shared.get("family", "gaussian")
    if family != "gaussian":
        if q > 1:
            raise ValueError(
                f"y has {q} columns, but several responses need the gaussian family, not {family}."
            )
        return Responses((prepare(X, y, **shared),), None)
    refuse_rival_orders(X, y=y, **{key: shared.get(key) for key in ("covariates", "offset")})
    table = as_table(X, "X", as_stored=True, allow_missing=True)
    responses = as_table(y, "y", table, allow_missing=True)
    if shared.get("sigma") is not None:
        raise ValueError("sigma can be fixed only for a one-dimensional y. Several responses have a Sigma.")

    offset: Any = shared.get("offset")
    shifts = np.zeros(responses.values.shape)
    if isinstance(offset, Variable):
        shifts = as_table(typical_value(offset, responses.values), "offset", table).values
        shared = shared | {"offset": 0.0}
    elif np.ndim(offset) == 2:
        offset = to_pandas_or_array(offset, "offset")
        if isinstance(offset, pd.DataFrame) and set(offset.columns) == set(responses.columns):
            offset = offset[responses.columns]
        shifts, shared = as_table(offset, "offset", table).values, shared | {"offset": 0.0}
        if shifts.shape[1] != q:
            raise ValueError(f"offset has {shifts.shape[1]} columns but y has {q}.")
    # The columns are prepared once, with a stand-in response and no scaling of it.
    base = prepare(X, np.random.default_rng(0).random(table.n), **shared)
    if isinstance(offset, Variable) and can_change(offset):
        base = replace(base, offset_tensor=offset)

    designs = []
    for name, values, shift in zip(responses.columns, responses.values.T.copy(), shifts.T, strict=True):
        shift, seen = shift + base.offset * base.y_scale, ~np.isnan(values)
        if seen.sum() < 2 or np.ptp((values - shift)[seen]) == 0:
            raise ValueError(f"y's column {listed([name])} has fewer than two different values. Drop it.")
        spread, level = response_summary(
            base.family, values[seen], base.trials, shift[seen], base.has_intercept, None
        )
        unit = spread if shared.get("standardize", True) else 1.0
        scaled: dict[str, Any] = {"y": values, "offset": shift, "y_spread": spread, "null_eta": level}
        designs.append(
            replace(base, original_y=values, y_scale=unit, **{k: v / unit for k, v in scaled.items()})
        )
    return Responses(tuple(designs), responses.columns)


def build_responses(
    responses: Responses,
    prior: Prior,
    noise_scale: float,
    add_coefficients: Callable[[tuple[str, ...], Tensor], Mapping[str, Tensor]],
) -> pm.Model:
    """The conjugate form of ``build`` for a two-dimensional ``y``.

    ``add_coefficients`` takes the dimensions of ``beta`` and Sigma, in original units.
    """
    design, q, unit = responses.first, responses.q, responses.stacked("y_scale")
    p, first, rows = design.p, design.first_covariate, NormalRows(responses.q)
    with open_model(design, prior) as model:
        across, down = (add_dimension(name, responses.names) for name in ("response", "other_response"))
        covariance = add_variable("Sigma", InverseWishart(q), noise_scale * unit**2, dims=(across, down))
        variables = {"Sigma": covariance}
        variables |= add_coefficients((add_dimension("feature", design.features), across), covariance)
        wide, blocks = design.conjugate_sd**2 * covariance, [variables["beta"]]
        if len(design.covariates):
            dims = (add_dimension("covariate", design.covariates), across)
            each = wide / design.scale[first:, None, None] ** 2
            blocks.append(
                add_variable("covariate_effect", rows, np.zeros((len(design.covariates), q)), each, dims=dims)
            )
            variables["covariate_effect"] = blocks[-1]
        if design.has_intercept:
            shift = np.delete(design.centre, p) @ pt.concatenate(blocks)
            level = responses.stacked("null_eta") * unit - shift
            variables["intercept"] = add_variable("intercept", rows, level, wide, dims=across)
            blocks.insert(1, (variables["intercept"] + shift)[None])

        offset = (
            responses.stacked("offset").T * unit if design.offset_tensor is None else design.offset_tensor
        )
        mean = times_columns(pt.concatenate(blocks).T * design.scale, design.columns).T
        observed = responses.stacked("original_y").T
        response = add_variable(
            "y",
            NormalRows(q, gaps=bool(np.isnan(observed).any())),
            mean + (offset[:, None] if offset.ndim == 1 else offset),
            covariance,
            observed=pt.constant(observed),  # As an array, its gaps would become variables of their own.
            dims=(add_dimension("observation", design.rows), across),
        )
    Description(design, prior, variables, response).mark()
    return model
