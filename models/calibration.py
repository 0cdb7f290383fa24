"""Choose a prior's scale from something easier to state: a probability, or a number of effects."""

from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import fft, optimize, special

from shrinkzoo.models.design import Design
from shrinkzoo.models.distributions.mixture import ABSENT, GammaRatio
from shrinkzoo.models.inputs import as_pair, as_probability

SIZEABLE = 0.5
"""An effect counts as sizeable beyond this, in working units."""
EXPECTED_SIZE = 5.0
"""Default priors expect this many sizeable effects. docs/hierarchical.md gives the evidence."""


def sizeable_share(p: int) -> float:
    return min(EXPECTED_SIZE / p, 0.5)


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
        length = len(mass) + len(cumulative) - 2  # Convolve by hand: scipy.signal takes 0.8 s to import.
        size = fft.next_fast_len(length, real=True)
        mass = fft.irfft(fft.rfft(mass, size) * fft.rfft(np.abs(np.diff(cumulative)), size), size)[:length]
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
    if law.peak <= 0.5:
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


def attainable_gain(design: Design) -> float:
    """The log likelihood of a perfect fit less that of the intercept alone: half the null deviance."""
    if design.spread is None:
        return design.n / 2  # What it comes to once the dispersion is estimated under the null.
    family, eta = design.family, pt.dvector()
    total = family.logp(pt.as_tensor(design.y), eta, design.spread, pt.as_tensor(design.trials)).sum()
    log_likelihood = pytensor.function([eta], total, mode="FAST_COMPILE")
    null = -log_likelihood(design.offset)
    if design.has_intercept:
        bracket = (design.null_eta, design.null_eta + 0.1 * design.y_spread)
        null = optimize.minimize_scalar(lambda level: -log_likelihood(design.offset + level), bracket).fun
    return float(log_likelihood(family.link(design.y / design.trials)) + null)


def null_information(design: Design) -> float:
    """The mean Fisher information of a row about its linear predictor under the null, in units of sigma."""
    if design.family.name == "gaussian":
        return 1.0
    eta, step = np.array([design.null_eta + design.offset.mean()]), 1e-5
    slope = design.trials * (design.family.mean(eta + step) - design.family.mean(eta - step)) / (2 * step)
    residual = design.y - design.trials * design.y.sum() / design.trials.sum()
    return float(np.mean(slope**2) / max(np.mean(residual**2), 1e-12))
