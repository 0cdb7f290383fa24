"""Perfect draws from an Ising model on any graph, and the (a, b) at which they are quick.

Two Gibbs chains on the same random numbers bound every other, whatever the signs of the edges. If they meet
when run from far enough in the past, their state is an exact draw (Propp and Wilson 1996). Where all-on and
all-off are both stable they take exponentially long, and giving up would bias the draws. So the prior keeps
to a ``Region`` where they meet within ``QUICK`` sweeps, as found by seeded trials on the graph. The tail is
then geometric: k times as many sweeps fail with at most the kth power of the chance that ``QUICK`` do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import kernel
from shrinkzoo.models.numerics.ising import Lattice, most_expected

QUICK = 32
TRIALS = 2
"""At each point on the region's edge. Its neighbours, which are nearly as slow, must pass too."""
CHANCE = 3.0
"""Standard deviations of a draw's size."""
MOST_SWEEPS = 2**16
LOWEST_ODDS = -20.0
HIGHEST_ODDS = 5.0
"""The range of the mean log odds over which the edge is traced."""
STEP = 0.04
"""The relative spacing of trials: fine enough not to step over a large clique's critical point."""
SAFE_PULL = 2.0
"""With b times every degree below this, a sweep halves the bounds' expected gap at any a (Dobrushin)."""
WEAK_PULL = 0.5
"""A node that this much pull would leave off is settled without a logarithm."""


class Region(NamedTuple):
    """a <= ``highest_a``, and b <= ``highest_b[k]`` where k of the ``knots`` are below a."""

    highest_a: float = math.inf
    knots: Floats = np.zeros(0)
    highest_b: Floats = np.full(1, math.inf)


@kernel
def b_limit(region: Region, a: float) -> float:
    below = 0
    for knot in region.knots:
        below += knot < a
    return region.highest_b[below]


@kernel
def _uniform(key: int, position: int) -> float:
    """Any entry of a SplitMix64 stream, so that the past can be replayed without being stored."""
    bits = np.uint64(key) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@kernel
def _bounds(graph: Lattice, field: Floats, b: float, key: int, sweeps: int) -> tuple[Floats, bool]:
    """The lower bound now, from a start so many sweeps ago, and whether the upper one has met it."""
    start = graph.start
    neighbour = graph.column
    weight = graph.weight
    p = len(field)
    lower = np.zeros(p)
    upper = np.ones(p)
    least_pull = np.zeros(p)
    most_pull = np.zeros(p)
    weak_chance = np.empty(p)
    for j in range(p):
        weak_chance[j] = 1.0 / (1.0 + math.exp(-field[j] - WEAK_PULL))
        for edge in range(start[j], start[j + 1]):
            least_pull[j] += min(b * weight[edge], 0.0)
            most_pull[j] += max(b * weight[edge], 0.0)
    gap = float(p)
    for ago in range(sweeps, 0, -1):
        for j in range(p):
            u = _uniform(key, ago * p + j)
            if upper[j] == 0.0 and u > weak_chance[j] and most_pull[j] < WEAK_PULL:
                continue
            needed = math.log(u / (1.0 - u)) - field[j]
            lower_change = (least_pull[j] > needed) - lower[j]
            upper_change = (most_pull[j] > needed) - upper[j]
            if lower_change != 0.0 or upper_change != 0.0:
                lower[j] += lower_change
                upper[j] += upper_change
                gap += upper_change - lower_change
                for edge in range(start[j], start[j + 1]):
                    pull = b * weight[edge]
                    least_pull[neighbour[edge]] += pull * (lower_change if pull > 0.0 else upper_change)
                    most_pull[neighbour[edge]] += pull * (upper_change if pull > 0.0 else lower_change)
    return lower, gap == 0.0


@kernel
def perfect_draw(rng: Generator, graph: Lattice, field: Floats, b: float, sweeps: int) -> Floats:
    """``sweeps`` is how far back to look first. It bears only on the time taken."""
    key = int(rng.random() * 2.0**53)
    while sweeps <= MOST_SWEEPS:
        z, met = _bounds(graph, field, b, key, sweeps)
        if met:
            return z
        sweeps *= 2
    raise RuntimeError("The Ising prior cannot be drawn exactly at this a and b. Give both to the factory.")


def region_for_a(graph: Lattice, log_odds: Floats, b: float, most: float) -> Region:
    """With b given: raise a from where nothing stays on, until the bounds are slow to meet."""
    is_quick = _trials(graph, log_odds, most)
    strongest = np.ptp(log_odds) + _largest_degree(graph, np.maximum(b * graph.weight, 0))
    knots = knots_for(log_odds, -strongest)
    passed = 1
    while passed < len(knots) and is_quick(knots[passed], b):
        passed += 1
    return Region(highest_a=float(knots[passed - 1]))


def region_for_b(graph: Lattice, log_odds: Floats, enough: float, most: float) -> Region:
    """At the lowest a, raise b until it is slow or ``enough``. Then raise a, and lower b as needed."""
    is_quick = _trials(graph, log_odds, most)
    knots = knots_for(log_odds)
    b = safe = SAFE_PULL / _largest_degree(graph, np.abs(graph.weight))
    while b < enough and is_quick(knots[0], b * (1 + 2 * STEP)):
        b *= 1 + 2 * STEP
    limits = []
    for a in knots[1:]:
        while b > safe and not is_quick(a, b):
            b *= 1 - STEP / 2
        limits.append(b)
    return Region(knots=knots, highest_b=np.array([safe, *limits, safe]))


def _trials(graph: Lattice, log_odds: Floats, most: float) -> Callable[[float, float], bool]:
    """A trial also fails if its draw is larger than ``most_expected``, beyond chance."""
    rng = np.random.default_rng(0)

    def passes(a: float, b: float, key: int) -> bool:
        drawn, met = _bounds(graph, a + log_odds, b, key, QUICK)
        size = most_expected(a + log_odds, most)
        return bool(met and drawn.sum() <= size + CHANCE * math.sqrt(size))

    return lambda a, b: all(passes(a, b, key) for key in rng.integers(2**53, size=TRIALS))


def knots_for(log_odds: Floats, shift: float = 0.0) -> Floats:
    """The values of a at which a region's edge is traced. ``shift`` moves the lowest."""
    first, last = np.arcsinh([LOWEST_ODDS + shift, HIGHEST_ODDS])
    return np.sinh(np.arange(first, last, STEP)) - log_odds.mean()


def _largest_degree(graph: Lattice, weight: Floats) -> float:
    return float(np.bincount(graph.column, weight).max())
