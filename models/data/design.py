"""The one place where data are checked and standardised, and results mapped back.

Samplers and EM see only *working units*: centred, scaled columns and, for a Gaussian response, a
scaled ``y``. Their coefficient vector holds the features, then the intercept, then the covariates.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
from pytensor.graph.basic import Variable

from shrinkzoo.models.arrays import Floats, Tensor
from shrinkzoo.models.data.columns import blocks, standardise
from shrinkzoo.models.data.inputs import as_table, as_vector, listed, refuse_rival_orders
from shrinkzoo.models.data.kept import (
    NO_COLUMNS,
    Kept,
    NoFeaturesError,
    fills_gaps,
    survey,
    warn_of_constants,
)
from shrinkzoo.models.data.offsets import can_change, check_scale, is_random, typical_value
from shrinkzoo.models.data.outcome import as_response, as_successes, as_trials, response_summary
from shrinkzoo.models.data.provenance import Provenance
from shrinkzoo.models.data.scalars import as_number
from shrinkzoo.models.families import Family, as_family

UNSHRUNK_SD = 10.0
"""Prior standard deviation of the intercept and of each standardised covariate's effect."""
FLAT_VARIANCE = 1e10
"""What EM uses in its place, as Yi and Ma (2012) do."""
LOG_SPREAD_SD = 1.5
"""Prior standard deviation of log sigma or log dispersion."""


@dataclass(frozen=True, eq=False)
class Design:
    """A checked regression problem with ``n`` rows and ``p`` features."""

    family: Family
    rows: pd.Index
    given_rows: pd.Index | None
    """X's own row labels, if it had any. ``rows`` are numbers where these cannot be a coordinate."""
    kept: Kept
    """Which of X's columns are the features."""
    kept_covariates: Kept
    has_intercept: bool
    columns: Any
    """(p + intercept + covariates, n): the model matrix in working units, transposed. It may be packed."""
    centre: Floats
    scale: Floats
    """Each row of ``columns`` is (original - centre) / scale."""
    y: Floats
    """The response in working units: the original divided by ``y_scale``."""
    y_scale: float
    y_spread: float
    """The standard deviation of a Gaussian response in working units; 1 for the other families."""
    null_eta: float
    """A rough intercept for the model with nothing else in it, in working units."""
    original_y: Floats
    success: str | None
    """The level that was coded as 1, if the response was text."""
    trials: Floats
    offset: Floats
    """In working units. For a tensor, its value when the model was built: a typical one, if random."""
    offset_tensor: Tensor | None
    """An offset that depends on the user's own variables or ``pm.Data``, in original units."""
    has_offset: bool
    spread: float | None
    """Sigma or the dispersion in working units; 1 where the family has neither; None if it is learned."""
    unshrunk_sd: float | None
    provenance: Provenance

    @cached_property
    def features(self) -> pd.Index:
        return self.kept.names

    @cached_property
    def covariates(self) -> pd.Index:
        return self.kept_covariates.names

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def p(self) -> int:
        return len(self.features)

    @property
    def by_feature(self) -> dict[str, Any]:
        """What a result must remember of each feature, to read new rows as it read these."""
        fill = {} if self.kept.fill is None else {"fill": self.kept.fill}
        return self.provenance.by_feature | {"position": self.kept.positions} | fill

    @cached_property
    def norms(self) -> Floats:
        """Each column's sum of squares."""
        parts = (self.columns[block] for block in blocks(*self.columns.shape))
        return np.concatenate([np.einsum("ji,ji->j", part, part) for part in parts])

    @property
    def mean_squares(self) -> Floats:
        """Each feature's mean square."""
        return self.norms[: self.p] / self.n

    @property
    def unit(self) -> Floats:
        """What a working coefficient of 1 is in original units."""
        return self.y_scale / self.scale

    @property
    def first_covariate(self) -> int:
        return self.p + self.has_intercept

    def unshrunk_prior(self, *, flat: bool = False) -> tuple[Floats, Floats]:
        """Prior means and variances of the intercept and covariate effects, in working units.

        ``flat`` asks for EM's variance, which applies unless the user chose ``unshrunk_sd``.
        """
        default = FLAT_VARIANCE if flat else UNSHRUNK_SD**2
        variance = default if self.unshrunk_sd is None else self.unshrunk_sd**2
        mean = np.zeros(len(self.columns) - self.p)
        mean[: self.has_intercept] = self.null_eta
        return mean, np.full(len(mean), variance * self.y_spread**2)

    @property
    def prior_mean(self) -> Floats:
        """Of all the working coefficients: zero, but for the intercept."""
        return np.concatenate([np.zeros(self.p), self.unshrunk_prior()[0]])

    @property
    def conjugate_sd(self) -> float:
        """The unshrunk prior's standard deviation in units of the noise's, where it scales with that."""
        return self.unshrunk_sd or (UNSHRUNK_SD**2 if self.family.has_noise_scale else UNSHRUNK_SD)

    def to_original(self, coef: Floats) -> Floats:
        """Working coefficients in the data's own units, along the last axis."""
        original = coef * self.unit
        if self.has_intercept:
            original[..., self.p] -= original @ self.centre
        return original

    def to_working(self, original: Floats) -> Floats:
        """The inverse of ``to_original``."""
        coef = original / self.unit
        if self.has_intercept:
            coef[..., self.p] += original @ self.centre / self.y_scale
        return coef

    def named(self, coef: Floats, spread: Any) -> dict[str, Any]:
        """Working coefficients and spread as the model's own variables. Any leading axes are kept."""
        original = self.to_original(coef)
        values = {"beta": original[..., : self.p]}
        if self.has_intercept:
            values["intercept"] = original[..., self.p]
        if len(self.covariates):
            values["covariate_effect"] = original[..., self.first_covariate :]
        if self.spread is None:
            values[str(self.family.spread_name)] = np.asarray(spread * self.y_scale)
        return values

    def unnamed(self, values: Mapping[str, Any]) -> tuple[Floats, float]:
        """The inverse of ``named``."""
        parts = [
            np.ravel(values[name]) for name in ("beta", "intercept", "covariate_effect") if name in values
        ]
        spread = self.spread or float(values[str(self.family.spread_name)]) / self.y_scale
        return self.to_working(np.concatenate(parts)), spread


def prepare(
    X: Any,
    y: Any,
    *,
    family: str = "gaussian",
    covariates: Any = None,
    offset: Any = None,
    trials: Any = None,
    missing: str = "error",
    standardize: bool = True,
    intercept: bool = True,
    sigma: float | None = None,
    dispersion: float | None = None,
    unshrunk_sd: float | None = None,
) -> Design:
    """Check the arguments that every factory shares, and put the data in working units."""
    law = as_family(family)
    for name, flag in (("standardize", standardize), ("intercept", intercept)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}.")
    standardize = bool(standardize)
    intercept = bool(intercept)
    fill = fills_gaps(missing)
    refuse_rival_orders(X, y=y, covariates=covariates, offset=offset, trials=trials)
    table = as_table(X, "X", as_stored=True, allow_missing=fill)
    n = table.n
    if n < 2:
        raise ValueError("X has one row. At least two observations are needed.")
    counts = as_trials(trials, law, table)
    y, success = as_successes(y, are_counts=trials is not None) if law.has_trials else (y, None)
    response = as_response(y, law, counts, table)
    tensor = offset if isinstance(offset, Variable) and can_change(offset) else None
    if isinstance(offset, Variable):
        offset = typical_value(offset, law.crude_eta(response, counts))
    shift = np.zeros(n) if offset is None else as_vector(offset, "offset", table, allow_scalar=True)
    spread = _as_spread(law, sigma=sigma, dispersion=dispersion)

    ones = np.ones(int(intercept))
    unshrunk = [(np.ones((len(ones), n)), 0 * ones, ones)]
    kept = survey(table, centred=intercept, fill=fill)
    kept_covariates = NO_COLUMNS
    if kept.names.empty:
        raise NoFeaturesError(
            f"X has only constant columns ({listed(table.columns)}), so there is nothing to select from. "
            "Use more rows, or other columns."
        )
    if covariates is not None:
        fixed = as_table(covariates, "covariates", table, allow_vector=True, allow_missing=fill)
        kept_covariates = survey(fixed, centred=intercept, fill=fill)
    if len(kept_covariates.names):
        # Scaling these is a change of variables that no result shows: it gives their wide prior a unit.
        unshrunk.append(standardise(fixed.values, kept_covariates, centred=intercept, scaled=True))
        _refuse_collinear(np.asarray(unshrunk[-1][0]), kept_covariates.names)
    tail, centres, scales = (
        np.concatenate([np.asarray(a) for a in parts]) for parts in zip(*unshrunk, strict=True)
    )
    columns, centre, scale = standardise(table.values, kept, centred=intercept, scaled=standardize, tail=tail)

    y_spread, null_eta = response_summary(law, response, counts, shift, intercept, spread)
    if not is_random(tensor):
        check_scale(law, response, counts, shift, null_eta if intercept else 0.0)
    y_scale = y_spread if standardize else 1.0
    usable = table.rows is not None and table.rows.is_unique and table.rows.nlevels == 1
    warn_of_constants(kept.left_out, kept_covariates.left_out, stacklevel=5)
    return Design(
        family=law,
        rows=pd.Index(table.rows if usable else range(n)).rename(None),
        given_rows=table.rows,
        kept=kept,
        kept_covariates=kept_covariates,
        has_intercept=intercept,
        columns=columns,
        centre=np.r_[centre, centres],
        scale=np.r_[scale, scales],
        y=response / y_scale,
        y_scale=y_scale,
        y_spread=y_spread / y_scale,
        null_eta=null_eta / y_scale,
        original_y=response,
        success=success,
        trials=counts,
        offset=shift / y_scale,
        offset_tensor=tensor,
        has_offset=offset is not None,
        spread=None if spread is None else spread / y_scale,
        unshrunk_sd=None if unshrunk_sd is None else as_number(unshrunk_sd, "unshrunk_sd"),
        provenance=Provenance.of(X, kept.names, covariates, kept_covariates.names),
    )


def _as_spread(family: Family, **given: float | None) -> float | None:
    for name, value in given.items():
        if value is not None and name != family.spread_name:
            raise ValueError(f"{name} has no meaning in the {family.name} family. Leave it out.")
    if family.spread_name is None:
        return 1.0
    value = given[family.spread_name]
    return None if value is None else as_number(value, family.spread_name)


def _refuse_collinear(rows: Floats, names: pd.Index) -> None:
    triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-8 * abs(triangle[0, 0])).sum())
    if rank < len(rows):
        raise ValueError(
            f"covariates are collinear: {listed(names[order[rank:]])} can be written in terms of the others "
            "and the intercept. Drop them."
        )
