"""A ceiling c**2 on the variances: a coefficient with local variance v is normal with precision 1/v + 1/c**2.

The state holds v, whose prior is unchanged. An infinite ``log_ceiling`` is no ceiling.
"""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.compiled import kernel, lean_kernel
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.graphs import pick


@lean_kernel
def capped(log_variance: float, log_ceiling: float) -> float:
    return log_variance if math.isinf(log_ceiling) else log_variance - softplus(log_variance - log_ceiling)


@kernel
def log_tilt(coef: float, log_variance: float, log_ceiling: float) -> float:
    """What the ceiling adds to a coefficient's log density."""
    return 0.5 * (softplus(log_variance - log_ceiling) - coef**2 * math.exp(-log_ceiling))


@kernel
def _envelope(t: float, peak: float, tail: float, log_x: float, log_room: float) -> float:
    """Piecewise linear, and above the log density. Its last term is a tangent to x exp(-t)."""
    touch = tail + 2.0
    of_ceiling = 0.5 * (max(t - log_room, 0.0) + math.log(2.0))
    of_data = touch * max(1.0 + log_x - t - math.log(touch), 0.0)
    return (peak - 0.5) * t - (peak + tail) * max(t, 0.0) + of_ceiling - of_data


@kernel
def log_ratio_under_ceiling(rng: Generator, peak: float, tail: float, log_x: float, log_room: float) -> float:
    """t = log(A / B) given beta, by rejection. x is (beta / scale)**2 / 2, and the room (c / scale)**2."""
    law = (peak, tail, log_x, log_room)
    cut = 1.0 + log_x - math.log(tail + 2.0)
    first = min(0.0, log_room, cut)
    last = max(0.0, log_room, cut)
    middle = log_room + cut - first - last
    # Each of the four pieces falls from its higher end, at a steady rate, for some length.
    ends = ((first, first - 1.0), (first, middle), (middle, last), (last, last + 1.0))
    pieces = np.empty((4, 3))
    areas = np.empty(4)
    top = max(_envelope(first, *law), _envelope(middle, *law), _envelope(last, *law))
    total = 0.0
    for k in range(4):
        start, end = ends[k]
        drop = _envelope(start, *law) - _envelope(end, *law)
        if drop < 0.0:
            start, end = end, start
        drop = max(abs(drop), 1e-12)
        share = 1.0 if k == 0 or k == 3 else -math.expm1(-drop)
        pieces[k, 0] = start
        pieces[k, 1] = (end - start) / drop
        pieces[k, 2] = share
        total += math.exp(_envelope(start, *law) - top) * abs(end - start) / drop * share
        areas[k] = total

    while True:
        k = pick(rng, areas)
        t = pieces[k, 0] - pieces[k, 1] * math.log1p(-rng.random() * pieces[k, 2])
        density = (peak - 0.5) * t - (peak + tail) * softplus(t)
        density += 0.5 * softplus(t - log_room) - math.exp(log_x - t)
        if not _envelope(t, *law) - density > rng.standard_exponential():
            return t
