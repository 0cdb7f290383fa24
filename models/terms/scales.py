"""Choose a prior's scale from something easier to state: a probability, or a number of effects."""

from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import fft, optimize, special

from shrinkzoo.models.distributions.mixture import ABSENT, GammaRatio
from shrinkzoo.models.inputs.scalars import as_number, as_pair, as_probability
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.terms.prior import Setting

SIZEABLE = 0.5
"""An effect counts as sizeable beyond this, in working units."""
EXPECTED_SIZE = 5.0
"""Default priors expect this many sizeable effects. docs/hierarchical.md gives the evidence."""
FALSE_SELECTIONS = 0.25
FALSE_SHARES = (0.01, 0.05)
"""A default mode may keep that many features of pure noise, or at least and at most these shares of them."""
WITHIN_REACH = 0.9
"""A polynomial tail caps the threshold, however small the scale. Only this share of the cap is asked for."""
SIZES = np.geomspace(1e-4, 1e4, 801)
"""The values of |beta| / scale at which a penalty is examined."""


def sizeable_share(p: int) -> float:
    return min(EXPECTED_SIZE / p, 0.5)


def log_size_tail(factors: tuple[tuple[float, float], ...]) -> tuple[Floats, Floats]:
    """Rising values, and the probability that a sum of power * log Gamma(shape, 1) terms exceeds each.

    ``factors`` holds (shape, power) pairs. The terms' distributions are convolved on a grid.
    """
    factors = tuple((shape, power) for shape, power in factors if shape != ABSENT)
    step = 0.002
    mass = np.ones(1)
    origin = 0.0
    for shape, power in factors:
        reach = np.array([max(-25 / shape - 1, -300.0), np.log(2 * shape + 40)]) * power
        edges = np.arange(reach.min(), reach.max() + step, step)
        cumulative = special.gammainc(shape, np.exp(edges / power))
        cumulative[[0, -1]] = (0, 1) if power > 0 else (1, 0)
        length = len(mass) + len(cumulative) - 2  # Convolve by hand: scipy.signal takes 0.8 s to import.
        size = fft.next_fast_len(length, real=True)
        mass = fft.irfft(fft.rfft(mass, size) * fft.rfft(np.abs(np.diff(cumulative)), size), size)[:length]
        origin += edges[0] + step / 2
    above = np.cumsum(np.maximum(mass, 0)[::-1])
    return origin + step * (np.arange(len(mass)) - 0.5), above[::-1].copy()


@cache
def log_size_quantile(factors: tuple[tuple[float, float], ...], upper_tail: float) -> float:
    """The value that such a sum exceeds with probability ``upper_tail``."""
    values, tail = log_size_tail(factors)
    return float(np.interp(upper_tail, tail[::-1], values[::-1]))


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


def as_size(value: float, p: int) -> float:
    if as_number(value, "expected_size") >= p:
        raise ValueError(f"expected_size must be below the number of features, {p}, not {value}.")
    return float(value)


def as_mass(mass: object) -> tuple[float, float]:
    eps, probability = as_pair(mass, "mass", ("eps", "probability"))
    return eps, as_probability(probability, "mass's probability")


def scale_for_mass(law: GammaRatio, factor: float, eps: float, probability: float) -> float:
    """The scale that puts ``probability`` on (-eps, eps), where the law's own is sqrt(factor) times it."""
    if not law.is_proper:
        raise ValueError("An improper prior has no probabilities, so mass cannot set its scale.")
    log_scale = np.log(eps / np.sqrt(2 * factor)) - log_size_quantile(size_factors(law), 1 - probability)
    if abs(log_scale) > 130:
        raise ValueError("With this shape, that mass needs a scale too extreme to compute with. Raise shape.")
    return float(np.exp(log_scale))


def scale_for_penalty(law: GammaRatio, factor: float, effect: float, cost: float) -> float:
    """The scale at which log p(0) - log p(effect) is ``cost``.

    This is section 3.3 of Griffin and Brown (2005), whose printed rule has the wrong sign.
    """
    if law.has_pole:
        raise ValueError("expected_size needs a prior whose density is finite at zero. Use scale or mass.")
    z = pt.dvector()
    density = pytensor.function([z], law.logp(z, 1.0), mode="FAST_COMPILE")

    def excess(log_z: float) -> float:
        return float(-np.diff(density(np.array([0.0, np.exp(log_z)])))[0] - cost)

    if excess(130.0) < 0:
        raise ValueError(
            "expected_size is too small for this many observations: no usable scale shrinks so hard."
        )
    return float(effect / np.sqrt(factor) * np.exp(-optimize.brentq(excess, -60.0, 130.0, xtol=1e-12)))


def widest_scale(slope: Floats, setting: Setting) -> float:
    """The scale, in units of sigma, beyond which a prior's mode would keep too much of the noise.

    ``slope`` is that of the penalty at unit scale, at each of ``SIZES``. In standard errors, a mode at
    beta = scale * z needs the estimate scale * z + slope(z) / scale. Griffin and Brown's turning point
    is the least of these, so each z bounds the scale by the smaller root of a quadratic.
    """
    if slope[0] < slope.max() / 2:  # Without a corner at zero, the prior selects nothing.
        return np.inf
    level = np.clip(FALSE_SELECTIONS / setting.p, *FALSE_SHARES)
    if slope[-1] > slope[-2] * (SIZES[-2] / SIZES[-1]) ** 0.5:
        level = FALSE_SHARES[1]  # An exponential tail shrinks large effects too, so ask the least of it.
    threshold = min(-special.ndtri(level / 2), WITHIN_REACH * 2 * np.sqrt(SIZES[-1] * slope[-1]))
    discriminant = threshold**2 - 4 * SIZES * slope
    binding = discriminant >= 0
    scale = np.min(2 * slope[binding] / (threshold + np.sqrt(discriminant[binding])), initial=np.inf)
    return float(scale * np.sqrt(setting.sampling_variance))


@cache
def penalty_slopes(law: GammaRatio) -> Floats:
    """At unit scale, at each of ``SIZES``."""
    sizes = np.outer([0.999, 1.001], SIZES)
    density = law.logp(pt.as_tensor(sizes.ravel()), pt.as_tensor(1.0)).eval(mode="FAST_COMPILE")
    return -np.diff(density.reshape(sizes.shape), axis=0)[0] / np.diff(sizes, axis=0)[0]


def default_scale(law: GammaRatio, factor: float, setting: Setting) -> float:
    """The scale that expects a few sizeable effects, where the law's own is sqrt(factor) times it.

    With few features or many rows such a prior is nearly flat over a standard error, so it is narrowed.
    """
    by_size = scale_for_mass(law, factor, SIZEABLE, 1 - sizeable_share(setting.p))
    return min(by_size, widest_scale(penalty_slopes(law), setting) / float(np.sqrt(factor)))
