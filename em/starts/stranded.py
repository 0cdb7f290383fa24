"""What a user's start leaves at zero.

Under a prior that is steep there, zero is a local maximum however strong the evidence against it.
"""

import numpy as np
from scipy import special

from shrinkzoo.em.result import MapFit
from shrinkzoo.em.steps.iwls import Iwls
from shrinkzoo.models.numerics.arrays import Bools, Floats
from shrinkzoo.models.regression.design import Design

LEVEL = 0.05
"""A zero is clearly wrong if it fails a Bonferroni-corrected test at this level."""


def is_negligible(start: Floats, design: Design) -> bool:
    """Whether no effect is as large as its standard error in the empty model."""
    return bool(np.all(np.abs(start) < design.likelihood.reach / np.sqrt(design.norms[: design.p])))


def with_clearest_zero(fit: MapFit, design: Design) -> Floats | None:
    """Its working effects, with the zero that is most clearly wrong set to its own estimate, if any is."""
    p = design.p
    spread = fit.sigma / design.likelihood.unit if fit.sigma else fit.dispersion
    at = Iwls(design, fit.beta.to_numpy() / design.unit[:p], spread if design.likelihood.is_concave else None)
    at.ridge_step(np.ones(p), [np.arange(p, len(design.columns))])
    found = clearest_zero(at, np.abs(at.beta) * np.sqrt(design.norms[:p] * at.mean_weight) < 1)
    return None if found is None else at.beta + found[1] * (np.arange(p) == found[0])


def clearest_zero(fit: Iwls, among: Bools) -> tuple[int, float] | None:
    """The feature that the residuals most clearly call for, if any, and its step."""
    design = fit.design
    pull = (design.columns @ fit.score)[: fit.p] * among
    if fit.box is not None:
        pull *= np.where(pull > 0, fit.box.upper[: fit.p], fit.box.lower[: fit.p]) != fit.beta
    j = int(np.argmax(pull**2 / design.norms[: fit.p]))
    information = fit.weight @ design.columns[j] ** 2
    is_clear = pull[j] ** 2 > information * special.ndtri(LEVEL / (2 * fit.p)) ** 2
    return (j, float(pull[j] / information)) if is_clear else None
