"""Two tightly linked features, judged together.

Opposite effects on nearly identical columns cancel, so neither feature explains anything alone and no move
of one feature finds them. Every sampler therefore has a move on a pair. The pair is picked without a look
at the chain's state, so the pick does not enter any acceptance ratio.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import lean_kernel
from shrinkzoo.samplers.kernels.graphs import pick

FEATURES_PER_ATTEMPT = 50
"""A move on a pair costs as much as several on one feature. This keeps it a small part of a sweep."""


OFFERS = (1.0, 2.0, 2.0, 3.0)
"""How many other patterns each pattern of a pair may be offered."""


class Pairs(NamedTuple):
    first: Ints
    second: Ints
    cumulative: Floats
    """Running totals of the weights by which a pair is picked."""


@lean_kernel
def attempts(pairs: Pairs, p: int) -> int:
    """How many pairs a sweep over ``p`` features tries."""
    return min(len(pairs.first), 1 + p // FEATURES_PER_ATTEMPT)


@lean_kernel
def pick_pair(rng: Generator, pairs: Pairs) -> tuple[int, int]:
    position = pick(rng, pairs.cumulative)
    return pairs.first[position], pairs.second[position]


@lean_kernel
def other_pattern(rng: Generator, now: int) -> tuple[int, float]:
    """Of which are in, with bit 1 for j and 2 for k, and the log ratio of proposing it back over forth.

    Most pairs are out, and are offered both. Moves on one feature serve for the way between neither and one.
    """
    if now == 0:
        new = 3
    elif now == 3:
        new = int(3.0 * rng.random())
    else:
        new = 3 if rng.random() < 0.5 else 3 - now
    return new, math.log(OFFERS[now] / OFFERS[new])
