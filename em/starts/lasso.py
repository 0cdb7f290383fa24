"""Starts that grow from the empty model, along the lasso path under the likelihood itself."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from shrinkzoo.em.steps.iwls import Iwls
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.design import Design

ROUGH = 0.05
"""The path's tolerance, in standard errors."""
OUTLIER = 1.5
"""Under heavy tails, a start takes no z-score below this. A feature that fits one outlier has less."""
RIDGE = 0.05
FINE = 0.005
"""The elastic net's share of a column's information, and its tolerance. The lasso leaves gaps in a run of
correlated effects, which ICM/M never fills, and a little ridge shares the run out evenly."""


def _path(fit: Iwls, unit: Floats, pace: float, least_z: float) -> Iterator[float]:
    """Move the fit down the path, and give each level. The last is where z-scores of ``least_z`` enter."""
    fit.ridge_step(np.zeros(fit.p))
    level = np.max(np.abs(fit.design.columns @ fit.score)[: fit.p] / unit)
    for _ in range(30):
        least = least_z * np.sqrt(fit.mean_weight)
        if level <= 1.05 * least:
            return
        level = max(pace * level, least)
        fit.lasso_step(level * unit, ROUGH)
        fit.update_theta()
        yield level


def descend(fit: Iwls, rng: Generator | None = None) -> None:
    """Go down to the level of the noise, and refit what was taken.

    It serves where X is too large for a ridge regression. So it does under a likelihood that is known only as
    a graph: from a fit that passes through every row, a heavy-tailed one would keep a feature for each
    outlier.
    """
    design = fit.design
    unit = np.sqrt(fit.norms[: fit.p]) * (1 if rng is None else rng.uniform(0.7, 1.4, fit.p))
    for _ in _path(fit, unit, 0.5, np.sqrt(1.5 * np.log(fit.p))):
        if np.count_nonzero(fit.beta) >= design.sample_size / 4:
            break
    fit.ridge_step(np.where(fit.beta != 0, design.likelihood.reach**2 / design.columns.mean_squares, 0.0))
    fit.update_theta()


def lasso_starts(design: Design, rng: Generator | None) -> list[Floats]:
    """The empty model, solutions that grow by half, and an elastic net at the last one's penalty.

    They are for ICM/M, which seldom gathers effects that its start lacks. With ``rng``, penalties are random.
    """
    n = design.sample_size
    fit = Iwls(design, np.zeros(design.p))
    unit = np.sqrt(fit.norms[: design.p]) * (1.0 if rng is None else rng.uniform(0.5, 2, design.p))
    may_have_tails = not design.likelihood.is_concave and design.family.has_noise_scale
    starts = [np.zeros(design.p)]
    chance = np.sqrt(fit.mean_weight)  # Noise alone gives scores of about this size.
    level = chance
    for level in _path(fit, unit, 0.75, 0.0):
        size = np.count_nonzero(fit.beta)
        if size > 1.5 * np.count_nonzero(starts[-1]):
            starts.append(fit.beta.copy())
        if design.likelihood.spread is None or len(fit.theta):
            chance = np.sqrt(np.mean(fit.score**2) * design.columns.held_share)
        least = OUTLIER / 0.75 if may_have_tails and size else 1.2 * (1 - size / n) ** 2
        if size >= min(0.7 * n, design.p) or level < least * chance:
            break
    if not np.array_equal(fit.beta, starts[-1]):
        starts.append(fit.beta.copy())
    fit.lasso_step(level * unit, FINE, RIDGE * fit.mean_weight * fit.norms[: design.p].mean())
    return [*starts, fit.beta.copy()]
