"""Many strong effects that hide each other: whether there can be any, and which they are.

They hide only when they make up nearly all the variance. With a fifth as many effects as rows, neither a
greedy search nor the lasso then holds them all. Averaging over patterns finds them, because no feature has to
be chosen before the others are.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, special
from scipy.linalg.blas import ssyrk

from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.memo import remembered
from shrinkzoo.models.regression.design import Design
from shrinkzoo.models.statistics.columns import SummarisedColumns

FEW_ROWS = 200
"""With no more rows, the search is quick, and the test of whether it is needed weak."""
SURE_OF_NOISE = 10.0
"""In log marginal likelihood."""
AMPLE_NOISE = 0.2
"""Where no fit can explain this share of the variance, the test is not needed."""
WIDE = 100.0
"""The variance that the test allows the intercept and each covariate, over the response's."""
MOST_TESTED, MOST_SEARCHED = 5e10, 2e9
"""Bounds on rows**2 * features, which is what the test and the search cost."""
EFFECTS_PER_ROW = 0.25
NOISE_SHARE = 0.02
"""Message passing expects this many effects, and leaves them all but this
share of the variance. It is not sensitive to either."""
ROUNDS = 60
DAMPING = 0.5
"""Each round goes this share of the way, so that the messages do not oscillate."""
LEAST_GAIN = 0.01
"""The prior is taken to remove at least this share of a message's variance, which keeps the next positive."""

_NOISELESS: "WeakKeyDictionary[Design, bool]" = WeakKeyDictionary()


def may_be_noiseless(design: Design) -> bool:
    """False if the features surely leave much of a Gaussian response unexplained, even all together.

    This compares a ridge regression's marginal likelihood where it explains 30% and where it explains 80%.
    """
    if design not in _NOISELESS:
        columns = design.columns
        if isinstance(columns, SummarisedColumns) and columns.statistics.reduction.rest > AMPLE_NOISE:
            return False
        worthwhile = design.sample_size > FEW_ROWS and design.n**2 * max(design.p, design.n) < MOST_TESTED
        testable = worthwhile and design.likelihood.is_quadratic and not np.isnan(design.observed.y).any()
        know_noise(design, _evidence_of_noise(design) if testable else -np.inf)
    return _NOISELESS[design]


def know_noise(design: Design, evidence: float) -> None:
    """Spare ``may_be_noiseless`` its test, where the log odds that there is much noise are already known."""
    _NOISELESS[design] = design.sample_size <= FEW_ROWS or evidence < SURE_OF_NOISE


def _evidence_of_noise(design: Design) -> float:
    """Single precision is enough, since a fifth of each matrix is the identity."""
    kinship = np.zeros((design.n, design.n), np.float32, order="F")
    unit = np.sqrt(design.sample_size / design.norms[: design.p].sum())
    for at in blocks(design.p, design.n):
        part = np.multiply(design.columns[at], unit, out=np.empty((at.stop - at.start, design.n), np.float32))
        ssyrk(1.0, part.T, 1.0, kinship, lower=True, overwrite_c=True)
    unshrunk = design.columns[design.p :]
    target = design.observed.y - design.offset - design.likelihood.level * design.columns.has_intercept
    known = np.vstack([np.sqrt(WIDE) * unshrunk / np.sqrt(design.norms[design.p :, None] / design.n), target])
    known[-1] /= np.abs(target).max() or 1.0

    def log_marginal(share: float) -> float:
        covariance = share * kinship
        covariance.flat[:: design.n + 1] += 1 - share
        root = linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
        white = linalg.solve_triangular(root, known.T.astype(np.float32), lower=True, check_finite=False)
        # The last pivot is the response's sum of squares, with the unshrunk coefficients integrated out.
        gram = white.T.astype(float) @ white + np.diag(np.r_[np.ones(len(unshrunk)), 1e-12])
        *others, left = np.diag(np.linalg.cholesky(gram))
        volume = np.log(np.r_[np.diag(root), others]).sum() + 0.5 * design.columns.empty_rows * np.log1p(
            -share
        )
        return float(-design.sample_size * np.log(left) - volume)

    return log_marginal(0.3) - log_marginal(0.8)


@remembered
def hidden_effects(design: Design) -> Floats:
    """An approximate posterior mean of the likeliest, or zeros where none can hide or it costs too much.

    A response that is not Gaussian is taken on the scale of its link, and a gap at its level.
    """
    n, p = design.n, design.p
    nothing = np.zeros(p)
    if 2 * p <= design.sample_size or n**2 * p > MOST_SEARCHED or not may_be_noiseless(design):
        return nothing
    # The directions in which rows are free of the intercept and covariates, and their columns' variance.
    free = linalg.null_space(design.columns[p:]) if len(design.columns) > p else np.eye(n)
    y = np.nan_to_num(design.observed.crude_eta - design.offset, nan=design.likelihood.level) @ free
    if not y.any():
        return nothing
    y_unit = np.sqrt(np.mean(y**2))
    x_unit = np.sqrt(design.norms[:p] / n)
    parts = (design.columns[at] / x_unit[at, None] for at in blocks(p, n))
    values, vectors = linalg.eigh(free.T @ sum(part.T @ part for part in parts) @ free)
    if values[-1] < 1:  # The covariates leave next to nothing of any feature.
        return nothing
    mean, chance = _posterior_means(
        design, x_unit, free @ vectors, np.maximum(values, 0), y @ vectors / y_unit
    )
    mean[np.argsort(-chance)[design.sample_size // 2 :]] = 0.0
    return mean * y_unit / x_unit


def _posterior_means(
    design: Design, x_unit: Floats, vectors: Floats, values: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """Vector approximate message passing (Rangan, Schniter and Fletcher 2019), under a normal slab.

    A ridge regression and the spike and slab each tell the other what it adds: a mean for every effect, and
    one variance. X X' has those eigenvalues and vectors, and ``y`` is in that basis, with a mean square of 1.
    Returns each effect's mean and probability of inclusion.
    """
    p = design.p
    size = EFFECTS_PER_ROW * design.sample_size
    slab = 1 / size
    coef = np.zeros(len(design.columns))
    prior_mean: Floats = np.zeros(p)
    prior_variance = 1 / p
    for _ in range(ROUNDS):
        coef[:p] = prior_mean / x_unit
        precision = 1 / (prior_variance * values + NOISE_SHARE)
        residual = vectors @ (precision * (y - coef @ design.columns @ vectors))
        total_variance = p / float(values @ precision)
        estimate = prior_mean + total_variance * (design.columns @ residual)[:p] / x_unit
        error = total_variance - prior_variance

        shrinkage = slab / (slab + error)
        log_bayes_factor = (np.log1p(-shrinkage) + shrinkage * estimate**2 / error) / 2
        chance = special.expit(special.logit(size / p) + log_bayes_factor)
        mean = chance * shrinkage * estimate
        variance = chance * (shrinkage * error + (1 - chance) * (shrinkage * estimate) ** 2)

        left = min(float(variance.mean() / error), 1 - LEAST_GAIN)
        prior_mean += DAMPING * ((mean - left * estimate) / (1 - left) - prior_mean)
        prior_variance += DAMPING * (error * left / (1 - left) - prior_variance)
    return mean, chance
