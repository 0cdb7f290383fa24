"""An estimate of a Gaussian sigma that holds up when p > n.

A penalised fit's own residuals will not do: each false discovery lowers the estimate, which lowers the
threshold and admits another. Here sigma comes from least squares on a subset whose every member passes
a Bonferroni-corrected t test. That test is calibrated at each subset size, so the estimate does not
drift down. Effects too weak to pass count as noise, which errs towards selecting less.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from shrinkzoo.models.columns.storage import LARGE
from shrinkzoo.models.numerics.arrays import Bools, Floats, Ints
from shrinkzoo.models.numerics.memo import remembered
from shrinkzoo.models.numerics.subsets import SubsetSearch, lasso_path
from shrinkzoo.models.regression.design import Design

AMPLE_DF = 30
SCREENED = 1000


class Pilot(NamedTuple):
    sigma: float
    subset: Ints | None
    """None where every feature was fitted."""


def refitted_sigma(design: Design) -> float:
    """Sigma in working units. With rows to spare it is simply that of the full least-squares fit."""
    return _pilot(design, False).sigma


@remembered
def refitted_spread(design: Design) -> float:
    """Sigma, or a dispersion from the variance of log y. For counts that is rough: zeros are left out."""
    if design.family.has_noise_scale:
        return refitted_sigma(design)
    y = design.observed.y
    if np.sum(y > 0) <= len(design.columns) - design.p:
        return 1.0
    variance = refitted_sigma(design.with_gaussian(np.log(np.where(y > 0, y, np.nan)) - design.offset)) ** 2
    # The log of a gamma variable has variance trigamma(1 / dispersion).
    log_shape = optimize.brentq(lambda u: special.polygamma(1, np.exp(u)) - variance, -50, 50)
    return float(np.exp(-log_shape))


def clear_effects(design: Design) -> Ints:
    """The features of that subset, even where sigma has no need of one."""
    subset = _pilot(design, False).subset
    subset = _pilot(design, True).subset if subset is None else subset
    return np.arange(0) if subset is None else subset


def _response(design: Design) -> Floats:
    """Less the offset, and with any outliers drawn in."""
    y = design.observed.y - design.offset
    return design.family.crude_eta(y, design.observed.beside) if design.family.has_noise_scale else y


@remembered
def _pilot(design: Design, by_subset: bool) -> Pilot:
    observed = ~np.isnan(design.observed.y)
    fixed = design.columns[design.p :][:, observed]
    basis = linalg.orth(fixed.T) if len(fixed) else np.zeros((observed.sum(), 0))
    y = _response(design)[observed]
    kept = _screened(design, observed)
    columns = design.columns[kept][:, observed]
    y = y - basis @ (y @ basis)
    columns = columns - (columns @ basis) @ basis.T
    norms = np.linalg.norm(columns, axis=1)
    usable = norms > 1e-8 * np.sqrt(design.norms[kept])
    columns = columns[usable] / norms[usable, None]
    df = len(y) + design.columns.empty_rows - basis.shape[1]
    if df < 1:
        raise ValueError(
            "The intercept and covariates leave no rows from which to estimate sigma. Give sigma=."
        )

    unseen = design.p - len(kept)
    if (not by_subset and not unseen and df - len(columns) >= AMPLE_DF) or not usable.any():
        coef, _, rank, _ = np.linalg.lstsq(columns.T, y)
        variance = np.sum((y - coef @ columns) ** 2) / (df - rank)
        chosen = None
    else:
        subset, rss = SubsetSearch(columns, y, df, unseen).best()
        variance = rss / (df - len(subset))
        chosen = kept[usable][subset]
    return Pilot(max(float(np.sqrt(variance)), 1e-7 * design.likelihood.reach), chosen)


def _screened(design: Design, observed: Bools) -> Ints:
    """All the features or, of a very large X, those most correlated with y or with a lasso's residual."""
    p = design.p
    if p <= max(SCREENED, design.sample_size - AMPLE_DF) or design.columns.size < 8 * LARGE:
        return np.arange(p)
    lengths = np.sqrt(design.norms[:p])
    strength = np.zeros(p)
    y = np.nan_to_num(_response(design))
    for level, coef, residual in lasso_path(
        design.columns.for_kernels, observed.astype(float), y, lengths, 0.5, 0.02
    ):
        spread = residual.std() * np.sqrt(design.columns.held_share)
        score = np.abs(design.columns @ residual)[:p] / lengths / spread
        strength = np.maximum(strength, np.where(coef[:p] != 0, np.inf, score))
        if level < spread * np.sqrt(2 * np.log(p)) or np.count_nonzero(coef) > SCREENED // 4:
            break
    return np.sort(np.argsort(-strength)[:SCREENED])
