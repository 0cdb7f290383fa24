"""A regression whose random effects follow its coefficients, in rows that they leave independent.

Integrating effects Z u out turns the rows' weights D into D - D Z H^-1 Z' D, which links the rows. That is
T' D T, where T takes from each row a share of its groups' means. So the solvers are given the rows T eta,
which they may weigh one by one: a feature that varies only between groups then has as little information as
there are groups.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shrinkzoo.em.latent.blocks import Blocks
from shrinkzoo.em.latent.laplace import Laplace
from shrinkzoo.models.arrays import Bools, Floats
from shrinkzoo.models.data.whitening import mapped
from shrinkzoo.models.description import Description
from shrinkzoo.models.likelihood.density import LIKELIHOOD, NUDGE, Density

STRAIGHT = 1e-4
"""A row whose curvature is under this share of its weight does not show how the effects enter it."""
LEAST_LEFT = 1e-8
"""The effects leave at least this share of the information in any direction."""


def with_effects_following(description: Description, laplace: Laplace, locations: Bools) -> Description:
    """It is exact for a normal likelihood, and otherwise has the right slope and curvature at ``laplace``."""
    design = description.design
    sharing = _Sharing.of(laplace)
    places = np.flatnonzero(locations).tolist()
    directions = np.zeros((len(places), len(laplace.theta)))
    for direction, k in zip(directions, places, strict=True):
        direction[k] = 1.0
        direction[:] = laplace.blocks.moved(
            direction, -laplace.solve(laplace.blocks.gather(laplace.along(k)))
        )
        direction *= laplace.standard_error(k)
    base = laplace.density
    density = _Following(
        base.program,
        base.inputs,
        _Steps(laplace, directions),
        base.counted,
        base.box,
        laplace=laplace,
        sharing=sharing,
        directions=directions,
        row_tilt=laplace.tilt(laplace.in_eta),
        tilt=directions @ laplace.tilt(laplace.in_theta),
    )
    columns = mapped(design.columns, design.p, lambda rows: np.array([sharing.apart(row) for row in rows]))
    return description.with_design(columns=columns, density=density)


@dataclass(frozen=True, eq=False)
class _Sharing:
    """T, in the directions of the effects that make both H and Z' D Z diagonal."""

    blocks: Blocks
    directions: Floats
    """(blocks, members, directions)."""
    loadings: Floats
    """(rows, directions): what a step along each adds to the row."""
    weight: Floats
    left: Floats
    """(blocks, directions): the root of the share of the information that the effects leave."""

    @classmethod
    def of(cls, laplace: Laplace) -> "_Sharing":
        density, blocks, eta = laplace.density, laplace.blocks, laplace.eta
        weight = density.local_weights(eta, laplace.theta)
        step = NUDGE * (1 + np.abs(eta))
        curvature = density.fall(eta, laplace.theta, step) / step
        cross = np.column_stack(
            [-laplace.change(laplace.in_eta, each) for each in np.moveaxis(laplace.root, 2, 0)]
        )
        loadings = cross / np.where(np.abs(curvature) > STRAIGHT * weight, curvature, np.inf)[:, None]

        def gram(weights: Floats) -> Floats:
            return np.stack([blocks.total(loadings * (weights * each)[:, None]) for each in loadings.T], 1)

        # In a heavy tail a row weighs more than its curvature, and H must agree with the weights.
        whole = np.eye(loadings.shape[1]) + gram(np.maximum(weight - curvature, 0))
        inverse = np.linalg.inv(np.linalg.cholesky(whole))
        taken, vectors = np.linalg.eigh(inverse @ gram(weight) @ inverse.mT)
        turn = inverse.mT @ vectors
        turned = [np.sum(loadings * each[blocks.of_row], axis=1) for each in np.moveaxis(turn, 2, 0)]
        left = np.sqrt(np.maximum(1 - taken, LEAST_LEFT))
        return cls(blocks, laplace.root @ turn, np.column_stack(turned), weight, left)

    def on_effects(self, rows: Floats) -> Floats:
        """Z' rows."""
        return self.blocks.total(self.loadings * rows[:, None])

    def on_rows(self, effects: Floats) -> Floats:
        """Z effects."""
        return np.einsum("ij,ij->i", self.loadings, effects[self.blocks.of_row])

    def apart(self, eta: Floats) -> Floats:
        """T eta."""
        return eta - self.on_rows(self.on_effects(self.weight * eta) / (1 + self.left))

    def together(self, rows: Floats) -> Floats:
        """The inverse of ``apart``."""
        return rows + self.on_rows(self.on_effects(self.weight * rows) / (self.left * (1 + self.left)))

    def slope_apart(self, slope: Floats) -> Floats:
        """A slope in eta as one in T eta."""
        return slope + self.weight * self.on_rows(self.on_effects(slope) / (self.left * (1 + self.left)))

    def taken_up(self, change: Floats) -> Floats:
        """(blocks, members): the move of the effects that stands in best for a change in eta."""
        return np.einsum("bij,bj->bi", self.directions, self.on_effects(self.weight * change))

    def slope_taken_up(self, slope: Floats) -> Floats:
        """A slope in the effects as one in that change."""
        return self.weight * self.on_rows(np.einsum("bij,bi->bj", self.directions, slope))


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
class _Following(Density):
    """The density in T eta. The effects follow it and the locations, and the other variables are held."""

    laplace: Laplace
    sharing: _Sharing
    directions: Floats
    """(locations, all the variables): a step in each, with the effects following."""
    row_tilt: Floats
    tilt: Floats
    """The determinant's slopes. That in the rows fades within a unit, or separated data would run away."""

    def counting(self, counted: tuple[float, float]) -> Density:
        """The likelihood alone is that given the effects."""
        laplace = replace(self.laplace, density=self.laplace.density.counting(counted))
        kept = counted != LIKELIHOOD
        return replace(self, laplace=laplace, row_tilt=kept * self.row_tilt, tilt=kept * self.tilt)

    def _point(self, rows: Floats, steps: Floats) -> tuple[Floats, Floats]:
        laplace = self.laplace
        eta = self.sharing.together(rows)
        taken = self.sharing.taken_up(eta - laplace.eta)
        return eta, laplace.blocks.moved(laplace.theta + steps @ self.directions, -taken)

    def in_eta(self, eta: Floats, theta: Floats) -> tuple[float, Floats]:
        laplace = self.laplace
        point = self._point(eta, theta)
        value, slope = laplace.density.in_eta(*point)
        slope -= self.sharing.slope_taken_up(laplace.blocks.gather(laplace.density.in_theta(*point)[1]))
        near = np.tanh(point[0] - laplace.eta)
        value += float(self.row_tilt @ near + self.tilt @ theta)
        return value, self.sharing.slope_apart(slope + self.row_tilt * (1 - near**2))

    def in_theta(self, eta: Floats, theta: Floats) -> tuple[float, Floats]:
        point = self._point(eta, theta)
        value, slope = self.laplace.density.in_theta(*point)
        value += float(self.row_tilt @ np.tanh(point[0] - self.laplace.eta) + self.tilt @ theta)
        return value, self.directions @ slope + self.tilt

    def weights(self, eta: Floats, theta: Floats, step: Floats) -> Floats:
        return self.laplace.density.weights(*self._point(eta, theta), step)

    def linked(self, eta: Floats, theta: Floats, step: Floats) -> Bools:
        return self.laplace.density.linked(*self._point(eta, theta), step)
