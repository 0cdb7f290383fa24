"""A regression in which other variables, the effects u, follow the coefficients.

A solver weighs one row and one feature at a time, with all else held. Letting effects Z u follow turns the
rows' weights D into D - D Z H^-1 Z' D, which links the rows. That is T' D T, where T takes from each row a
share of what the effects can explain. So the solvers are given the rows T eta, which they may weigh one by
one: a feature that varies only between groups then has as little information as there are groups.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from shrinkzoo.em.latent.blocks import Blocks
from shrinkzoo.em.latent.laplace import Laplace
from shrinkzoo.models.likelihoods.density import NUDGE, Density
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.regression.description import Description

STRAIGHT = 1e-4
"""A row whose curvature is under this share of its weight does not show how the effects enter it."""
LEAST_LEFT = 1e-8
"""The effects leave at least this share of the information in any direction."""


@dataclass(frozen=True, eq=False)
class Sharing:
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
    def of(cls, laplace: Laplace) -> "Sharing":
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Following(Density):
    """The same density in T eta, and in the effects less what they take up of a change in eta."""

    laplace: Laplace
    sharing: Sharing

    @classmethod
    def of(cls, laplace: Laplace, **fields: Any) -> Self:
        base = laplace.density
        kept: dict[str, Any] = {"names": base.names, "counted": base.counted, "box": base.box}
        return cls(base.program, base.inputs, laplace=laplace, sharing=Sharing.of(laplace), **kept | fields)

    def posed(self, description: Description) -> Description:
        columns = description.design.columns.mapped(
            lambda rows: np.array(list(map(self.sharing.apart, rows)))
        )
        return description.with_design(columns=columns).with_likelihood(density=self)

    def counting(self, counted: tuple[float, float]) -> Self:
        return replace(self, laplace=replace(self.laplace, density=self.laplace.density.counting(counted)))

    def _point(self, rows: Floats, theta: Floats) -> tuple[Floats, Floats]:
        eta = self.sharing.together(rows)
        return eta, self.laplace.blocks.moved(theta, -self.sharing.taken_up(eta - self.laplace.eta))

    def in_eta(self, eta: Floats, theta: Floats) -> tuple[float, Floats]:
        base, point = self.laplace.density, self._point(eta, theta)
        value, slope = base.in_eta(*point)
        slope -= self.sharing.slope_taken_up(self.laplace.blocks.gather(base.in_theta(*point)[1]))
        return value, self.sharing.slope_apart(slope)

    def in_theta(self, eta: Floats, theta: Floats) -> tuple[float, Floats]:
        return self.laplace.density.in_theta(*self._point(eta, theta))

    def weights(self, eta: Floats, theta: Floats, step: Floats) -> Floats:
        return self.laplace.density.weights(*self._point(eta, theta), step)

    def linked(self, eta: Floats, theta: Floats, step: Floats) -> Bools:
        return self.laplace.density.linked(*self._point(eta, theta), step)

    def named(self, eta: Floats, theta: Floats) -> dict[str, Any]:
        return self.laplace.density.named(*self._point(eta, theta))
