"""How ICM/M's fixed points are compared: by Laplace's approximation to the probability of their patterns.

Each effect is charged for having been picked, as one of p. But a close correlate of another effect was picked
from a few. Charged in full, it loses to a fit in which its neighbours stand in for it, and that predicts
worse. So without a graph of its own, a pattern may also be read as clusters that grew from single features.
"""

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from shrinkzoo.em.icmm.run import Run, log_pattern
from shrinkzoo.em.steps.iwls import Iwls
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI
from shrinkzoo.models.priors.pungpapong import SpikeSlab
from shrinkzoo.models.regression.design import Design

CLOSE = 0.8
"""Features are neighbours beyond this correlation, at which one can stand in for most of the other."""
GROWTH_PRIOR = (1.0, 9.0)
"""The beta prior on the chance that an effect's neighbour has one too."""
MOST_ENTRIES = 2**21
"""Neighbours are sought among the columns most correlated with y, as many as hold this many numbers."""
REFITS = 3


class Evidence:
    """For the runs on one regression."""

    def __init__(self, prior: SpikeSlab, design: Design) -> None:
        self.prior = prior
        self.design = design
        self.empty = empty = Iwls(design, np.zeros(design.p))
        empty.ridge_step(np.zeros(design.p))
        strength = np.abs(design.columns @ empty.score)[: design.p] / np.sqrt(design.norms[: design.p])
        self.pool = np.sort(np.argsort(-strength)[: max(MOST_ENTRIES // design.n, 1)])
        self.pool_rows = self._unit_rows(self.pool)

    def of(self, run: Run) -> float:
        """The log probability of its pattern and the data, up to a constant."""
        included = run.fit.beta != 0
        if self.prior.has_graph:
            return self._log_marginal(run) + log_pattern(self.prior, included, run.a, run.b)
        pattern = self._log_scattered(int(included.sum()))
        if included.any():
            pattern = np.logaddexp(pattern, self._log_clusters(np.flatnonzero(included))) - np.log(2)
        return float(self._log_marginal(run) + pattern)

    def _log_marginal(self, run: Run) -> float:
        """Under a slab as wide as the effects. A narrow one would rather leave a large effect out."""
        design = self.design
        included = run.fit.beta != 0
        width = np.abs(run.fit.beta).sum() / max(included.sum(), 1)
        fit = Iwls(design, run.fit.beta)
        fit.set_spread(run.fit.spread)
        for _ in range(REFITS):
            fit.ridge_step(included * 2 * width**2)
            if design.likelihood.spread is None:
                fit.set_spread(fit.likeliest_spread())
            fit.update_theta()
        rate = min(1 / max(width, 1e-300), run.rate)
        slab = np.sum(np.log(rate / 2) - rate * np.abs(fit.beta[included]) + LOG_ROOT_2PI)
        # The slab counts as a normal of its variance here, which bounds a collinear pair's volume.
        rows = design.columns[np.r_[np.flatnonzero(included), design.p : len(design.columns)]] * np.sqrt(
            fit.weight
        )
        precision = np.r_[np.full(included.sum(), rate**2 / 2), 1 / fit.fixed_variance]
        return float(fit.log_likelihood + slab - np.linalg.slogdet(rows @ rows.T + np.diag(precision))[1] / 2)

    def _log_clusters(self, included: Ints) -> float:
        """Each cluster has a seed, drawn like any effect. Every neighbour of a member then joins or not."""
        rows = self._unit_rows(included)
        seeds = connected_components(np.abs(rows @ rows.T) > CLOSE, directed=False)[0]
        neighbours = self.pool[(np.abs(self.pool_rows @ rows.T) > CLOSE).any(axis=1)]
        joined = len(included) - seeds
        refused = len(np.setdiff1d(neighbours, included))
        growth = special.betaln(GROWTH_PRIOR[0] + joined, GROWTH_PRIOR[1] + refused) - special.betaln(
            *GROWTH_PRIOR
        )
        return self._log_scattered(seeds) + float(growth)

    def _log_scattered(self, size: int) -> float:
        """The log probability that so many independent features, and no others, are in."""
        p, a = self.design.p, self.prior.a
        return (
            self.prior.sparsity.log_pattern(size, p)
            if a is None
            else float(size * a - p * np.logaddexp(0, a))
        )

    def _unit_rows(self, features: Ints) -> Floats:
        return self.design.columns[features] / np.sqrt(self.design.norms[features, None])
