"""What every sampler's kernel is given: a chain to move, a plan for moving it, and a trace to fill."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import inline_kernel
from shrinkzoo.samplers.kernels.tally import Tally


class State(NamedTuple):
    """A point in working units. With a leading axis for the draw, it is a trace."""

    coef: Floats
    """Less their prior means. Those of a column's responses are adjacent."""
    hyper: Floats
    """All else that is kept, in an order of the transition's own."""


@dataclass
class Chain:
    rng: Generator
    state: State
    tally: Tally


class Plan(NamedTuple):
    """How a draw is made. Any plan leaves the posterior invariant, and tuning looks for a quick one."""

    sweeps: int
    rates: Floats
    """By move: the rounds of an optional one in a sweep, on average."""
    guide: Any
    """The informed proposals, of a type that the transition chooses."""


@inline_kernel
def rounds(rng: Generator, rates: Floats, move: int) -> int:
    """A whole number whose mean is the move's rate."""
    return int(rates[move] + rng.random())
