"""A Gaussian likelihood whose rows have unequal variances, with one parameter between them.

This is what a background leaves once it is integrated out and the rows are rotated to its eigenvectors.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import lean_kernel, vector_kernel
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.random import accept, jump

STEPS = 2
CHUNK = 16
"""So many variances are multiplied before one logarithm is taken."""
LOG_REACH = 30.0
"""The ratio stays within exp(this) of 1, outside which its prior has no mass to speak of."""


class RowVariances(NamedTuple):
    """Row i has the noise's variance times own[i] + ratio * shared[i]. Empty where the rows are alike."""

    own: Floats = np.zeros(0)
    shared: Floats = np.zeros(0)
    weight: Floats = np.zeros(0)
    """One over that factor, kept current."""
    ratio: Floats = np.zeros(0)
    """Its value for each draw of a trace, and in the last place its present one. Empty if it is held."""
    shape: float = 1.0
    """Of the ratio's Lomax prior."""
    step: float = 1.0
    """Of a random walk in its log."""


@vector_kernel
def _log_density(rows: RowVariances, squares: Floats, q: int, log_ratio: float) -> float:
    ratio = math.exp(log_ratio)
    own = rows.own
    shared = rows.shared
    distance = 0.0
    for i in range(len(squares)):
        distance += squares[i] / (own[i] + ratio * shared[i])
    log_volume = 0.0
    for first in range(0, len(squares), CHUNK):
        product = 1.0
        for i in range(np.uint64(first), np.uint64(min(first + CHUNK, len(squares)))):
            product *= own[i] + ratio * shared[i]
        log_volume += math.log(product)
    return log_ratio - (rows.shape + 1.0) * softplus(log_ratio) - 0.5 * (distance + q * log_volume)


@vector_kernel
def _set_weights(rows: RowVariances, ratio: float) -> None:
    own, shared, weight = rows[:3]
    for i in range(len(weight)):
        weight[i] = 1.0 / (own[i] + ratio * shared[i])


@lean_kernel
def move_ratio(rng: Generator, rows: RowVariances, squares: Floats, q: int, draw: int) -> None:
    """``squares`` are each row's squared residuals in units of the noise, summed over the q responses."""
    start = log_ratio = math.log(rows.ratio[-1])
    current = _log_density(rows, squares, q, log_ratio)
    for _ in range(STEPS):
        trial = log_ratio + jump(rng, rows.step)
        proposed = _log_density(rows, squares, q, trial) if abs(trial) < LOG_REACH else -math.inf
        if accept(rng, proposed - current):
            log_ratio = trial
            current = proposed
    if log_ratio != start:
        rows.ratio[-1] = math.exp(log_ratio)
        _set_weights(rows, rows.ratio[-1])
    rows.ratio[draw] = rows.ratio[-1]
