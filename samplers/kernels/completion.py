"""Latent draws that turn a binary response, or one with gaps, into a whole Gaussian one with equal noise."""

import math

import numpy as np
from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import kernel
from shrinkzoo.models.numerics.packed import Matrix, add_column
from shrinkzoo.models.numerics.special import softplus
from shrinkzoo.samplers.kernels.likelihood import Response, augment, log_likelihood
from shrinkzoo.samplers.kernels.random import accept, jump
from shrinkzoo.samplers.kernels.row_variances import LOG_REACH

STRETCHES = 3


@kernel
def fitted(columns: Matrix, coef: Floats, p: int) -> Floats:
    """(draws, responses, rows): the features' part of the fit. ``coef`` is (draws, columns, responses)."""
    draws, _, q = coef.shape
    fit = np.zeros((draws, q, columns.shape[1]))
    for draw in range(draws):
        for c in range(q):
            row = fit[draw, c]
            for j in range(p):
                if coef[draw, j, c] != 0.0:
                    add_column(columns, j, coef[draw, j, c], row)
    return fit


@kernel
def stand_in(rng: Generator, data: Response, eta: Floats) -> tuple[Floats, float]:
    """A Gaussian response whose likelihood is the binary one's given the latent draws, and its variance.

    The usual latent variables leave each row a precision of its own. A further normal draw about its linear
    predictor brings each up to the greatest.
    """
    n = len(eta)
    score = np.empty(n)
    weight = np.empty(n)
    augment(rng, data, eta, 1.0, score, weight)
    precision = 0.0
    for i in range(n):
        precision = max(precision, weight[i])
    for i in range(n):
        score[i] = eta[i] + (score[i] + math.sqrt(precision - weight[i]) * rng.standard_normal()) / precision
    return score, 1.0 / precision


@kernel
def stretched(
    rng: Generator, data: Response, known: Floats, effect: Floats, ratio: float, shape: float
) -> float:
    """A factor for a normal ``effect`` and for the root of its variance ``ratio``, which has a Lomax prior.

    Given the latent variables the ratio is nearly fixed. This move is free of them (Yu and Meng 2011).
    """
    eta = np.empty(len(known))
    kept = 0.0
    current = -math.inf
    for attempt in range(STRETCHES + 1):
        step = kept + (jump(rng, 6.0 / math.sqrt(len(eta))) if attempt else 0.0)
        log_ratio = math.log(ratio) + step
        if abs(log_ratio) < LOG_REACH:
            factor = math.exp(0.5 * step)
            for i in range(len(eta)):
                eta[i] = known[i] + factor * effect[i]
            proposed = log_likelihood(data, eta, 1.0) + log_ratio - (shape + 1.0) * softplus(log_ratio)
            if accept(rng, proposed - current):
                kept = step
                current = proposed
    return math.exp(0.5 * kept)


def filled(rng: Generator, target: Floats, mean: Floats, root: Floats) -> Floats:
    """``target``, (responses, rows), with its gaps drawn given the rest of the row. Sigma is root'root."""
    rows = np.isnan(target).any(axis=0)
    seen = ~np.isnan(target[:, rows].T)
    covariance = root.T @ root
    noise = rng.standard_normal(seen.shape) @ root
    miss = np.where(seen, (target - mean)[:, rows].T - noise, 0.0)
    among_seen = np.where(seen[:, None] & seen[..., None], covariance, np.eye(len(root)))
    noise += np.linalg.solve(among_seen, miss[..., None])[..., 0] @ covariance
    whole = target.copy()
    whole[:, rows] = mean[:, rows] + noise.T
    return whole
