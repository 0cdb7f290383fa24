"""A start that grows from the empty model, for when one that begins with every feature will not do.

That is so where X is too large for a ridge regression. It is so too under a likelihood that is known only as
a graph: from a fit that passes through every row, a heavy-tailed one would keep a feature for each outlier.
"""

import numpy as np
from numpy.random import Generator

from shrinkzoo.em.steps.iwls import Iwls

ROUGH = 1e-2
MOST_STAGES = 40


def descend(fit: Iwls, rng: Generator | None = None) -> None:
    """A lasso path down to the level of the noise, and then a refit of what it took."""
    design = fit.design
    jitter = 1 if rng is None else rng.uniform(0.7, 1.4, fit.p)
    floor = np.sqrt(1.5 * np.log(fit.p))
    fit.ridge_step(np.zeros(fit.p))
    unit = np.sqrt(fit.norms[: fit.p]) * jitter
    level = np.max(np.abs(design.columns @ fit.score)[: fit.p] / unit)
    for _ in range(MOST_STAGES):
        least = floor * np.sqrt(fit.mean_weight)
        if level <= 1.05 * least or np.count_nonzero(fit.beta) >= design.sample_size / 4:
            break
        level = max(level / 2, least)
        fit.lasso_step(level * unit, ROUGH)
        fit.update_theta()
    fit.ridge_step(np.where(fit.beta != 0, design.likelihood.reach**2 / design.columns.mean_squares, 0.0))
    fit.update_theta()
