"""A sparse mode's effects without their shrinkage, for estimating a variance beside them.

What the prior takes off an effect would otherwise pass for that variance, which would make the effect look
less certain, and shrink it further.
"""

import numpy as np

from shrinkzoo.em.result import MapFit
from shrinkzoo.em.starts.stranded import clearest_zero
from shrinkzoo.em.steps.iwls import MOST_CYCLES, Iwls
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.regression.design import Design

SETTLED = 1e-6
"""In standard errors."""
MOST_SHARE = 0.5
"""A mode with effects for more than this share of the rows would, without shrinkage, fit the noise."""


def working_coefficients(fit: MapFit, design: Design) -> Floats:
    """Of one response: the features, then any intercept and covariates."""
    parts = [fit.beta, fit.intercept if design.columns.has_intercept else None, fit.covariate_effect]
    return design.to_working(np.concatenate([np.ravel(each) for each in parts if each is not None]))


def relaxed(fit: MapFit, design: Design, kept: Bools | bool = False) -> Floats:
    """Those coefficients, any clear zeros and any ``kept``, under a prior that only keeps them finite."""
    coef = working_coefficients(fit, design)
    beta = coef[: design.p]
    most = MOST_SHARE * design.sample_size
    if not fit.sparse or np.count_nonzero(beta) > most:
        return coef
    refit = Iwls(design, beta, None if fit.sigma is None else fit.sigma / design.likelihood.unit)
    variance = design.likelihood.reach**2 / design.columns.mean_squares + 4 * beta**2
    members = (beta != 0) | kept
    while True:
        for _ in range(1 if design.likelihood.is_quadratic else MOST_CYCLES):
            refit.ridge_step(members * variance)
            refit.update_theta()
            if refit.moved < SETTLED:
                break
        if members.sum() >= most or (found := clearest_zero(refit, ~members)) is None:
            return refit.coef + design.prior_mean
        members[found[0]] = True
