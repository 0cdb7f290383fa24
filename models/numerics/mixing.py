"""A quick estimate of how well chains have mixed, for tuning and for choosing what ArviZ should look at."""

from functools import lru_cache

import numpy as np
from scipy import special

from shrinkzoo.models.numerics.arrays import Floats


def effective_draws(series: Floats) -> Floats:
    """The bulk ESS of Vehtari et al. (2021) for each of (chains, draws, scalars). NaN for a constant.

    Each chain is split in two, so a drift lowers it, as do chains that disagree.
    """
    return _effective_draws(_split_scores(series))


def _effective_draws(scores: Floats) -> Floats:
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


def quick_checks(series: Floats) -> tuple[Floats, Floats]:
    """Their rank-normalised R-hat, and that ESS."""
    scores = _split_scores(series)
    return np.fmax(_r_hat(scores), _r_hat(_split_scores(folded(series)))), _effective_draws(scores)


def _r_hat(scores: Floats) -> Floats:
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
    order = np.argsort(rows) + size * np.arange(len(rows))[:, None]
    ordered = rows.ravel()[order]
    is_edge = np.ones(rows.shape, dtype=bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=is_edge[:, 1:])
    first = np.flatnonzero(is_edge)
    ties = np.diff(first, append=rows.size)
    scores = np.empty(rows.size)
    scores[order.ravel()] = np.repeat(_quantiles(size)[2 * (first % size) + ties - 1], ties)
    return scores.reshape(rows.shape)


@lru_cache(maxsize=8)
def _quantiles(size: int) -> Floats:
    """At every half rank."""
    return special.ndtri((np.arange(2 * size) / 2 + 0.625) / (size + 0.25))
