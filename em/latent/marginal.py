"""A regression with its random effects integrated out: they follow it, and their determinant tilts it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from shrinkzoo.em.latent.following import Following
from shrinkzoo.em.latent.laplace import Laplace
from shrinkzoo.models.likelihoods.density import LIKELIHOOD
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.regression.description import Description


def with_effects_following(description: Description, laplace: Laplace, locations: Bools) -> Description:
    """It is exact for a normal likelihood, and otherwise has the right slope and curvature at ``laplace``."""
    places = np.flatnonzero(locations).tolist()
    directions = np.zeros((len(places), len(laplace.theta)))
    for direction, k in zip(directions, places, strict=True):
        direction[k] = 1.0
        direction[:] = laplace.blocks.moved(
            direction, -laplace.solve(laplace.blocks.gather(laplace.along(k)))
        )
        direction *= laplace.standard_error(k)
    density = _Marginal.of(
        laplace,
        names=_Steps(laplace, directions),
        directions=directions,
        row_tilt=laplace.tilt(laplace.in_eta),
        tilt=directions @ laplace.tilt(laplace.in_theta),
    )
    return density.posed(description)


@dataclass(frozen=True, eq=False)
class _Steps:
    """Theta is how far each location has moved along its direction."""

    laplace: Laplace
    directions: Floats

    @property
    def start(self) -> Floats:
        return np.zeros(len(self.directions))

    def named(self, theta: Floats) -> dict[str, Any]:
        return self.laplace.density.names.named(self.laplace.theta + theta @ self.directions)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Marginal(Following):
    """The effects follow the locations too, and the other variables are held."""

    directions: Floats
    """(locations, all the variables): a step in each, with the effects following."""
    row_tilt: Floats
    tilt: Floats
    """The determinant's slopes. That in the rows fades within a unit, or separated data would run away."""

    def counting(self, counted: tuple[float, float]) -> Self:
        """The likelihood alone is that given the effects."""
        kept = counted != LIKELIHOOD
        return replace(super().counting(counted), row_tilt=kept * self.row_tilt, tilt=kept * self.tilt)

    def _point(self, rows: Floats, theta: Floats) -> tuple[Floats, Floats]:
        return super()._point(rows, self.laplace.theta + theta @ self.directions)

    def _near(self, rows: Floats) -> Floats:
        return np.tanh(self.sharing.together(rows) - self.laplace.eta)

    def in_eta(self, eta: Floats, theta: Floats) -> tuple[float, Floats]:
        value, slope = super().in_eta(eta, theta)
        near = self._near(eta)
        value += float(self.row_tilt @ near + self.tilt @ theta)
        return value, slope + self.sharing.slope_apart(self.row_tilt * (1 - near**2))

    def in_theta(self, eta: Floats, theta: Floats) -> tuple[float, Floats]:
        value, slope = super().in_theta(eta, theta)
        value += float(self.row_tilt @ self._near(eta) + self.tilt @ theta)
        return value, self.directions @ slope + self.tilt
