"""How several responses vary together, signal and noise alike. It gives a slab its shape."""

from collections.abc import Sequence

import numpy as np

from shrinkzoo.models.arrays import Floats
from shrinkzoo.models.data.design import Design

EM_STEPS = 30
"""With gaps. The result only shapes a prior, so it need not have converged."""


def total_covariance(designs: Sequence[Design]) -> Floats:
    """Of what the offset, intercept and covariates leave, in working units.

    One more row, in which the responses are uncorrelated, keeps it regular however few the rows are.
    """
    left = np.column_stack([_left_by_unshrunk(design) for design in designs])
    left = left[~np.isnan(left).all(axis=1)]
    seen = ~np.isnan(left)
    patterns, pattern_of = np.unique(seen, axis=0, return_inverse=True)
    spreads = np.array([design.y_spread for design in designs])
    covariance = prior = np.diag(np.maximum(np.nanmean(left**2, axis=0), (1e-6 * spreads) ** 2))
    for _ in range(1 if seen.all() else EM_STEPS):
        scatter = prior.copy()
        for k, pattern in enumerate(patterns):
            slope = np.linalg.solve(covariance[np.ix_(pattern, pattern)], covariance[pattern])
            filled = left[pattern_of.ravel() == k][:, pattern] @ slope
            scatter += filled.T @ filled + len(filled) * (covariance - covariance[:, pattern] @ slope)
        covariance = (scatter + scatter.T) / (2 * (len(left) + 1))
    return covariance


def _left_by_unshrunk(design: Design) -> Floats:
    target = design.y - design.offset
    seen = ~np.isnan(target)
    columns = np.asarray(design.columns[design.p :]).reshape(-1, len(target))
    return target - np.linalg.lstsq(columns[:, seen].T, target[seen])[0] @ columns
