"""Exact draws from the non-standard distributions that the conditionals need."""

import math

from numpy.random import Generator

from shrinkzoo.models.numerics.compiled import inline_kernel, lean_kernel
from shrinkzoo.models.numerics.special import softplus


@inline_kernel
def accept(rng: Generator, log_ratio: float) -> bool:
    """The Metropolis-Hastings decision. A NaN ratio is a rejection."""
    return log_ratio > -rng.standard_exponential()


@lean_kernel
def jump(rng: Generator, width: float) -> float:
    """A symmetric random-walk step. It is Cauchy, so a width that is too small does little harm."""
    return width * math.tan(math.pi * (rng.random() - 0.5))


@lean_kernel
def log_gamma(rng: Generator, shape: float) -> float:
    """The log of a Gamma(shape, 1) draw, which does not underflow for small shapes."""
    if shape == 1.0:
        return math.log(rng.standard_exponential())
    if shape == 0.5:
        return math.log(0.5 * rng.standard_normal() ** 2)
    if shape > 1.0:
        return math.log(rng.standard_gamma(shape))
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@lean_kernel
def positive_normal(rng: Generator, mean: float) -> float:
    """Normal(mean, 1) given that it is positive. Far in the tail, Robert's (1995) exponential proposal."""
    if mean > 0.0:
        while True:
            value = mean + rng.standard_normal()
            if value > 0.0:
                return value
    rate = 0.5 * (math.hypot(mean, 2.0) - mean)
    while True:
        value = rng.standard_exponential() / rate
        if not 0.5 * (value - 1.0 / rate) ** 2 > rng.standard_exponential():
            return value


@lean_kernel
def inverse_gaussian(rng: Generator, inverse_mean: float, shape: float) -> float:
    """Michael, Schucany and Haas (1976), written so that an infinite mean is allowed."""
    half = 0.5 * rng.standard_normal() ** 2 / shape
    value = 1.0 / (inverse_mean + half + math.sqrt(half * (half + 2.0 * inverse_mean)))
    if rng.random() * (1.0 + value * inverse_mean) <= 1.0:
        return value
    return 1.0 / (inverse_mean * inverse_mean * value)


@lean_kernel
def polya_gamma(rng: Generator, shape: float, tilt: float) -> float:
    """Polya-Gamma(shape, tilt) for any positive shape, as a sum of pieces with shape at most 1."""
    pieces = math.ceil(shape)
    total = 0.0
    for _ in range(pieces):
        total += _jacobi(rng, shape / pieces, 0.5 * abs(tilt))
    return 0.25 * total


@lean_kernel
def _jacobi(rng: Generator, h: float, z: float) -> float:
    """Four times a Polya-Gamma(h, 2z) draw, for 0 < h <= 1, by Devroye's series method.

    The density is an inverse Gaussian's times the alternating sum of
        t_n = Gamma(n + h) / (Gamma(h) n!) * (2n + h) / h * exp(-2n (n + h) / x),
    (Windle, Polson and Scott 2014). That sum is at most t_0 = 1, and on average at least 1/2. Once the
    terms fall they keep falling, and from there the partial sums bracket it.
    """
    while True:
        x = inverse_gaussian(rng, z / h, h * h)
        if x > 60.0:  # The sum is below 1e-25 here, far less than a uniform draw can resolve.
            continue
        u = rng.random()
        total = 1.0
        previous = 1.0
        rising = 1.0
        n = 0
        while True:
            n += 1
            rising *= (n - 1.0 + h) / n
            term = rising * (2.0 * n + h) / h * math.exp(-2.0 * n * (n + h) / x)
            odd = n % 2 == 1
            total += -term if odd else term
            if not term > previous:
                if odd and not u > total:
                    return x
                if not odd and u > total:
                    break
            previous = term


@lean_kernel
def _log_variance_density(t: float, peak: float, tail: float, log_x: float) -> float:
    pull = math.exp(log_x - t) if math.isinf(tail) else (tail + 0.5) * softplus(log_x - t)
    return (peak - 0.5) * t - math.exp(t) - pull


@lean_kernel
def _chord(mode: float, step: float, peak: float, tail: float, log_x: float) -> tuple[float, float]:
    """Double ``step`` until the log density has fallen by a half. Returns its length and the fall."""
    top = _log_variance_density(mode, peak, tail, log_x)
    while True:
        drop = top - _log_variance_density(mode + step, peak, tail, log_x)
        if not drop < 0.5:
            return abs(step), drop
        step *= 2.0


@lean_kernel
def log_peak_factor(rng: Generator, peak: float, tail: float, log_x: float) -> float:
    """log A given beta in a ``GammaRatio`` of power 1, with B integrated out and x = (beta / scale)**2 / 2.

    Without B this is a generalised inverse Gaussian. The density is log-concave, so a flat top at the
    mode with exponential tails along two chords bounds it.
    """
    log_x = min(max(log_x, -690.0), 40.0 if math.isinf(tail) else 690.0)
    x = math.exp(log_x)
    linear, constant = (0.5 - peak, x) if math.isinf(tail) else (x + 0.5 - peak, (peak + tail) * x)
    root = math.hypot(linear, 2.0 * math.sqrt(constant))
    best = 2.0 * constant / (root + linear) if linear > 0.0 else 0.5 * (root - linear)
    mode = math.log(best)
    top = _log_variance_density(mode, peak, tail, log_x)

    width = 1.0 / math.sqrt(1.0 + best + abs(peak - 0.5))
    left, left_drop = _chord(mode, -width, peak, tail, log_x)
    right, right_drop = _chord(mode, width, peak, tail, log_x)
    left_area = left * math.exp(-left_drop) / left_drop
    right_area = right * math.exp(-right_drop) / right_drop

    while True:
        step = rng.random() * (left_area + left + right + right_area) - left_area - left
        bound = 0.0
        if step < -left or step > right:
            edge, drop = (-left, left_drop) if step < 0.0 else (right, right_drop)
            bound = drop + rng.standard_exponential()
            step = edge * bound / drop
        shortfall = top - bound - _log_variance_density(mode + step, peak, tail, log_x)
        if not shortfall > rng.standard_exponential():
            return mode + step
