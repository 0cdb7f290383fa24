"""A quick estimate of how well chains have mixed, for tuning and for choosing what ArviZ should look at."""

import numpy as np
from scipy import special

from shrinkzoo.models.numerics.arrays import Floats


def effective_draws(series: Floats) -> Floats:
    """The bulk ESS of Vehtari et al. (2021) for each of (chains, draws, scalars). NaN for a constant.

    Each chain is split in two, so a drift lowers it, as do chains that disagree.
    """
    scores = _split_scores(series)
    _, halves, length = scores.shape
    means = scores.mean(axis=2, keepdims=True)
    spectrum = np.fft.rfft(scores - means, 2 * length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = np.fft.irfft(power)[:, : length // 2 * 2] / length
    between = means.var(axis=1, ddof=1)
    with np.errstate(all="ignore"):
        correlation = (covariance - covariance[:, :1] / (length - 1) + between) / (
            covariance[:, :1] + between
        )
    correlation[:, 0] = 1
    # Geyer's (1992) rule: sums of neighbouring lags are positive and fall, until noise takes over.
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    lag = 2 * np.maximum(pairs, 0).sum(axis=1) - 1
    return np.where(np.ptp(scores, axis=(1, 2)) > 0, halves * length / np.maximum(lag, 0.5), np.nan)


def split_r_hat(series: Floats) -> Floats:
    """Their rank-normalised R-hat, of the values alone."""
    scores = _split_scores(series)
    length = scores.shape[2]
    with np.errstate(all="ignore"):
        ratio = scores.mean(axis=2).var(axis=1, ddof=1) / scores.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(1 - 1 / length + ratio)


def folded(series: Floats) -> Floats:
    """Each value's distance from its scalar's median."""
    return np.abs(series - np.median(np.concatenate(series), axis=0))


def _split_scores(series: Floats) -> Floats:
    """(scalars, half chains, draws)."""
    chains, draws, count = series.shape
    length = draws // 2
    halves = np.moveaxis(series[:, : 2 * length], 2, 0).reshape(count, 2 * chains * length)
    return _normal_scores(halves).reshape(count, 2 * chains, length)


def _normal_scores(rows: Floats) -> Floats:
    """The normal quantile of each value's rank in its row. Ties share their mean rank."""
    size = rows.shape[1]
    quantiles = special.ndtri((np.arange(2 * size) / 2 + 0.625) / (size + 0.25))
    scores = np.empty(rows.shape)
    for row, order, out in zip(rows, np.argsort(rows), scores, strict=True):
        ordered = row[order]
        edges = np.flatnonzero(np.concatenate(([True], ordered[1:] != ordered[:-1], [True])))
        out[order] = np.repeat(quantiles[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores
