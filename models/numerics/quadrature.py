"""Means over a normal linear predictor."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats

REACH = 6.0
WIDEST_STEP = 0.6
"""In standard deviations."""
MOST_NODES = 401
MOST_HALVINGS = 8
SETTLED = 0.05
"""A change in the log of a mean. Halving the step takes the trapezoid rule's error to its fourth power."""


def normal_grid(sharpness: float) -> tuple[Floats, Floats]:
    """Evenly spaced standard normal nodes, and their weights.

    ``sharpness`` is the precision of the narrowest likelihood to be averaged, over the normal's. The rule
    is then good to six digits or so, until it runs out of nodes.
    """
    step = min(WIDEST_STEP, 1 / math.sqrt(1 + sharpness))
    nodes = np.linspace(-REACH, REACH, min(math.ceil(2 * REACH / step) + 1, MOST_NODES))
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def log_normal_mean(log_function: Callable[[float], Floats]) -> Floats:
    """log E exp(f(z)) for a standard normal z, by (draws, rows), where f may have a peak of any width.

    The trapezoid rule's step is halved until every row has settled in all but a few draws.
    """

    def log_sum(nodes: Floats, step: float) -> Floats:
        log_weights = math.log(step / math.sqrt(2 * math.pi)) - nodes**2 / 2
        return reduce(np.logaddexp, (w + log_function(z) for z, w in zip(nodes, log_weights, strict=True)))

    step = 2 * WIDEST_STEP
    mean = log_sum(np.arange(-REACH, REACH + step / 2, step), step)
    for _ in range(MOST_HALVINGS):
        between = log_sum(np.arange(-REACH + step / 2, REACH, step), step)
        coarse, mean, step = mean, np.logaddexp(mean, between) - math.log(2), step / 2
        if np.all(np.mean(~np.isclose(mean, coarse, rtol=0, atol=SETTLED), axis=0) <= 0.01):
            break
    return mean
