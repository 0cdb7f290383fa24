"""Normal scale mixtures whose variance is a ratio of gamma variables.

One law covers every continuous prior in the package:

    beta = scale * sqrt(A / B**power) * Normal(0, 1),    A ~ Gamma(peak, 1),    B ~ Gamma(tail, 1).

A small ``peak`` puts mass near zero and a small ``tail`` puts it far out. Either may be ``ABSENT``.
The model holds only ``beta``, with A and B integrated out, so no local scale is ever stored.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytensor.tensor as pt
from scipy.special import gammaln

from shrinkzoo.models.distributions.law import Stream
from shrinkzoo.models.distributions.tables import PolynomialTable, log_integral, tabulate
from shrinkzoo.models.numerics.arrays import Floats, Tensor
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI

ABSENT = float("inf")
"""The shape of a gamma factor that is left out (set to 1)."""
ROOT_2 = float(np.sqrt(2))

SMALLEST = 1e-150
"""Densities with a pole at zero are held at their value here, so that they stay finite."""


@dataclass(frozen=True)
class GammaRatio:
    """The law above. ``power`` is 1, or 2 together with ``peak=1``.

    | peak   | tail   | power | beta is                                    |
    |--------|--------|-------|--------------------------------------------|
    | absent | absent |       | normal                                     |
    | absent | nu / 2 | 1     | Student t                                  |
    | 1      | absent |       | Laplace                                    |
    | any    | absent |       | normal-gamma; normal-Jeffreys at peak = 0  |
    | 1      | a      | 2     | generalised double Pareto                  |
    | any    | any    | 1     | normal-beta-prime; the horseshoe at 1/2    |
    | 1      | any    | 1     | normal-exponential-gamma (NEG)             |
    """

    peak: float = ABSENT
    tail: float = ABSENT
    power: int = 1
    name = "ScaleMixture"

    @property
    def is_proper(self) -> bool:
        return self.peak > 0

    @property
    def is_sparse(self) -> bool:
        """Whether the density has a corner or pole at zero, so that modes hold exact zeros."""
        return self.peak <= 1

    @property
    def has_pole(self) -> bool:
        return self.peak <= 0.5

    @property
    def resolution(self) -> float:
        """The smallest |beta| / scale at which the slope of the log density is resolved."""
        if self.peak == 1:
            return 1e-30
        return 1e-3 if 1 < self.peak < ABSENT else 1e-7

    def logp(self, value: Tensor, scale: Tensor) -> Tensor:
        """An infinite ``scale`` stands for a flat prior."""
        flat = pt.isinf(scale)
        scale = pt.switch(flat, 1.0, scale)
        return pt.switch(flat, 0.0, self._standard_logp(pt.abs(value) / scale) - pt.log(scale))

    def draw(self, stream: Stream, scale: Tensor) -> Tensor:
        if not self.is_proper:
            return scale * stream.normal() * np.nan
        log_variance = 0.0 if self.peak == ABSENT else stream.log_gamma(self.peak)
        if self.tail != ABSENT:
            log_variance = log_variance - self.power * stream.log_gamma(self.tail)
        return scale * pt.exp(pt.minimum(log_variance / 2, 300.0)) * stream.normal()

    def start(self, scale: Tensor) -> Tensor:
        return pt.switch(pt.isinf(scale), 0.0, 1e-3 * scale)

    def _standard_logp(self, z: Tensor) -> Tensor:
        peak = self.peak
        tail = self.tail
        if peak == 0:
            return -pt.log(pt.maximum(z, SMALLEST))
        if peak == ABSENT and tail == ABSENT:
            return -(z**2) / 2 - LOG_ROOT_2PI
        if peak == ABSENT:
            return gammaln(tail + 0.5) - gammaln(tail) - LOG_ROOT_2PI - (tail + 0.5) * pt.log1p(z**2 / 2)
        if peak == 1 and tail == ABSENT:
            return -ROOT_2 * z - np.log(ROOT_2)
        if self.power == 2:
            return np.log(tail / ROOT_2) - (tail + 1) * pt.log1p(ROOT_2 * z)
        log_z = pt.log1p(z) if peak == 1 else pt.log(pt.maximum(z, SMALLEST))
        slow_part = _table(peak, tail)(pt.arcsinh(log_z / 2))
        return slow_part - ROOT_2 * z if tail == ABSENT else slow_part


def variance_mode(peak: float, tail: float, x: Floats) -> Floats:
    """The A that maximises the density of log A given beta, where x = (beta / scale)**2 / 2."""
    linear = x - (peak - 0.5)
    constant = (peak + tail) * x
    root = np.hypot(linear, 2 * np.sqrt(constant))
    return np.where(linear > 0, 2 * constant / (root + np.abs(linear)), (root - linear) / 2)


@cache
def _table(peak: float, tail: float) -> PolynomialTable:
    """The log density in asinh(log(z) / 2), which spends its pieces where the density bends.

    The NEG is smooth in z on either side of zero, and is tabulated in log(1 + z) to keep its slope there.
    """

    def bessel(w: Floats) -> Floats:
        # Without B the integral is a Bessel K. Its factor exp(-sqrt(2) z) is left to the caller.
        order = peak - 0.5
        root_x = np.exp(2 * np.sinh(w))[:, None] / ROOT_2
        mode = np.arcsinh(order / (2 * root_x))
        integral = log_integral(lambda u: order * u - 4 * root_x * np.sinh(u / 2) ** 2, mode)
        return integral + order * np.log(root_x[:, 0]) - gammaln(peak) - LOG_ROOT_2PI

    def beta_prime(w: Floats) -> Floats:
        # B integrates to a Student t. What is left is an integral over t = log A.
        log_z = np.log(np.expm1(2 * np.sinh(w))) if peak == 1 else 2 * np.sinh(w)
        log_x = 2 * log_z[:, None] - np.log(2)
        integral = log_integral(
            lambda t: (peak - 0.5) * t - np.exp(t) - (tail + 0.5) * np.logaddexp(0, log_x - t),
            np.log(variance_mode(peak, tail, np.exp(log_x))),
        )
        return integral + gammaln(tail + 0.5) - gammaln(tail) - gammaln(peak) - LOG_ROOT_2PI

    largest = 1e15 if tail == ABSENT else 1 / SMALLEST
    low, high = np.arcsinh(np.log([1 if peak == 1 else SMALLEST, largest]) / 2)
    return tabulate(bessel if tail == ABSENT else beta_prime, low, high, pieces=144 if peak == 1 else 72)
