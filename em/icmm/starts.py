"""Where ICM/M starts. It seldom gathers effects that its start lacks, since they pass for noise."""

import numpy as np
from scipy import linalg, special

from shrinkzoo.em.steps.iwls import Iwls
from shrinkzoo.models.columns.storage import blocks
from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.regression.design import Design

OUTLIER = 1.5
"""Under heavy tails, a lasso start takes no z-score below this. A feature that fits one outlier has less."""
RIDGE = 0.05
FINE = 0.005
"""The elastic net's share of a column's information, and its tolerance. The lasso leaves gaps in a run of
correlated effects, which the medians never fill, and a little ridge shares the run out evenly."""
EFFECTS_PER_ROW = 0.25
NOISE_SHARE = 0.02
"""Message passing is for where the lasso fails: it expects this many effects, and leaves them all but this
share of the variance. It is not sensitive to either."""
ROUNDS = 60
DAMPING = 0.5
"""Each round goes this share of the way, so that the messages do not oscillate."""
LEAST_GAIN = 0.01
"""The prior is taken to remove at least this share of a message's variance, which keeps the next positive."""
MOST_WORK = 1e9
"""Bounds rows**2 * features, the cost of the one decomposition that message passing needs."""


def lasso_starts(design: Design, rng: np.random.Generator | None) -> list[Floats]:
    """The empty model, lasso solutions that grow by half, and an elastic net at the last one's penalty.

    With ``rng``, the penalties are randomised.
    """
    fit = Iwls(design, np.zeros(design.p))
    penalty = np.sqrt(fit.norms[: design.p]) * (1.0 if rng is None else rng.uniform(0.5, 2, design.p))
    fit.ridge_step(np.zeros(design.p))
    starts = [fit.beta.copy()]
    n = design.sample_size
    top = np.max(np.abs((design.columns @ fit.score)[: design.p]) / penalty)
    chance = np.sqrt(fit.mean_weight)  # Noise alone gives scores of about this size.
    may_have_tails = not design.likelihood.is_concave and design.family.has_noise_scale
    for level in top * 0.75 ** np.arange(1, 30):
        if may_have_tails and level < OUTLIER * chance and fit.beta.any():
            break
        fit.lasso_step(level * penalty, 0.05)
        size = np.count_nonzero(fit.beta)
        if size > 1.5 * np.count_nonzero(starts[-1]):
            starts.append(fit.beta.copy())
        fit.update_theta()
        if design.likelihood.spread is None or len(fit.theta):
            chance = np.sqrt(np.mean(fit.score**2) * design.columns.held_share)
        if size >= min(0.7 * n, design.p) or level < 1.2 * chance * (1 - size / n) ** 2:
            break
    if not np.array_equal(fit.beta, starts[-1]):
        starts.append(fit.beta.copy())
    fit.lasso_step(level * penalty, FINE, RIDGE * fit.mean_weight * fit.norms[: design.p].mean())
    return [*starts, fit.beta.copy()]


def without_weakest(fit: Iwls, rate: float) -> Floats:
    """The other effects, refitted. Given a close neighbour's estimate, a needless effect looks certain."""
    variance = np.abs(fit.beta) / rate
    members = np.flatnonzero(variance)
    z = np.abs(fit.beta[members]) / fit.standard_errors(variance)[members]
    variance[members[z.argmin()]] = 0.0
    refit = Iwls(fit.design, fit.beta * (variance > 0), fit.spread)
    refit.ridge_step(variance)
    return refit.beta


def message_passing_starts(design: Design) -> list[Floats]:
    """An approximate posterior mean, for a Gaussian response with more features than rows. Otherwise none.

    With a fifth as many effects as rows, no lasso solution holds them all. Averaging over patterns finds
    them, because no feature has to be chosen before the others are.
    """
    n = design.n
    p = design.p
    if not design.likelihood.is_quadratic or p <= design.sample_size or n**2 * p > MOST_WORK:
        return []
    # The directions in which rows are free of the intercept and covariates, and their columns' variance.
    free = linalg.null_space(design.columns[p:]) if len(design.columns) > p else np.eye(n)
    y = (design.observed.y - design.offset) @ free
    if not y.any():
        return []
    y_unit = np.sqrt(np.mean(y**2))
    x_unit = np.sqrt(design.norms[:p] / n)
    parts = (design.columns[at] / x_unit[at, None] for at in blocks(p, n))
    values, vectors = linalg.eigh(free.T @ sum(part.T @ part for part in parts) @ free)
    if values[-1] < 1:  # The covariates leave next to nothing of any feature.
        return []
    mean, chance = _posterior_means(
        design, x_unit, free @ vectors, np.maximum(values, 0), y @ vectors / y_unit
    )
    mean[np.argsort(-chance)[design.sample_size // 2 :]] = 0.0
    return [mean * y_unit / x_unit]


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
