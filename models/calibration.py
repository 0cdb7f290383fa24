"""Choose a prior's scale from how many sizeable effects it should expect."""

from functools import cache

import numpy as np
from scipy import signal, special

from shrinkzoo.models.distributions.mixture import ABSENT, GammaRatio

SIZEABLE = 0.5
"""An effect counts as sizeable beyond this, in working units."""


@cache
def log_size_quantile(factors: tuple[tuple[float, float], ...], upper_tail: float) -> float:
    """The value that a sum of power * log Gamma(shape, 1) terms exceeds with probability ``upper_tail``.

    ``factors`` holds (shape, power) pairs. The terms' distributions are convolved on a grid.
    """
    factors = tuple((shape, power) for shape, power in factors if shape != ABSENT)
    step, mass, origin = 0.002, np.ones(1), 0.0
    for shape, power in factors:
        reach = np.array([max(-25 / shape - 1, -300.0), np.log(2 * shape + 40)]) * power
        edges = np.arange(reach.min(), reach.max() + step, step)
        cumulative = special.gammainc(shape, np.exp(edges / power))
        cumulative[[0, -1]] = (0, 1) if power > 0 else (1, 0)
        mass = signal.fftconvolve(mass, np.abs(np.diff(cumulative)))
        origin += edges[0] + step / 2
    above = np.cumsum(np.maximum(mass, 0)[::-1])
    return origin + step * (len(mass) - 1.5 - float(np.interp(upper_tail, above, np.arange(len(mass)))))


def size_factors(law: GammaRatio) -> tuple[tuple[float, float], ...]:
    """log(|beta| / (scale sqrt(2))) in the form above. A squared normal is twice a Gamma(1/2, 1)."""
    return (0.5, 0.5), (law.peak, 0.5), (law.tail, -law.power / 2)


def rate_for_expected_size(
    law: GammaRatio, base: float, exponent: float, shape: float, share: float
) -> float:
    """The rate of b ~ Gamma(shape, rate) at which ``share`` of the coefficients are sizeable.

    The coefficients follow ``law`` with squared scale base * b**exponent.
    """
    quantile = log_size_quantile((*size_factors(law), (shape, exponent / 2)), share)
    return float(np.exp(2 / exponent * (quantile + np.log(np.sqrt(2 * base) / SIZEABLE))))
