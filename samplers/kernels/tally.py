"""What a chain counts as it runs: how often features are in, and each move's acceptances and work.

Work is counted from the loops that are run, never by the clock, so that a seed gives one result. Its unit is
about a nanosecond of one core.
"""

from typing import NamedTuple

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import inline_kernel

MOVES: tuple[str, ...] = (
    "flip",
    "survey",
    "pair",
    "path",
    "swap",
    "locus",
    "collapsed",
    "block",
    "birth",
    "walk",
)
MOVES += ("stretch", "weight", "coupling", "rest", "sweep")
FLIP, SURVEY, PAIR, PATH, SWAP, LOCUS, COLLAPSE, BLOCK, BIRTH, WALK, STRETCH = range(11)
WEIGHT, COUPLING, REST, SWEEP = range(11, len(MOVES))
"""docs/sampling.md says what each is. The last two take all other work, and a sweep ends with the last."""

ACCEPTED, TRIED, WORK, ROUNDS = range(4)

STEP = 50.0
"""The work of one scalar update, with its logarithms and random draws."""
ROW = 5.0
"""Of a single logarithm or random draw, as for one row of a likelihood."""
ENTRY = 0.1
"""Of one product in a pass down a column."""


class Tally(NamedTuple):
    chance: Floats
    """Each feature's total of conditional inclusion probabilities, and last what to divide them by.

    Their mean is the Rao-Blackwellised estimate."""
    promise: Floats
    """Likewise, how much each would gain from attention. Tuning makes informed proposals of it."""
    moves: Floats
    """(moves, counts)."""
    meter: Floats
    """The counts of the move that is under way."""

    @classmethod
    def empty(cls, p: int) -> "Tally":
        return cls(np.zeros(p + 1), np.zeros(p + 1), np.zeros((len(MOVES), ROUNDS + 1)), np.zeros(ROUNDS))


@inline_kernel
def spend(meter: Floats, steps: float, entries: float) -> None:
    meter[WORK] += STEP * steps + ENTRY * entries


@inline_kernel
def spend_rows(meter: Floats, rows: float) -> None:
    meter[WORK] += ROW * rows


@inline_kernel
def spend_block(meter: Floats, size: int, rows: int) -> None:
    """For making a block and using it. Matrix products go four times as fast as passes down a column."""
    order = min(size, rows)
    spend(meter, 5.0 + size, size * rows * (5.0 + order / 8.0) + order**3 / 6.0)


@inline_kernel
def counted(meter: Floats, accepted: bool) -> bool:
    """One proposal."""
    meter[TRIED] += 1.0
    meter[ACCEPTED] += accepted
    return accepted


@inline_kernel
def note(tally: Tally, move: int) -> None:
    """End a round of that move."""
    for k in range(ROUNDS):
        tally.moves[move, k] += tally.meter[k]
        tally.meter[k] = 0.0
    tally.moves[move, ROUNDS] += 1.0


def mean_of(*totals: Floats) -> Floats:
    """From the ``chance`` or the ``promise`` of some tallies. It is zero while they are empty."""
    total = np.sum(totals, axis=0)
    return total[:-1] / (total[-1] or 1.0)
