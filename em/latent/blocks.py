"""The random effects that do not bear on each other, so that one nudge can differentiate many of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from shrinkzoo.em.latent.roles import Roles
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.models.likelihoods.density import Density
from shrinkzoo.models.numerics.arrays import Floats, Ints

MOST_ENTRIES = 2**22
"""Of the blocks' Hessians together."""
JITTER = 0.01
"""The pattern is read a little off the start, where a slope may vanish by symmetry."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """Nested effects make a small block for each outer group. Crossed ones make one large block."""

    places: Ints
    """(blocks, members): positions in theta, padded with -1."""
    of_row: Ints
    """The block that bears on each row, or any block if none does."""

    @classmethod
    def of(cls, density: Density, eta: Floats, roles: Roles) -> "Blocks":
        start = density.names.start
        theta = start + JITTER * np.random.default_rng(0).standard_normal(len(start))
        effects = np.flatnonzero(roles.effects)

        def slopes(point: Floats) -> Floats:
            return np.r_[density.in_theta(eta, point)[1][effects], density.in_eta(eta, point)[1]]

        before = slopes(theta)
        nudged = (theta + JITTER * (np.arange(len(theta)) == k) for k in effects)
        reached = [np.flatnonzero(slopes(point) != before) for point in nudged]
        ends = np.repeat(np.arange(len(effects)), list(map(len, reached))), np.concatenate(reached)
        graph = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(before),) * 2)
        labels = connected_components(graph, directed=False)[1]
        block, of_row = labels[: len(effects)], labels[len(effects) :]
        sizes = np.bincount(block)
        if len(sizes) * sizes.max() ** 2 > MOST_ENTRIES:
            raise ValueError(
                f"fit_map integrates the random effects {listed(roles.names)} out, and {sizes.max():,} of "
                "them bear on each other, which is too many. Use sample, or fix their scale."
            )
        places = np.full((len(sizes), sizes.max()), -1)
        places[np.arange(sizes.max()) < sizes[:, None]] = effects[np.argsort(block, kind="stable")]
        return cls(places, np.where(of_row < len(sizes), of_row, 0))

    def gather(self, theta: Floats) -> Floats:
        """(blocks, members), with zeros for padding."""
        return np.append(theta, 0.0)[self.places]

    def moved(self, theta: Floats, step: Floats) -> Floats:
        """``theta`` plus a step by block and member."""
        result = np.append(theta, 0.0)
        result[self.places] += step
        return result[:-1]

    def total(self, by_row: Floats) -> Floats:
        """(rows, members) summed within each block."""
        return self._summing @ by_row

    @cached_property
    def _summing(self) -> scipy.sparse.csr_array:
        n = len(self.of_row)
        return scipy.sparse.csr_array((np.ones(n), (self.of_row, np.arange(n))), (len(self.places), n))
