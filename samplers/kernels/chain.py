"""What every sampler's kernel is given: a chain to move, a plan for moving it, and a trace to fill."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import inline_kernel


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

    @classmethod
    def empty(cls, p: int) -> "Tally":
        return cls(np.zeros(p + 1), np.zeros(p + 1))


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
