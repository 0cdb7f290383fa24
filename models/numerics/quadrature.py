"""Means over a normal linear predictor."""

import math

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats

REACH = 6.0
WIDEST_STEP = 0.6
"""In standard deviations."""
MOST_NODES = 401


def normal_grid(sharpness: float) -> tuple[Floats, Floats]:
    """Evenly spaced standard normal nodes, and their weights.

    ``sharpness`` is the precision of the narrowest likelihood to be averaged, over the normal's. The rule
    is then good to six digits or so, until it runs out of nodes.
    """
    step = min(WIDEST_STEP, 1 / math.sqrt(1 + sharpness))
    nodes = np.linspace(-REACH, REACH, min(math.ceil(2 * REACH / step) + 1, MOST_NODES))
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
