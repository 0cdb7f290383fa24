"""A response that follows one of our families."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shrinkzoo.models.families import FAMILIES, Family
from shrinkzoo.models.families.derivatives import in_eta, in_log_spread
from shrinkzoo.models.likelihoods.base import Expansion, Likelihood
from shrinkzoo.models.likelihoods.outcome import level_for_mean
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed(Likelihood):
    original_y: Floats
    """A gap is NaN."""
    success: str | None = None
    """The level that was coded as 1, if the response was text."""
    levels: list[Any] | None = None
    """What an ordinal response's 0, 1, ... stand for."""

    is_concave = True

    @cached_property
    def y(self) -> Floats:
        """In working units."""
        return self.original_y / self.unit

    @property
    def by_row(self) -> dict[str, Floats]:
        """What a factory was given for each row besides ``y``, by the argument's name."""
        return {}

    @cached_property
    def beside(self) -> Floats:
        """That, or else ones: what the family's methods take last."""
        return next(iter(self.by_row.values()), np.ones(len(self.y)))

    @property
    def recorded(self) -> dict[str, Any]:
        return super().recorded | {"success": self.success, "levels": self.levels}

    @property
    def crude_eta(self) -> Floats:
        return self.family.crude_eta(self.y, self.beside)

    def null_level(self, offset: Floats) -> float:
        """The intercept at which, with the offset and nothing else, the fitted total is the observed one."""
        mean = self.y.sum() / self.beside.sum()
        if not mean > 0 or (self.family.has_trials and mean == 1):
            return self.level
        return level_for_mean(self.family, mean, self.beside, offset)

    def expansion(self, eta: Floats, spread: float, theta: Floats) -> Expansion:
        return in_eta(self.family)(self.y, eta, spread, self.beside)

    def scoring(self, eta: Floats, spread: float) -> Expansion:
        derivatives = in_eta(self.family)
        total, score, _ = derivatives(self.y, eta, spread, self.beside)
        # The curvature is linear in y, so at the mean it is the expected one.
        weight = derivatives(self.family.mean(eta) * self.beside, eta, spread, self.beside)[2]
        return total, score, np.where(np.isfinite(weight) & np.isfinite(score), weight, 0.0)

    def slope_in_log_spread(self, eta: Floats, log_spread: float) -> float:
        return float(in_log_spread(self.family)(self.y, eta, log_spread, self.beside))


@dataclass(frozen=True, eq=False, kw_only=True)
class Successes(Observed):
    trials: Floats

    @property
    def by_row(self) -> dict[str, Floats]:
        return {"trials": self.trials}


@dataclass(frozen=True, eq=False, kw_only=True)
class Survival(Observed):
    event: Floats
    """1 where the event was seen, and 0 where the time is censored."""

    @property
    def by_row(self) -> dict[str, Floats]:
        return {"event": self.event}


@dataclass(frozen=True, eq=False, kw_only=True)
class Gaussian(Observed):
    family: Family = FAMILIES["gaussian"]
    empty_rows: int = 0
    """Of summary statistics: observations that are zero, and count only towards n."""

    is_quadratic = True
    has_equal_noise = True

    def expansion(self, eta: Floats, spread: float, theta: Floats) -> Expansion:
        total, score, weight = super().expansion(eta, spread, theta)
        return total - self.empty_rows * (float(np.log(spread)) + LOG_ROOT_2PI), score, weight

    def scoring(self, eta: Floats, spread: float) -> Expansion:
        """With no compilation. The expansion is exact, so nothing needs the log likelihood itself."""
        return np.nan, (self.y - eta) / spread**2, np.where(np.isnan(self.y), 0.0, spread**-2)


class Whitened(Gaussian):
    """What a background leaves: see ``whitening``. A sampler lets the rows' variances move."""

    has_equal_noise = False


def observe(family: Family, beside: Floats, **fields: Any) -> Observed:
    """The likelihood of that family. ``beside`` is the trials or the events, if it has either."""
    if family.has_trials:
        return Successes(family=family, trials=beside, **fields)
    if family.is_censored:
        return Survival(family=family, event=beside, **fields)
    return (Gaussian if family.is_quadratic else Observed)(family=family, **fields)
