"""Laplace's approximation to a density with its random effects u integrated out, and its peak.

It is the density at the effects' conditional mode, less half the log determinant of their curvature H. All
the derivatives are differences of the model's own gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from shrinkzoo.em.latent.blocks import Blocks
from shrinkzoo.models.likelihoods.density import Density
from shrinkzoo.models.numerics.arrays import Floats, Ints

NUDGE = 3e-3
"""The step of a difference, in standard errors."""
SETTLED = 1e-6
"""Newton's method stops once it moves no effect by this many standard errors."""
LEVEL = 1e-4
"""At the peak, no slope is above this for a standard error."""
LEAST_CURVATURE = 1e-8
"""As a share of the curvature that was last measured."""
MOST_STEPS = 100
Slope = Callable[[Floats], Floats]
"""A gradient, as a function of theta."""


@dataclass(frozen=True, eq=False)
class Laplace:
    """At given rows and other variables, with the effects at their conditional mode."""

    density: Density
    blocks: Blocks
    eta: Floats
    theta: Floats
    root: Floats
    """(blocks, members, members): root @ root' is the inverse of H."""
    value: float

    @classmethod
    def at(
        cls, density: Density, blocks: Blocks, eta: Floats, theta: Floats, root: Floats | None = None
    ) -> "Laplace":
        """By Newton's method, from ``theta`` and any earlier ``root``."""
        if root is None:
            root = np.tile(np.eye(blocks.places.shape[1]), (len(blocks.places), 1, 1))
        value, slope = density.in_theta(eta, theta)
        for _ in range(MOST_STEPS):
            root = _root(blocks, lambda point: density.in_theta(eta, point)[1], theta, root)
            scaled = np.einsum("bij,bi->bj", root, blocks.gather(slope))
            if not np.abs(scaled).max() > SETTLED:
                break
            step = np.einsum("bij,bj->bi", root, scaled)
            for share in 0.5 ** np.arange(40):
                trial = blocks.moved(theta, share * step)
                height, gradient = density.in_theta(eta, trial)
                if height >= value - 1e-12 * abs(value):
                    theta, value, slope = trial, height, gradient
                    break
            else:
                break
        return cls(density, blocks, eta, theta, root, value + float(np.linalg.slogdet(root)[1].sum()))

    def in_theta(self, theta: Floats) -> Floats:
        return self.density.in_theta(self.eta, theta)[1]

    def in_eta(self, theta: Floats) -> Floats:
        return self.density.in_eta(self.eta, theta)[1]

    def solve(self, pull: Floats) -> Floats:
        """How far the effects' mode moves under a further pull on them."""
        return np.einsum("bij,bj->bi", self.root, np.einsum("bij,bi->bj", self.root, pull))

    def change(self, slope: Slope, direction: Floats) -> Floats:
        """A gradient's derivative along a direction of the effects, which is about a standard error long."""
        return _change(self.blocks, slope, self.theta, direction)

    def tilt(self, slope: Slope) -> Floats:
        """What the determinant adds to a gradient, both directly and by moving the effects' mode."""
        drift = self.solve(self.blocks.gather(self._bend(self.in_theta)))
        return self._bend(slope) + self.change(slope, drift)

    def _bend(self, slope: Slope) -> Floats:
        """The gradient of -log|H| / 2 is half the trace of H^-1 times the third derivatives."""
        here = slope(self.theta)
        steps = (sign * NUDGE * each for each in np.moveaxis(self.root, 2, 0) for sign in (-1, 1))
        bends = (slope(self.blocks.moved(self.theta, step)) - here for step in steps)
        return sum(bends, 0 * here) / (2 * NUDGE**2)

    def moved(self, eta: Floats, theta: Floats) -> "Laplace":
        return self.at(self.density, self.blocks, eta, theta, self.root)

    def peak(self) -> tuple["Laplace", bool]:
        """With the other variables at their best, and whether that was reached."""
        others = np.setdiff1d(np.arange(len(self.theta)), self.blocks.places)
        best = self
        for _ in range(MOST_STEPS // 10):
            best, slope = best._climb(others)
            if slope < 100 * LEVEL:
                return best, True
        return best, False

    def _climb(self, others: Ints) -> tuple["Laplace", float]:
        """Quasi-Newton steps in units of the present standard errors, and the greatest slope that is left."""
        unit = np.array([self.standard_error(k) for k in others])
        best = self

        def loss(step: Floats) -> tuple[float, Floats]:
            nonlocal best
            theta = best.theta.copy()
            theta[others] = self.theta[others] + unit * step
            if not np.isfinite(self.density.in_theta(self.eta, theta)[0]):
                return 1e6 + abs(self.value), np.zeros(len(step))
            trial = best.moved(self.eta, theta)
            best = max(best, trial, key=lambda each: each.value)
            return self.value - trial.value, -trial._slope()[others] * unit

        options = {"ftol": 0.0, "gtol": LEVEL, "maxiter": MOST_STEPS // 2, "maxls": 10}
        optimize.minimize(loss, np.zeros(len(others)), jac=True, method="L-BFGS-B", options=options)
        return best, float(np.abs(best._slope()[others] * unit).max())

    def _slope(self) -> Floats:
        return self.in_theta(self.theta) + self.tilt(self.in_theta)

    def along(self, k: int) -> Floats:
        """Minus the second derivatives between one of the other variables and all of theta."""
        step = 1e-5 * (1 + abs(self.theta[k])) * (np.arange(len(self.theta)) == k)
        return (self.in_theta(self.theta - step) - self.in_theta(self.theta + step)) / (2 * step[k])

    def standard_error(self, k: int) -> float:
        """Roughly, of one of the other variables. It is no less than when the effects are held."""
        column = self.along(k)
        pull = self.blocks.gather(column)
        curvature = max(column[k] - np.sum(pull * self.solve(pull)), 0.05 * abs(column[k]))
        return float(curvature**-0.5) if curvature > 0 else 1.0


def _change(blocks: Blocks, slope: Slope, theta: Floats, direction: Floats) -> Floats:
    above, below = (slope(blocks.moved(theta, sign * NUDGE * direction)) for sign in (1, -1))
    return (above - below) / (2 * NUDGE)


def _root(blocks: Blocks, slope: Slope, theta: Floats, earlier: Floats) -> Floats:
    """Differenced along an ``earlier`` root, so in the effects' own units. An upward bend counts as down."""
    padding = (blocks.places < 0)[:, :, None]
    for _ in range(MOST_STEPS):
        columns = [-blocks.gather(_change(blocks, slope, theta, each)) for each in np.moveaxis(earlier, 2, 0)]
        curvature = earlier.mT @ np.where(padding, earlier, np.stack(columns, axis=2))
        values, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
        values = np.maximum(np.abs(values), LEAST_CURVATURE)
        earlier = earlier @ vectors / np.sqrt(values)[:, None, :]
        if values.max() < 1 / NUDGE:
            break
    return earlier
