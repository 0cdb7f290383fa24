"""From which units are on in each draw to sets that cover the draws. A unit is a feature or a group."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints

LEAST_LEAD = 1 / 2000
"""A unit with less than this part of the coverage starts no set."""
SPARSE = 0.2
"""Where a signal's neighbours are each in more often than this, a set can reach its coverage by chance."""
APART = 1.25
"""Two sets are two signals if their members are this much farther from the other set than from their own."""
ROUNDING = 1e-5
"""Of correlations, which are stored in single precision."""


@dataclass(frozen=True)
class Cover:
    """A search among the columns of a pattern."""

    on: Any
    """(draws, units), sparse by column. The draws are chain by chain."""
    chains: int
    closeness: Callable[[int], Floats]
    """The absolute correlations of one unit with all. Its own is 1."""
    min_purity: float
    coverage: float
    likeness: Callable[[int], Floats] | None = None
    """How well one unit stands in for each, if that is less than their closeness."""

    def sets(self) -> list[Ints]:
        """They are disjoint, and each has its likeliest unit first."""
        share = self.counts / self.on.shape[0]
        free = np.ones(len(share), dtype=bool)
        found = []
        left = self.covered(np.flatnonzero(free))
        for lead in np.argsort(-share, kind="stable"):
            if share[lead] < self.coverage * LEAST_LEAD or left < self.coverage - ROUNDING:
                break
            if not free[lead]:
                continue
            near = np.flatnonzero(free & self._links(lead) & (share > 0))
            if share[near].sum() < self.coverage or self.covered(near) < self.coverage - ROUNDING:
                continue
            crowding = (share[near].sum() - 1) / max(len(near) - 1, 1)  # What one effect does not explain.
            members = self._grow(near, lead, max(crowding - SPARSE, 0.0))
            if len(members):
                free[members] = False
                found.append(members)
                left = self.covered(np.flatnonzero(free))
        return [self._with_rivals(members, free) for members in self._joined(found)]

    @property
    def counts(self) -> Ints:
        return np.diff(self.on.indptr)

    def covered(self, members: Ints) -> float:
        """The share of the draws in which some member is on."""
        return np.count_nonzero(np.bincount(self.on[:, members].indices)) / self.on.shape[0]

    def _links(self, unit: int) -> Bools:
        """The units that may share a set with it."""
        return self.closeness(unit) >= self.min_purity

    def _grow(self, near: Ints, lead: int, chance: float) -> Ints:
        """A set of the ``near`` units that reaches the coverage and has no member to spare, or an empty one.

        Each member after the first must make up for the ``chance`` that any unit has of being on.
        """

        def most_missed(size: int) -> float:
            return len(on) * (1 - self.coverage) * (1 - chance) ** (size - 1) + 1e-9

        on = self.on[:, near].toarray() > 0
        members = [int(np.searchsorted(near, lead))]
        missed = on[~on[:, members[0]]]
        allowed = np.ones(len(near), dtype=bool)
        while len(missed) > most_missed(len(members)):
            allowed &= self._links(near[members[-1]])[near]
            offered = missed & allowed
            if np.count_nonzero(~offered.any(axis=1)) > most_missed(len(members) + 1):
                return near[:0]  # Not even every unit that is still allowed would be enough.
            members.append(int(offered.sum(axis=0).argmax()))
            missed = missed[~missed[:, members[-1]]]
        depth = on[:, members].sum(axis=1)
        for member in members[::-1]:
            if len(members) > 1 and np.sum(depth == on[:, member]) <= most_missed(len(members) - 1):
                members.remove(member)
                depth -= on[:, member]
        return near[members]

    def _joined(self, found: list[Ints]) -> list[Ints]:
        """A prior that splits one effect among many alike units lets any large sample of them be a set."""
        kept: list[Ints] = []
        for members in found:
            twin = next((k for k, other in enumerate(kept) if self._are_one(members, other)), None)
            if twin is None:
                kept.append(members)
            else:
                kept[twin] = np.r_[kept[twin], members]
        return kept

    def _are_one(self, first: Ints, second: Ints) -> bool:
        if not self._links(first[0])[second].all():
            return False
        both = np.r_[first, second]
        distance = 1 - np.array([(self.likeness or self.closeness)(unit)[both] for unit in both])
        size = len(first)
        within = (distance[:size, :size].mean() + distance[size:, size:].mean()) / 2
        is_pure = distance.max() <= 1 - self.min_purity
        return bool(is_pure and distance[:size, size:].mean() <= APART * within + ROUNDING)

    def _with_rivals(self, members: Ints, free: Bools) -> Ints:
        """With the ``free`` units that the draws cannot rank below a member no nearer to the lead.

        A set that is chosen by counts of draws holds the lucky units, so it covers those draws better than it
        does the posterior. Among hundreds of alike units, some were never drawn at all.
        """
        counts = self.counts
        members = members[np.argsort(-counts[members], kind="stable")]
        to_lead = self.closeness(members[0])
        allowed = free & np.logical_and.reduce([self._links(unit) for unit in members])
        by_distance = members[np.argsort(to_lead[members])]
        farther = np.searchsorted(to_lead[by_distance], to_lead + ROUNDING, side="right")
        weakest = np.r_[np.inf, np.minimum.accumulate(counts[by_distance])][farther]
        visit = self._stickiness(members)
        doubt = np.sqrt(visit * (weakest + counts)) + visit / 2  # A standard error, with Yates's correction.
        allowed &= (farther > 0) & (weakest - counts <= doubt)
        rivals = []
        for unit in np.flatnonzero(allowed)[np.lexsort((-to_lead[allowed], -counts[allowed]))]:
            if allowed[unit]:
                rivals.append(unit)
                allowed &= self._links(unit)
        free[rivals] = False
        members = np.r_[members, np.array(rivals, dtype=members.dtype)]
        return members[np.argsort(-counts[members], kind="stable")]

    def _stickiness(self, members: Ints) -> float:
        """The draws that one independent visit to a member is worth, from how the chains' counts vary."""
        if self.chains == 1:
            return 1.0
        by_chain = self.on[:, members].toarray().reshape(self.chains, -1, len(members)).sum(axis=1, dtype=int)
        return max(float(np.mean(by_chain.var(axis=0, ddof=1) / by_chain.mean(axis=0))), 1.0)
