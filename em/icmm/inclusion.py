"""ICM/M's estimates of a and b, which set each feature's prior log odds. Without a graph, a is logit(omega).

The paper fits them to the indicators. But a feature is then in because a is high, and a is high because the
feature is in, so among a few weak features all of them end up in. By default each feature's own indicator is
summed over instead, given its local Bayes factor, under the model's own prior.
"""

import numpy as np
from scipy import special

from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.priors.pungpapong import SpikeSlab

DECISIVE = 700.0
"""A log Bayes factor that leaves no doubt."""
MOST_STEPS = 100


def as_published(prior: SpikeSlab, included: Bools, a: float, b: float) -> tuple[float, float]:
    """The share included or, on a graph, section 4.1's regression of each indicator on its neighbours.

    That separates whenever every included feature has an included neighbour, so priors on a and b are added.
    """
    p = len(included)
    if prior.has_graph:
        return _peak(prior, included, decisive(included), prior.sparsity.wide, (a, b))[2]
    if prior.a is not None:
        return prior.a, 0.0
    # At 0 nothing could ever enter, and at 1 nothing could leave.
    return float(special.logit(np.clip(included.sum(), min(0.5, p / 10), max(p - 0.5, 0.5)) / p)), 0.0


def by_evidence(prior: SpikeSlab, included: Bools, evidence: Floats, b: float) -> tuple[float, float]:
    """The peak under whichever normal of a's prior has the more mass there, within the model's limits.

    Of a it is the median of what the limit leaves, which far from the limit is the peak.
    """
    if prior.a is not None and prior.b is not None:
        return prior.a, prior.b
    peaks = []
    for mean, sd, log_peak in prior.sparsity.parts:
        height, error, (a, found) = _peak(prior, included, evidence, (mean, sd), (mean, b))
        log_left = special.log_ndtr((prior.sparsity.highest - a) / error)
        a += error * float(special.ndtri_exp(log_left - np.log(2)))
        peaks.append((height + log_peak + np.log(error) + log_left, a, found))
    _, a, b = max(peaks)
    a = a if prior.a is None else prior.a
    if prior.b is None and (region := prior.couplings.region) is not None:
        b = min(b, float(region.highest_b[np.sum(region.knots < a)]))
    return a, b


def decisive(included: Bools) -> Floats:
    return np.where(included, DECISIVE, -DECISIVE)


def _peak(
    prior: SpikeSlab,
    included: Bools,
    evidence: Floats,
    normal: tuple[float, float],
    start: tuple[float, float],
) -> tuple[float, float, tuple[float, float]]:
    """Of the pseudo-likelihood times that ``normal`` and b's prior: the log height, a's error, the place."""
    X = np.array([np.ones(len(included)), prior.couplings.graph @ included])
    theta = np.array([start[0] if prior.a is None else prior.a, start[1] if prior.b is None else prior.b])
    free = np.array([prior.a is None, prior.b is None])
    mean = np.array([normal[0], 0.0])
    precision = np.array([normal[1], prior.b_scale]) ** -2.0
    lowest = [-np.inf, 0.0 if free[1] else -np.inf]
    most = np.maximum(evidence, 0)

    def density(theta: Floats) -> float:
        eta = theta @ X + prior.log_odds
        each = np.logaddexp(-most, eta + (evidence - most)) - np.logaddexp(0, eta)
        return float(each.sum() - precision @ (theta - mean) ** 2 / 2)

    height = density(theta)
    for _ in range(MOST_STEPS):
        eta = theta @ X + prior.log_odds
        before, after = special.expit(eta), special.expit(eta + evidence)
        slope = X @ (after - before) - precision * (theta - mean)
        moving = free & [True, theta[1] > 0 or slope[1] > 0]
        # Doubtful features flatten the density, and may bend it upwards.
        known, lost = ((X * each * (1 - each)) @ X.T for each in (before, after))
        values, vectors = np.linalg.eigh(known - lost)
        curvature = (vectors * np.maximum(values, 0)) @ vectors.T + np.diag(precision)
        step = np.zeros(2)
        step[moving] = np.linalg.solve(curvature[np.ix_(moving, moving)], slope[moving])
        if np.abs(step).max() < 1e-9:
            break
        while (higher := density(np.maximum(theta + step, lowest))) < height - 1e-10:
            step /= 2
        theta, height = np.maximum(theta + step, lowest), higher
    return height, float(curvature[0, 0] ** -0.5), (float(theta[0]), float(theta[1]))
