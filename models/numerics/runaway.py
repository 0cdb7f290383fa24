"""The a and b at which neighbours do not yet switch a graph on, where the Ising normaliser is exact.

Past a phase transition the prior expects nearly every feature to be in, however low a is. With a narrow slab
that is a ridge regression, which fits many data sets well and selects nothing. So the expected size is held
to ``most_expected``.
"""

import numpy as np
from scipy import optimize

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.ising import Lattice, expected_size, most_expected
from shrinkzoo.models.numerics.perfect import Region, knots_for

TRACED = 6
"""The limit is nearly straight, so it is found at one knot in so many."""
FINER = 8
"""It is then read off at so many steps a knot: runs grow long only in the last few percent of b."""


def region_for_b(graph: Lattice, log_odds: Floats, enough: float, most: float) -> Region:
    """For each a, the b that reaches the limit, or else ``enough``."""
    knots = knots_for(log_odds)
    traced = np.r_[knots[:-1:TRACED], knots[-1]]
    limits = [_highest_b(graph, a + log_odds, enough, most) for a in traced]
    fine = np.interp(np.arange(0, len(knots), 1 / FINER), np.arange(len(knots)), knots)
    return Region(knots=fine, highest_b=np.interp(np.append(fine, np.inf), traced, limits))


def region_for_a(graph: Lattice, log_odds: Floats, b: float, most: float) -> Region:
    """With b given: up to the first a at which it passes the limit."""
    lowest = -np.ptp(log_odds) - abs(b) * np.bincount(graph.column, np.abs(graph.weight)).max()
    knots = knots_for(log_odds, lowest)

    def excess(a: float) -> float:
        return _excess(graph, a + log_odds, b, most)

    first = next((a for a in knots[1:] if excess(a) > 0), None)
    return Region() if first is None else Region(highest_a=optimize.brentq(excess, knots[0], first))


def _highest_b(graph: Lattice, field: Floats, enough: float, most: float) -> float:
    if _excess(graph, field, enough, most) <= 0:
        return enough
    return float(optimize.brentq(lambda b: _excess(graph, field, b, most), 0, enough, xtol=1e-4 * enough))


def _excess(graph: Lattice, field: Floats, b: float, most: float) -> float:
    return expected_size(graph, field, b) - most_expected(field, most)
