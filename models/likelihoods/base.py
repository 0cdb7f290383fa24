"""What a solver may ask of any likelihood. It is a function of the linear predictor, ``eta``.

Besides that it may have a ``spread``, which solvers move by rules of their own, or a vector ``theta`` of
other parameters, which they know only through the density.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from shrinkzoo.models.families import UNSTATED, Family
from shrinkzoo.models.families.parameters import Parameters
from shrinkzoo.models.likelihoods.density import Box
from shrinkzoo.models.numerics.arrays import Floats

Expansion = tuple[float, Floats, Floats]
"""The log likelihood, and its slope and curvature in each row."""
NO_THETA = np.zeros(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Likelihood:
    """This class alone is a term's, of which only the units are known until the user's model is read."""

    family: Family = UNSTATED
    unit: float
    """What a linear predictor of 1 in working units is in original ones."""
    reach: float
    """How far it may plausibly range, in working units: a Gaussian response's standard deviation, or 1."""
    level: float = 0.0
    """A rough intercept for the model with nothing else in it."""
    spread: float | None
    """Sigma or the dispersion in working units, or None if it is learned. With neither, it is ``reach``."""
    parameters: Parameters = field(default_factory=Parameters)
    """The family's own."""

    is_quadratic: ClassVar[bool] = False
    """Whether its second-order expansion is exact."""
    has_equal_noise: ClassVar[bool] = False
    """Whether the rows are independent normals with one variance."""
    is_concave: ClassVar[bool] = False
    """Whether it is known to be smooth, with one peak. Otherwise it may have heavy tails, or jump."""
    least_weight: ClassVar[float] = 0.0
    """A row with no more curvature than this says nothing."""

    @property
    def box(self) -> Box | None:
        """Where a mode must stay."""
        return None

    @property
    def recorded(self) -> dict[str, Any]:
        """The fields of a ``Record`` that describe it."""
        held = {name: value.tolist() for name, value in self.parameters.held.items()}
        return {
            "family": self.family.name,
            "spread": None if self.spread is None else self.spread * self.unit,
            "held": held if self.family.own else None,
        }

    def given(self, **values: float) -> Self:
        """With those of its family's parameters held at other values, in original units."""
        each = tuple(
            replace(one, value=values[one.name] / one.unit) if one.name in values else one
            for one in self.parameters.each
        )
        spread = (
            values[name] / self.unit if (name := self.family.spread_name) in values and name else self.spread
        )
        return replace(self, spread=spread, parameters=Parameters(each))

    def expansion(self, eta: Floats, spread: float, theta: Floats) -> Expansion:
        raise NotImplementedError

    def scoring(self, eta: Floats, spread: float) -> Expansion:
        """With theta at its best, and the expected curvature where that is known."""
        return self.expansion(eta, spread, self.best_theta(eta)[0])

    def best_theta(self, eta: Floats, near: Floats | None = None) -> tuple[Floats, float]:
        """The nearest maximum, and about how many standard errors it is from ``near``."""
        return NO_THETA, 0.0

    def hessian(self, eta: Floats, theta: Floats, columns: Floats) -> Floats | None:
        """In those columns' coefficients and theta, unless the rows' curvatures tell all."""
        return None

    def links_rows(self, eta: Floats, count: int) -> bool:
        """Whether the slope in any of the first ``count`` rows depends on another row."""
        return False

    def at_mode(self, eta: Floats, theta: Floats, deviance: float) -> dict[str, Any]:
        """The fields of a fit that theta bears on."""
        return {"deviance": deviance}
