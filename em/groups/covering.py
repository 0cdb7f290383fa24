"""Which groups a mode has on, given which features it has in, and the log prior of the two together."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from shrinkzoo.models.numerics.arrays import Bools, Ints
from shrinkzoo.models.priors.liquet import GroupSelection

LEAST_GAIN = 1e-9
"""A log density must rise by this to count as higher, so that rounding cannot make a search cycle."""
STAND_INS = 3
"""How many of the groups that could take another's place are tried, the smallest first."""


class Covering:
    """A group that no included feature needs counts as off.

    Where groups overlap, the likeliest of the sets of groups that cover those features is a weighted set
    cover. It is found greedily, and then improved by dropping and exchanging groups.
    """

    def __init__(self, prior: GroupSelection) -> None:
        self.groups = prior.groups
        self.holders = prior.groups.membership.T.tocsr()
        self.sizes = prior.groups.sizes
        self.overlaps = prior.overlaps
        self.group_of = prior.group_of
        self.is_sparse = prior.point_mass == "feature"
        self.held = prior.held

    def best(self, included: Bools) -> Ints:
        """The positions of the groups that are on."""
        if not (self.overlaps and included.any()):
            return np.unique(self.group_of[included])
        rows = self.holders[np.flatnonzero(included)]
        candidates = np.unique(rows.indices)
        candidates = candidates[np.argsort(self.sizes[candidates], kind="stable")]  # Ties go to the smaller.
        holds = rows[:, candidates].toarray().T > 0

        def worth(chosen: list[int]) -> float:
            return self._log_prior(candidates[chosen], rows.shape[0])

        # Groups may be dear beside the features that they let in, or cheap.
        costs = (np.ones(len(candidates)), self.sizes[candidates])
        chosen = max((_greedy(holds, cost) for cost in costs), key=worth)
        while worth(better := max(_nearby(holds, chosen), key=worth)) > worth(chosen) + LEAST_GAIN:
            chosen = better
        return np.sort(candidates[chosen])

    def eligible(self, on: Ints) -> int:
        """How many features those groups let in."""
        if self.overlaps and len(on) > 1:
            return len(np.unique(np.concatenate([self.groups.members(g) for g in on])))
        return int(self.sizes[on].sum())

    def log_prior(self, included: Bools) -> float:
        return self._log_prior(self.best(included), int(included.sum()))

    def _log_prior(self, on: Ints, size: int) -> float:
        total = _log_bernoulli(len(on), len(self.sizes), self.held.get("pi0"))
        if self.is_sparse:
            total += _log_bernoulli(size, self.eligible(on), self.held.get("pi1"))
        return total


def _greedy(holds: Bools, cost: Any) -> list[int]:
    """Rows of ``holds`` that cover its columns: each time, the one that adds most for its cost."""
    chosen: list[int] = []
    left = np.ones(holds.shape[1], dtype=bool)
    while left.any():
        chosen.append(int(np.argmax(holds[:, left].sum(axis=1) / cost)))
        left &= ~holds[chosen[-1]]
    return chosen


def _nearby(holds: Bools, chosen: list[int]) -> Iterator[list[int]]:
    """That cover, and those in which one of its rows is dropped, or another stands in for it."""
    yield chosen
    cover = holds[chosen].sum(axis=0)
    for row in chosen:
        rest = [each for each in chosen if each != row]
        own = holds[row] & (cover == 1)
        if not own.any():
            yield rest
            continue
        stand_ins = np.flatnonzero(holds[:, own].all(axis=1))
        yield from ([*rest, int(each)] for each in stand_ins[stand_ins != row][:STAND_INS])


def _log_bernoulli(ones: int, total: int, chance_of_zero: float | None) -> float:
    """Of one sequence of indicators. A chance that is None is uniform, and integrated out."""
    if chance_of_zero is None:
        return float(special.betaln(1 + ones, 1 + total - ones))
    return float(ones * np.log1p(-chance_of_zero) + (total - ones) * np.log(chance_of_zero))
