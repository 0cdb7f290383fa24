"""The E-step for a scale mixture, and the M-step for its pathway weights, from the prior's own graph."""

import numpy as np

from shrinkzoo.models.distributions.derivatives import in_size
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.terms.scale_mixture import ScaleMixture

WEIGHT_RANGE = (1e-10, 1e10)
"""Zeros reward a narrower prior without limit, so the weights are kept in a box, as in the paper."""


class EStep:
    """The prior at its current weights. After ``expect``, it holds the E-step at those coefficients."""

    def __init__(self, prior: ScaleMixture, weight: Floats) -> None:
        self.prior = prior
        self.weight = weight
        c = np.sqrt(prior.ceiling.variance)
        self.ceiling = [np.full(len(prior.base), c)] if np.isfinite(c) else []
        self.membership = prior.membership
        self.transposed = self.membership.T.tocsr()

    def expect(self, beta: Floats, sigma: float) -> None:
        """Set ``slope``, ``variance`` = 1 / E[1 / variance], ``log_density`` and ``pressure``."""
        prior = self.prior
        self.total = prior.floor + self.transposed @ self.weight
        unit = sigma if prior.follows_noise else 1.0
        self.scale = np.sqrt(prior.base * self.total**prior.exponent) * unit
        self.least = prior.law.resolution * np.minimum(self.scale, np.sqrt(prior.ceiling.variance))
        magnitude = np.abs(beta)
        density, self.slope = self.at(magnitude)
        self.log_density = float(density.sum())
        size = np.maximum(magnitude, self.least)
        self.variance = (magnitude if prior.law.is_sparse else size) / self.slope
        self.pressure = (magnitude * self.slope - 1) / 2
        """The derivative of each log density in the log of its squared scale."""

    def at(self, magnitude: Floats) -> tuple[Floats, Floats]:
        """Each log density and slope, at the scale of the last E-step."""
        size = np.maximum(magnitude, self.least)
        density, slope = in_size(self.prior.law, 1 + len(self.ceiling))(size, self.scale, *self.ceiling)
        # Inside the resolution the penalty goes on along its tangent. That caps a pole and keeps it concave.
        return density + slope * (size - magnitude), slope

    def update_weights(self, algorithm: str) -> None:
        """Raise Ročková and Lesaffre's Q2 (Laplace form) or its minoriser M2 (normal form).

        Their expectations (equations 3 and 6) are linear in ``pressure``, by Fisher's identity. Jensen's
        inequality then separates the overlapping weights, leaving a closed form for each.
        """
        a = self.prior.law.tail
        alpha = self.prior.weights[0].shape
        gamma = self.prior.weights[0].rate
        sums = self.membership
        expected = np.maximum(a - self.pressure, 0)
        if self.prior.exponent > 0:
            # The inverse link. Minorising the normal form gives the very update of the Laplace form.
            rate = sums @ (expected / self.total) + gamma
        elif algorithm == "laplace":
            penalty = expected * self.total
        else:
            rate = sums @ ((1 + self.pressure) / self.total)

        weight = self.weight
        for _ in range(5):
            total = self.transposed @ weight
            share = sums @ (1 / total)
            if self.prior.exponent > 0:
                weight = (a * weight * share + alpha - 1) / rate
            elif algorithm == "laplace":
                weight = _maximiser(-alpha - 1, a * share, weight**2 * (sums @ (penalty / total**2)) + gamma)
            else:
                weight = _maximiser(weight * share - alpha - 1, rate, gamma)
            weight = np.clip(weight, *WEIGHT_RANGE)
        self.weight = weight

    def extrapolate(self, previous: Floats, beta: Floats, sigma: float) -> None:
        """Repeat the last step of the log weights, doubling it for as long as the density rises.

        A weight heading for the edge of its box would otherwise take hundreds of iterations to get there.
        """
        step = np.log(self.weight / previous)
        best = self.log_density + self.weights_log_density()
        for _ in range(12):
            kept = self.weight
            self.weight = np.clip(kept * np.exp(np.clip(step, -50, 50)), *WEIGHT_RANGE)
            self.expect(beta, sigma)
            density = self.log_density + self.weights_log_density()
            if not density > best:
                self.weight = kept
                self.expect(beta, sigma)
                return
            step = 2 * step
            best = density

    def weights_log_density(self) -> float:
        weights = self.prior.weights[0]
        if weights.law == "gamma":
            return float(np.sum((weights.shape - 1) * np.log(self.weight) - weights.rate * self.weight))
        return float(np.sum(-(weights.shape + 1) * np.log(self.weight) - weights.rate / self.weight))


def _maximiser(power: Floats | float, rate: Floats, inverse_rate: Floats | float) -> Floats:
    """Of power * log(b) - rate * b - inverse_rate / b."""
    root = np.sqrt(power**2 + 4 * rate * inverse_rate)
    return np.where(power > 0, (power + root) / (2 * rate), 2 * inverse_rate / (root + np.abs(power)))
