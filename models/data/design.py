"""A regression's data in the units that solvers work in, and the one way back to the original units.

Samplers and EM see only *working units*: centred, scaled columns and, for a Gaussian response, a
scaled ``y``. Their coefficient vector holds the features, then the intercept, then the covariates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from shrinkzoo.models.arrays import Bools, Floats, Tensor
from shrinkzoo.models.data.background import Background
from shrinkzoo.models.data.columns import SILENCED, blocks
from shrinkzoo.models.data.kept import Kept
from shrinkzoo.models.data.provenance import Provenance
from shrinkzoo.models.families import Family
from shrinkzoo.models.families.parameters import Parameters, in_order

if TYPE_CHECKING:
    from shrinkzoo.models.data.statistics.summary import SummaryStatistics
    from shrinkzoo.models.likelihood.density import Density


@dataclass(frozen=True, eq=False, kw_only=True)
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
    null_eta: float = 0.0
    """A rough intercept for the model with nothing else in it, in working units."""
    original_y: Floats
    success: str | None = None
    """The level that was coded as 1, if the response was text."""
    levels: list[Any] | None = None
    """What an ordinal response's 0, 1, ... stand for."""
    trials: Floats
    offset: Floats
    """In working units. For a tensor, its value when the model was built: a typical one, if random."""
    offset_tensor: Tensor | None = None
    """An offset that depends on the user's own variables or ``pm.Data``, in original units."""
    has_offset: bool = False
    spread: float | None
    """Sigma or the dispersion in working units, or None if it is learned. Otherwise it is ``y_spread``."""
    parameters: Parameters = field(default_factory=Parameters)
    """The family's own."""
    unshrunk_sd: float | None = None
    provenance: Provenance
    density: "Density | None" = None
    """The likelihood as a compiled graph, where a solver has no closed form. It then takes the place of the
    family's, and ``spread`` is only the unit of the prior."""
    background: Background | None = None
    is_whitened: bool = False
    """Whether it stands in for a regression with a background: see ``whitening``."""
    statistics: "SummaryStatistics | None" = None
    """If it was made of these, its rows are not individuals: see ``statistics.preparation``."""

    @property
    def is_quadratic(self) -> bool:
        return self.family.is_quadratic and self.density is None

    @property
    def has_equal_noise(self) -> bool:
        """Whether the rows are independent normals with one variance."""
        return self.is_quadratic and self.background is None and not self.is_whitened

    @property
    def is_measured_from_means(self) -> bool:
        """Whether the linear predictor is zero at the columns' means, with no intercept to take that up."""
        return not self.has_intercept and bool(self.centre.any())

    @cached_property
    def features(self) -> pd.Index:
        return self.kept.names

    @cached_property
    def covariates(self) -> pd.Index:
        return self.kept_covariates.names

    @property
    def n(self) -> int:
        """The number of rows held."""
        return len(self.y)

    @property
    def sample_size(self) -> int:
        """The number of observations. It differs from ``n`` only for summary statistics."""
        return self.n if self.statistics is None else self.statistics.n

    @property
    def empty_rows(self) -> int:
        """Observations that are zero in y and in every column, and are not held.

        It is negative where R has more dimensions than the study has individuals.
        """
        return self.sample_size - self.n

    @property
    def held_share(self) -> float:
        """What turns a mean square over the rows held into that over the observations."""
        return self.n / self.sample_size

    @property
    def p(self) -> int:
        return len(self.features)

    @property
    def by_feature(self) -> dict[str, Any]:
        """What a result must remember of each feature, to read new rows as it read these."""
        fill = {} if self.kept.fill is None else {"fill": self.kept.fill}
        centre = {"centre": self.centre[: self.p]} if self.is_measured_from_means else {}
        found = self.provenance.by_feature | {"position": self.kept.positions} | fill | centre
        if self.background is not None and self.background.kind == "features":
            found["background_centre"] = self.centre[: self.p]
            found["background_unit"] = 1 / (self.scale[: self.p] * np.sqrt(self.background.scale))
        return found

    @cached_property
    def norms(self) -> Floats:
        """Each column's sum of squares."""
        parts = (self.columns[block] for block in blocks(*self.columns.shape))
        return np.concatenate([np.einsum("ji,ji->j", part, part) for part in parts])

    @property
    def mean_squares(self) -> Floats:
        """Each feature's mean square."""
        return self.norms[: self.p] / self.sample_size

    @property
    def silenced(self) -> Bools:
        """The features that ``standardise`` has scaled out of the model's reach."""
        return self.family.resists_outliers & (self.mean_squares < 2 / SILENCED**2)

    @property
    def unit(self) -> Floats:
        """What a working coefficient of 1 is in original units."""
        return self.y_scale / self.scale

    @property
    def first_covariate(self) -> int:
        return self.p + self.has_intercept

    def unshrunk_prior(self, default_sd: float | None = None) -> tuple[Floats, Floats]:
        """Prior means and variances of the intercept and covariate effects, in working units."""
        variance = (self.unshrunk_sd or default_sd or self.family.unshrunk_sd) ** 2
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
        return self.unshrunk_sd or self.family.unshrunk_sd ** (2 if self.family.has_noise_scale else 1)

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

    def ordered(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The family's ordered vectors, from the model's own variables. Any leading axes are kept."""
        found = {each.name: in_order(values[each.variable]) for each in self.parameters.ordered}
        if self.family.has_levels:
            effects = [values[name] for name in ("beta", "covariate_effect") if name in values]
            found["cutpoints"] += (np.concatenate(effects, axis=-1) @ self.centre)[..., None]
        return found

    def unnamed(self, values: Mapping[str, Any]) -> tuple[Floats, float]:
        """The inverse of ``named``."""
        parts = [
            np.ravel(values[name]) for name in ("beta", "intercept", "covariate_effect") if name in values
        ]
        spread = self.spread or float(values[str(self.family.spread_name)]) / self.y_scale
        return self.to_working(np.concatenate(parts)), spread
