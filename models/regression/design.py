"""One response's regression in the units that solvers work in, and the one way back to the original units.

Samplers and EM see only *working units*: centred, scaled columns and, for a Gaussian response, a
scaled ``y``. Their coefficient vector holds the features, then the intercept, then the covariates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from shrinkzoo.models.columns.columns import Columns
from shrinkzoo.models.columns.standardising import SILENCED
from shrinkzoo.models.families import Family
from shrinkzoo.models.families.parameters import in_order
from shrinkzoo.models.likelihoods.base import Likelihood
from shrinkzoo.models.likelihoods.compiled import Compiled
from shrinkzoo.models.likelihoods.density import Density
from shrinkzoo.models.likelihoods.observed import Gaussian, Observed
from shrinkzoo.models.numerics.arrays import Bools, Floats, Tensor
from shrinkzoo.models.terms.background import Background
from shrinkzoo.models.terms.normal import NormalTerm
from shrinkzoo.models.terms.varying import Varying


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """Columns, a likelihood, and all that the linear predictor holds besides the features' prior."""

    columns: Columns
    likelihood: Likelihood
    offset: Floats
    """In working units. For a tensor, its value when the model was built: a typical one, if random."""
    offset_tensor: Tensor | None = None
    """An offset that depends on the user's own variables or ``pm.Data``, in original units."""
    has_offset: bool = False
    unshrunk_sd: float | None = None
    """Of the normal prior on the intercept and the covariates' effects."""
    background: Background | None = None
    varying: tuple[Varying, ...] = ()
    learned_variance: Floats = field(default_factory=lambda: np.zeros(0))
    """Where normal terms have been made the last of the columns: the variances that theirs now have, in the
    units of ``unshrunk_sd``."""

    @property
    def normal_terms(self) -> tuple[NormalTerm, ...]:
        return self.varying if self.background is None else (self.background, *self.varying)

    @property
    def can_whiten(self) -> bool:
        """Whether its normal terms can be integrated out, as one can of a Gaussian form."""
        is_gaussian = self.family.has_latent_normal and self.likelihood.is_concave
        return is_gaussian and self.background is not None and not self.varying

    @property
    def n(self) -> int:
        return self.columns.n

    @property
    def p(self) -> int:
        return self.columns.p

    @property
    def sample_size(self) -> int:
        return self.columns.sample_size

    @property
    def norms(self) -> Floats:
        return self.columns.norms

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @property
    def observed(self) -> Observed:
        """The response. A term has none."""
        found = self.likelihood.source if isinstance(self.likelihood, Compiled) else self.likelihood
        assert isinstance(found, Observed)
        return found

    @property
    def density(self) -> Density:
        """Of a likelihood that has been compiled."""
        assert isinstance(self.likelihood, Compiled)
        return self.likelihood.density

    def with_gaussian(self, y: Floats, **changes: Any) -> "Design":
        """With that working response, which is net of any offset, in place of its own likelihood."""
        same = {name: getattr(self.likelihood, name) for name in ("unit", "reach", "level", "spread")}
        likelihood = Gaussian(
            original_y=y * self.likelihood.unit, empty_rows=self.columns.empty_rows, **same | changes
        )
        return replace(self, likelihood=likelihood, offset=np.zeros(self.n), offset_tensor=None)

    @property
    def by_feature(self) -> dict[str, Any]:
        """What a result must remember of each feature, to read new rows as it read these."""
        found = self.columns.by_feature
        return found if self.background is None else found | self.background.by_feature(self.columns)

    @property
    def silenced(self) -> Bools:
        """The features that ``standardise`` has scaled out of the model's reach."""
        return self.family.resists_outliers & (self.columns.mean_squares < 2 / SILENCED**2)

    @property
    def unit(self) -> Floats:
        """What a working coefficient of 1 is in original units."""
        return self.likelihood.unit / self.columns.scale

    def unshrunk_prior(self, default_sd: float | None = None) -> tuple[Floats, Floats]:
        """Prior means and variances of the intercept and covariate effects, in working units."""
        variance = self.relative_variances(self.unshrunk_sd or default_sd or self.family.unshrunk_sd)
        mean = np.zeros(len(self.columns) - self.p)
        mean[: self.columns.has_intercept] = self.likelihood.level
        return mean, variance * self.likelihood.reach**2

    def relative_variances(self, sd: float) -> Floats:
        """Of all the unshrunk coefficients, where that is the standard deviation of those that are fixed."""
        count = len(self.columns) - self.p - len(self.learned_variance)
        return np.concatenate([np.full(count, sd**2), self.learned_variance])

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
        if self.columns.has_intercept:
            original[..., self.p] -= original @ self.columns.centre
        return original

    def to_working(self, original: Floats) -> Floats:
        """The inverse of ``to_original``."""
        coef = original / self.unit
        if self.columns.has_intercept:
            coef[..., self.p] += original @ self.columns.centre / self.likelihood.unit
        return coef

    def named(self, coef: Floats, spread: Any) -> dict[str, Any]:
        """Working coefficients and spread as the model's own variables. Any leading axes are kept."""
        original = self.to_original(coef)
        values = {"beta": original[..., : self.p]}
        if self.columns.has_intercept:
            values["intercept"] = original[..., self.p]
        if len(self.columns) > self.columns.first_covariate:
            values["covariate_effect"] = original[..., self.columns.first_covariate :]
        if self.likelihood.spread is None:
            values[str(self.family.spread_name)] = np.asarray(spread * self.likelihood.unit)
        return values

    def ordered(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The family's ordered vectors, from the model's own variables. Any leading axes are kept."""
        found = {each.name: in_order(values[each.variable]) for each in self.likelihood.parameters.ordered}
        if self.family.has_levels:
            effects = [values[name] for name in ("beta", "covariate_effect") if name in values]
            found["cutpoints"] += (np.concatenate(effects, axis=-1) @ self.columns.centre)[..., None]
        return found

    def unnamed(self, values: Mapping[str, Any]) -> tuple[Floats, float]:
        """The inverse of ``named``."""
        parts = [
            np.ravel(values[name]) for name in ("beta", "intercept", "covariate_effect") if name in values
        ]
        spread = self.likelihood.spread or float(values[str(self.family.spread_name)]) / self.likelihood.unit
        return self.to_working(np.concatenate(parts)), spread
