"""What every sampler's kernel is given: a chain to move, a plan for moving it, and a trace to fill."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import inline_kernel

MOVES = ("flip", "pair", "path", "swap", "locus", "collapsed", "block", "walk", "stretch", "weight")
FLIP, PAIR, PATH, SWAP, LOCUS, COLLAPSE, BLOCK, WALK, STRETCH, WEIGHT = range(len(MOVES))
"""The kinds of move on the effects that can be refused. docs/sampling.md says what each is."""
Count = tuple[int, int]
"""How many proposals were accepted, and how many were made."""


class State(NamedTuple):
    """A point in working units. With a leading axis for the draw, it is a trace."""

    coef: Floats
    """Less their prior means. Those of a column's responses are adjacent."""
    hyper: Floats
    """All else that is kept, in an order of the transition's own."""


class Tally(NamedTuple):
    """Running totals for each feature, and in the last place what to divide them by."""

    chance: Floats
    """Of conditional inclusion probabilities, whose mean is the Rao-Blackwellised estimate."""
    promise: Floats
    """Of how much it would gain from attention. Tuning makes informed proposals of it."""
    moves: Ints
    """By move, and not by feature: the sum of its ``Count``."""

    @classmethod
    def empty(cls, p: int) -> "Tally":
        return cls(np.zeros(p + 1), np.zeros(p + 1), np.zeros((len(MOVES), 2), dtype=np.int64))


@inline_kernel
def note(tally: Tally, move: int, count: Count) -> None:
    tally.moves[move, 0] += count[0]
    tally.moves[move, 1] += count[1]


@inline_kernel
def taken(counter: Ints) -> Count:
    """What some moves have counted in the array that they share, which then starts again."""
    count = counter[0], counter[1]
    counter[0] = counter[1] = 0
    return count


def mean_of(*totals: Floats) -> Floats:
    """From one part of some tallies. It is zero while they are empty."""
    total = np.sum(totals, axis=0)
    return total[:-1] / (total[-1] or 1.0)


@dataclass
class Chain:
    rng: Generator
    state: State
    tally: Tally


class Plan(NamedTuple):
    """How a draw is made. Any plan leaves the posterior invariant, and tuning looks for a quick one."""

    sweeps: int
    rates: Floats
    """For each of the transition's optional moves, its rounds in a sweep, on average."""
    guide: Any
    """The informed proposals, of a type that the transition chooses."""


@inline_kernel
def rounds(rng: Generator, rate: float) -> int:
    """A whole number with that mean."""
    return int(rate + rng.random())
