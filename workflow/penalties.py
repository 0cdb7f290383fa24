"""What a shrinkage prior does to an estimate, as functions to plot (Griffin and Brown 2005, section 2)."""

from typing import Any

import numpy as np
from scipy import optimize, special

from shrinkzoo.models.distributions.derivatives import in_size
from shrinkzoo.models.distributions.mixture import ABSENT
from shrinkzoo.models.distributions.named import named_law
from shrinkzoo.models.inputs.scalars import as_choice, as_number
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.terms import scales as calibration

REGIONS = ("neither", "first", "second", "either", "both")
"""What the codes from ``Penalty.regions`` mean: which of the two coefficients are kept."""


class Penalty:
    """One coefficient's prior, with sigma = 1. Calling it gives the penalty, -log density.

    Parameters
    ----------
    prior
        "neg", "normal_gamma", "laplace", "student_t", "normal_jeffreys", "ridge" or "horseshoe".
    shape, scale, mass
        As in the factory of that name. With neither ``scale`` nor ``mass``, the scale is 1.
    """

    def __init__(
        self,
        prior: str,
        *,
        shape: float | None = None,
        scale: float | None = None,
        mass: tuple[float, float] | None = None,
    ) -> None:
        self.prior = prior
        self.shape = shape
        self._law, factor = named_law(prior, shape)
        if mass is not None:
            if scale is not None:
                raise ValueError("scale and mass each set the prior's scale. Give only one.")
            scale = calibration.scale_for_mass(self._law, factor, *calibration.as_mass(mass))
        self.scale = 1.0 if scale is None else as_number(scale, "scale")
        self._scale = self.scale * np.sqrt(factor)

    def __repr__(self) -> str:
        shape = "" if self.shape is None else f", shape={self.shape:g}"
        return f"Penalty({self.prior!r}{shape}, scale={self.scale:.4g})"

    def _evaluate(self, size: Any) -> tuple[Floats, Floats]:
        """The log density and the penalty's slope, at sizes of any shape."""
        flat = np.ravel(size).astype(float)
        density, slope = in_size(self._law)(flat, np.full(flat.size, self._scale))
        return density.reshape(np.shape(size)), slope.reshape(np.shape(size))

    def __call__(self, beta: Any) -> Floats:
        size = np.abs(beta)
        return np.where((size == 0) & self._law.has_pole, -np.inf, -self._evaluate(size)[0])

    def density(self, beta: Any) -> Floats:
        return np.exp(-self(beta))

    def slope(self, beta: Any) -> Floats:
        """The penalty's derivative in |beta|, which is how hard a mode is pulled towards zero."""
        size = np.abs(beta)
        slope = self._evaluate(np.maximum(size, min(self._law.resolution, 1e-7) * self._scale))[1]
        if self._law.peak == 1:
            return slope
        return np.where(size == 0, np.inf if self._law.peak < 1 else 0.0, slope)

    def shrinkage_density(self, kappa: Any) -> Floats:
        """The prior density of the shrinkage factor kappa = 1 / (1 + variance), on (0, 1)."""
        peak = self._law.peak
        tail = self._law.tail
        kappa = np.asarray(kappa, dtype=float)
        if peak == ABSENT and tail == ABSENT:
            raise ValueError(
                "ridge shrinks everything by the one factor 1 / (1 + scale**2), which has no density."
            )
        if not ((kappa > 0) & (kappa < 1)).all():
            raise ValueError("kappa must be strictly between 0 and 1.")
        ratio = (1 - kappa) / kappa / self._scale**2
        # The density of log(ratio), whose derivative in kappa is 1 / (kappa (1 - kappa)).
        if peak == 0:
            log_density = np.zeros_like(ratio)
        elif tail == ABSENT:
            log_density = peak * np.log(ratio) - ratio - special.gammaln(peak)
        elif peak == ABSENT:
            log_density = -tail * np.log(ratio) - 1 / ratio - special.gammaln(tail)
        else:
            log_density = peak * np.log(ratio) - (peak + tail) * np.log1p(ratio) - special.betaln(peak, tail)
        return np.exp(log_density) / (kappa * (1 - kappa))

    def turning_point_threshold(self, se: Any) -> Floats:
        """The least estimate, with standard error ``se``, whose posterior has a mode away from zero."""
        return self._least(se, lambda size, se: size + se**2 * self.slope(size))

    def bayesian_threshold(self, se: Any) -> Floats:
        """The least estimate for which that mode is higher than the one at zero. Infinite for a pole."""
        if self._law.has_pole:
            return self._least(se, lambda size, se: np.full_like(size, np.inf))
        return self._least(se, lambda size, se: size / 2 + se**2 * self._rise(size) / size)

    def _rise(self, size: Floats) -> Floats:
        """The penalty at ``size`` less that at zero. Very near zero that difference is all rounding."""
        near = size < 1e-6 * self._scale
        return np.where(near, size * self.slope(size / 2), self(size) - self(0.0))

    def _least(self, se: Any, bound: Any) -> Floats:
        """For each standard error, the least value of ``bound`` over all sizes."""

        def least(se: float) -> float:
            se = as_number(se, "se")
            if not self._law.is_sparse:
                return 0.0
            grid = np.linspace(np.log(1e-12 * min(se, self._scale)), np.log(1e3 * se), 400)
            values = bound(np.exp(grid), se)
            best = int(values.argmin())
            if best == 0:
                return float(values[0])
            around = grid[best - 1], grid[min(best + 1, 399)]
            return float(optimize.minimize_scalar(lambda t: float(bound(np.exp(t), se)), bounds=around).fun)

        return np.vectorize(least, otypes=[float])(se)

    def regions(
        self,
        first: Any,
        second: Any,
        *,
        correlation: float = 0.0,
        se: float = 1.0,
        rule: str = "turning_point",
    ) -> Ints:
        """Which of two coefficients survive, over a grid of their least-squares estimates (section 2.4).

        ``first`` and ``second`` are the grid's axes, and the result has a row for each of ``second``, as
        ``pcolormesh`` expects. Its codes index ``REGIONS``. ``correlation`` is that of the two estimates,
        which is minus that of the predictors, and ``se`` is each one's standard error when fitted alone.

        The "turning_point" rule prefers the local mode with the most nonzero coefficients, and "either"
        marks where each coefficient alone is a local mode. The "bayesian" rule takes the highest mode.
        """
        bayesian = as_choice(rule, "rule", ["turning_point", "bayesian"]) == "bayesian"
        se = as_number(se, "se")
        if not -1 < correlation < 1:
            raise ValueError(f"correlation must be strictly between -1 and 1, not {correlation}.")
        if not self._law.is_sparse or (bayesian and self._law.has_pole):
            how_often = "always" if self._law.is_sparse else "never"
            raise ValueError(f"{self!r} has no {rule} regions: its highest mode is {how_often} at zero.")
        estimate = np.array(np.meshgrid(first, second), dtype=float)
        pull = estimate - correlation * estimate[::-1]  # X'y, in units where X'X has a unit diagonal.
        alone = self._largest_root(pull, se)
        # Alone, a coefficient is a local mode only if the other is held at zero by the penalty's corner.
        held = np.abs(pull + correlation * alone[::-1]) <= se**2 * self.slope(0.0)
        single = (alone != 0) & held[::-1]
        pair = estimate.copy()
        for _ in range(200):
            for j in (0, 1):
                pair[j] = self._largest_root(pull[j] + correlation * pair[1 - j], se)
        both = (pair != 0).all(axis=0)
        if not bayesian:
            return np.where(both, 4, single[0] + 2 * single[1])

        def height(beta: Floats) -> Floats:
            fit = (beta * (pull - beta / 2)).sum(axis=0) + correlation * beta[0] * beta[1]
            return fit / se**2 - self(beta).sum(axis=0)

        keep = np.eye(2)[:, :, None, None]  # Each coefficient in turn.
        of_both = np.where(both, height(pair), -np.inf)
        heights = [height(0 * pair), *map(height, alone * keep), of_both]
        return np.array([0, 1, 2, 4])[np.argmax(heights, axis=0)]

    def _largest_root(self, estimate: Floats, se: float) -> Floats:
        """The one-dimensional mode away from zero, or zero if there is none."""
        top = max(np.abs(estimate).max(), se)
        size = np.geomspace(1e-9 * top, top, 3000)
        reached = size + se**2 * self.slope(size)
        turn = int(reached.argmin())
        return np.sign(estimate) * np.interp(np.abs(estimate), reached[turn:], size[turn:], left=0.0)
