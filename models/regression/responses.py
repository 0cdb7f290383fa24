"""The responses of one regression: one of any family, or several Gaussian ones with a full covariance."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from shrinkzoo.models.families import as_family
from shrinkzoo.models.inputs.limits import MOST_RESPONSES, refuse_above
from shrinkzoo.models.inputs.offsets import can_change, typical_value
from shrinkzoo.models.inputs.scalars import as_number
from shrinkzoo.models.inputs.tables import (
    as_table,
    listed,
    no_columns,
    refuse_rival_orders,
    to_pandas_or_array,
)
from shrinkzoo.models.likelihoods.outcome import response_summary
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.numerics.evidence import Noise
from shrinkzoo.models.regression.covariances import first_fit
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.from_statistics import prepare_statistics
from shrinkzoo.models.regression.information import attainable_gain, null_information
from shrinkzoo.models.regression.pilot.noise import refitted_sigma
from shrinkzoo.models.regression.preparation import has_no_columns, prepare, prepare_term
from shrinkzoo.models.statistics.summary import SummaryStatistics
from shrinkzoo.models.terms.prior import Prior, Setting


@dataclass(frozen=True, eq=False)
class Responses:
    """A design for each response. They share their columns, and each has its own unit.

    A missing entry is NaN in that design's ``y``. Working coefficients are (columns, responses).
    """

    designs: tuple[Design, ...]
    names: pd.Index | None = None
    """None for a one-dimensional ``y``, whose results have no response dimension."""
    noise_scale: float | None = None
    """Given in the conjugate form, where Sigma ~ InvWishart(q + 2, this * ``noise_profile``) in working
    units, and the unshrunk priors scale with Sigma."""
    noise_profile: Floats | None = None
    """(responses, responses). None is the identity."""
    is_k_given: bool = False
    origin: Setting | None = None
    """Where these were derived from the user's own: the setting of those, to which the prior was scaled."""

    @property
    def first(self) -> Design:
        return self.designs[0]

    @property
    def q(self) -> int:
        return len(self.designs)

    def derived(self, designs: Iterable[Design], **changes: Any) -> "Responses":
        """Other designs under the same prior."""
        return replace(self, designs=tuple(designs), origin=self.setting, **changes)

    @cached_property
    def setting(self) -> Setting:
        if self.origin is not None:
            return self.origin
        design = self.first
        return Setting(
            kept=design.columns.kept,
            n=design.sample_size,
            q=self.q,
            column_scale=design.columns.scale[: design.p],
            mean_squares=design.columns.mean_squares,
            unit=design.likelihood.unit,
            reach=float(self.reach.max()),
            row_information=partial(null_information, design),
            attainable_gain=partial(attainable_gain, design),
            has_background=design.background is not None,
            units=tuple(self.unit),
            first_fit=partial(first_fit, self.designs) if self.q > 1 else None,
        )

    @property
    def noise(self) -> Noise:
        """Of the conjugate form."""
        design = self.first
        if not design.family.has_noise_scale:
            return Noise(False, np.eye(1), design.sample_size)
        if design.likelihood.spread is None:
            profile = np.eye(self.q) if self.noise_profile is None else self.noise_profile
            return Noise(True, (self.noise_scale or 1.0) * profile, design.sample_size)
        return Noise(False, design.likelihood.spread**2 * np.eye(1), design.sample_size)

    @property
    def normal_unit(self) -> float | None:
        """What the normal terms' standard deviations are relative to, or None if that is the noise's."""
        likelihood = self.first.likelihood
        follows_noise = likelihood.is_quadratic and (self.noise_scale is not None or self.first.can_whiten)
        return None if follows_noise else likelihood.reach * likelihood.unit

    def under(self, prior: Prior) -> "Responses":
        """With any default k replaced by the prior's estimate of the noise, times q.

        The inverse Wishart favours a Sigma of about its scale over q + 2. Without that factor, features would
        gain by fitting the noise of many responses.
        """
        if self.is_k_given or (estimate := prior.noise_estimate) is None:
            return self
        k = float(np.diag(estimate).mean())
        return replace(self, noise_scale=k, noise_profile=self.q * estimate / k)

    @property
    def wide_slab(self) -> float:
        """A variance, in units of Sigma, at which one effect could explain the whole response.

        Solvers start there. From a narrow slab they can settle on many groups that each do a little.
        """
        noise = (self.noise_scale or 1.0) if self.noise.learned else self.noise.scale[0, 0]
        signal = np.mean(self.reach**2) / noise
        return float(min(signal, 100.0) / self.first.columns.mean_squares.mean())

    def observed_and_offset(self) -> tuple[Floats, Floats]:
        """Each is (rows, responses), in original units."""
        return np.column_stack(
            [design.observed.original_y for design in self.designs]
        ), self.offset.T * self.unit

    @property
    def y(self) -> Floats:
        """In working units. Like the next five, it has a leading axis for the response."""
        return np.array([design.observed.y for design in self.designs])

    @property
    def gaps(self) -> Bools:
        """(responses, rows). Only a table of responses may have any."""
        return np.isnan(self.y) if self.names is not None else np.zeros((1, self.first.n), dtype=bool)

    @property
    def offset(self) -> Floats:
        return np.array([design.offset for design in self.designs])

    @property
    def unit(self) -> Floats:
        return np.array([design.likelihood.unit for design in self.designs])

    @property
    def reach(self) -> Floats:
        return np.array([design.likelihood.reach for design in self.designs])

    @property
    def level(self) -> Floats:
        return np.array([design.likelihood.level for design in self.designs])

    @property
    def prior_mean(self) -> Floats:
        """(columns, responses)."""
        return np.column_stack([design.prior_mean for design in self.designs])

    def named(self, coef: Floats, covariance: Floats) -> dict[str, Any]:
        """Working values as the model's own variables. Any leading axes are kept."""
        if self.names is None:
            return self.first.named(coef[..., 0], np.sqrt(covariance[..., 0, 0]))
        each = [design.named(coef[..., c], 1.0) for c, design in enumerate(self.designs)]
        values = {name: np.stack([one[name] for one in each], axis=-1) for name in each[0] if name != "sigma"}
        unit = self.unit
        return values | (
            {"Sigma": covariance * np.outer(unit, unit)} if self.first.likelihood.spread is None else {}
        )

    def unnamed(self, values: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """The inverse of ``named``."""
        if self.names is None:
            coef, sigma = self.first.unnamed(values)
            return coef[:, None], np.array([[sigma**2]])
        parts = [values[name] for name in ("beta", "intercept", "covariate_effect") if name in values]
        coef = np.column_stack(
            [d.to_working(c) for d, c in zip(self.designs, np.vstack(parts).T, strict=True)]
        )
        unit = self.unit
        return coef, values["Sigma"] / np.outer(unit, unit)


def one_response(X: Any, y: Any = None, **shared: Any) -> Responses:
    if isinstance(X, SummaryStatistics):
        return Responses((prepare_statistics(X, y=y, **shared),))
    if y is None:
        raise TypeError("y must be an array, but it is missing. Only SummaryStatistics need no y.")
    return Responses((prepare(X, y, **shared),))


def separate_responses(X: Any, y: Any = None, **shared: Any) -> Responses:
    """One response, or several that each have a copy of the prior, in units of their pilot sigma."""
    if np.ndim(y) != 2 or np.shape(y)[1] < 2 or isinstance(X, SummaryStatistics):
        return one_response(X, y, **shared)
    responses = _several(X, y, **shared)
    variances = [refitted_sigma(design) ** 2 for design in responses.designs]
    return replace(responses, noise_scale=1.0, noise_profile=np.diag(variances))


def no_response(X: Any, *, conjugate: bool, **shared: Any) -> Responses:
    """A term's."""
    return Responses((prepare_term(X, **shared),), noise_scale=1.0 if conjugate else None)


def conjugate_responses(X: Any, y: Any = None, *, k: float | None = None, **shared: Any) -> Responses:
    """``y`` may have several columns, with gaps, and ``offset`` as many."""
    are_several = np.ndim(y) == 2 and not isinstance(X, SummaryStatistics)
    responses = _several(X, y, **shared) if are_several else one_response(X, y, **shared)
    if responses.first.likelihood.spread is not None or not responses.first.family.is_quadratic:
        if k is not None:
            raise ValueError(
                "k is the prior mean of the noise variance, which this model does not learn. Leave it out."
            )
        k = 1.0
    is_given = k is not None
    if k is None:
        k = float(np.mean([refitted_sigma(design) ** 2 for design in responses.designs]))
    return replace(responses, noise_scale=as_number(k, "k"), is_k_given=is_given)


def _several(X: Any, y: Any, **shared: Any) -> Responses:
    q = np.shape(y)[1]
    family = shared.get("family", "gaussian")
    if not as_family(family).is_quadratic:
        if q > 1:
            raise ValueError(
                f"y has {q} columns, but several responses need the gaussian family, not {family}."
            )
        return one_response(X, y, **shared)
    remedy = "If its rows are the responses, transpose it. To fit each response on its own, use fit_many."
    refuse_above(MOST_RESPONSES, q, "y has {} columns, each a response", remedy)
    refuse_rival_orders(X, y=y, **{key: shared.get(key) for key in ("covariates", "offset")})
    table = no_columns(X, y) if has_no_columns(X) else as_table(X, "X", as_stored=True, allow_missing=True)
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
        shifts = as_table(offset, "offset", table).values
        shared = shared | {"offset": 0.0}
        if shifts.shape[1] != q:
            raise ValueError(f"offset has {shifts.shape[1]} columns but y has {q}.")
    # The columns are prepared once, with a stand-in response and no scaling of it.
    base = prepare(
        pd.DataFrame(index=table.rows) if X is None and table.rows is not None else X,
        np.random.default_rng(0).random(table.n),
        **shared,
    )
    if isinstance(offset, Variable) and can_change(offset):
        base = replace(base, offset_tensor=offset)

    designs = []
    for name, values, shift in zip(responses.columns, responses.values.T.copy(), shifts.T, strict=True):
        shift = shift + base.offset * base.likelihood.unit
        seen = ~np.isnan(values)
        if seen.sum() < 2 or np.ptp((values - shift)[seen]) == 0:
            raise ValueError(f"y's column {listed([name])} has fewer than two different values. Drop it.")
        spread, level = response_summary(
            base.family, values[seen], np.ones(table.n), shift[seen], base.columns.has_intercept, None
        )
        unit = spread if shared.get("standardize", True) else 1.0
        likelihood = replace(
            base.observed, original_y=values, unit=unit, reach=spread / unit, level=level / unit
        )
        designs.append(replace(base, likelihood=likelihood, offset=shift / unit))
    return Responses(tuple(designs), responses.columns)
