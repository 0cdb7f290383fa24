"""First estimates of how several responses vary together, by which their priors are scaled."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from shrinkzoo.models.columns.groups import Groups
from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.regression.pilot.noise import clear_effects, refitted_sigma
from shrinkzoo.models.terms.prior import FirstFit

NO_FEATURES = np.zeros(0, dtype=np.int64)
TINY = np.finfo(float).tiny
LEVEL = 0.05
SHORTLIST = 20
"""In each round only so many groups are tested: those whose members are closest to the residual."""
EM_STEPS = 30
"""With gaps. The result only shapes a prior, so it need not have converged."""


def first_fit(designs: Sequence[Design], groups: Groups) -> FirstFit:
    """By least squares on the features that stand out for some response, alone or in a group."""
    design = designs[0]
    spare = np.array([np.sum(~np.isnan(each.observed.y)) for each in designs]) - (
        len(design.columns) - design.p
    )
    room = max(spare.min(), 0) // 2
    total = _covariance(designs, NO_FEATURES)
    alone = [clear_effects(each) for each in designs]
    variance = np.array([refitted_sigma(each) ** 2 for each in designs])
    whole = _variances(designs, NO_FEATURES, spare)
    price = np.array([len(each) for each in alone]) * np.log(design.p)
    evidence = spare / 2 * np.log(whole / variance) - price

    grouped, of_groups = _clear_groups(designs, groups, spare, room)
    features, counts = np.unique(np.concatenate(alone), return_counts=True)
    features = pd.unique(np.r_[grouped, features[np.argsort(-counts, kind="stable")]])[:room]
    if len(grouped):
        variance = np.minimum(variance, _variances(designs, features, spare))
    left = _covariance(designs, features)
    stretch = np.sqrt(variance / np.diag(left))
    return FirstFit(total, left * np.outer(stretch, stretch), max(float(evidence.max()), of_groups))


def _clear_groups(designs: Sequence[Design], groups: Groups, spare: Ints, room: int) -> tuple[Ints, float]:
    """Add groups in turn while an F test passes Bonferroni's rule. Their effects may each be weak.

    Returns their features, and the sum of minus the logs of their corrected p-values.
    """
    design = designs[0]
    features = NO_FEATURES
    evidence = 0.0
    while len(candidates := np.flatnonzero((groups.sizes > 1) & (groups.sizes <= room - len(features)))):
        left = np.nan_to_num([_residual(each, features) for each in designs])
        left /= np.sqrt(np.maximum(np.sum(left**2, axis=1, keepdims=True), TINY))
        shares = ((design.columns @ left.T) ** 2 / design.norms[:, None])[: design.p]
        excess = (groups.membership @ (shares - 1 / design.n)).max(axis=1) / np.sqrt(groups.sizes)
        tested = candidates[np.argsort(-excess[candidates], kind="stable")[:SHORTLIST]]
        bases = [np.linalg.qr(design.columns[groups.members(g)].T)[0] for g in tested]
        unexplained = np.clip([1 - np.sum((left @ basis) ** 2, axis=1) for basis in bases], 0, 1)
        sizes = groups.sizes[tested, None]
        df = np.maximum(spare - len(features) - sizes, 1)
        p_values = special.betainc(df / 2, sizes / 2, unexplained).min(axis=1) * len(groups) * len(designs)
        best = np.argmin(p_values)
        new = np.setdiff1d(groups.members(tested[best]), features)
        if p_values[best] > LEVEL or not len(new):
            break
        features = np.r_[features, new]
        evidence -= np.log(max(p_values[best], TINY))
    return features, evidence


def _variances(designs: Sequence[Design], features: Ints, spare: Ints) -> Floats:
    squares = np.array([np.nansum(_residual(each, features) ** 2) for each in designs])
    return np.maximum(squares / np.maximum(spare - len(features), 1), _least_variances(designs))


def _least_variances(designs: Sequence[Design]) -> Floats:
    """A response that is fitted exactly is given this much noise."""
    return np.array([(1e-6 * each.likelihood.reach) ** 2 for each in designs])


def _covariance(designs: Sequence[Design], features: Ints) -> Floats:
    """Of the residuals from those features and the unshrunk columns.

    One more row, in which the responses are uncorrelated, keeps it regular however few the rows are.
    """
    left = np.column_stack([_residual(design, features) for design in designs])
    left = left[~np.isnan(left).all(axis=1)]
    seen = ~np.isnan(left)
    patterns, pattern_of = np.unique(seen, axis=0, return_inverse=True)
    covariance = prior = np.diag(np.maximum(np.nanmean(left**2, axis=0), _least_variances(designs)))
    for _ in range(1 if seen.all() else EM_STEPS):
        scatter = prior.copy()
        for k, pattern in enumerate(patterns):
            slope = np.linalg.solve(covariance[np.ix_(pattern, pattern)], covariance[pattern])
            filled = left[pattern_of.ravel() == k][:, pattern] @ slope
            scatter += filled.T @ filled + len(filled) * (covariance - covariance[:, pattern] @ slope)
        covariance = (scatter + scatter.T) / (2 * (len(left) + 1))
    return covariance


def _residual(design: Design, features: Ints) -> Floats:
    target = design.observed.y - design.offset
    seen = ~np.isnan(target)
    columns = design.columns[np.r_[features, design.p : len(design.columns)]]
    return target - np.linalg.lstsq(columns[:, seen].T, target[seen])[0] @ columns
