"""The likelihood as the moves see it: exactly, and as a Gaussian given latent variables.

These are the densities of ``shrinkzoo.models.families`` less their terms in ``y`` alone, and a test
holds the two to each other. Any other likelihood is a ``Graph``.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import assign, lean_kernel, squared_distance, vector_kernel
from shrinkzoo.models.numerics.special import LOG_ROOT_2PI, SURE, decay, log_ndtr, mills_ratio, softplus
from shrinkzoo.samplers.kernels.graph import Graph, evaluate
from shrinkzoo.samplers.kernels.random import polya_gamma, positive_normal

GAUSSIAN, BINOMIAL, PROBIT, POISSON, NEGATIVE_BINOMIAL, GAMMA, GRAPH = range(7)
CHUNK = 1000
"""A product of so many factors, each at most 2, cannot overflow."""
MOST_LATENTS = 6.0
"""Past this many latent draws a row, augmentation is slow to run and slow to mix, and is not used."""


class Response(NamedTuple):
    family: int
    y: Floats
    trials: Floats
    """A Gaussian row is the mean of so many, which need not be a whole number."""
    offset: Floats
    empty_rows: int = 0
    """Rows of a Gaussian problem that a rotation left all zero, and that count only towards n."""
    one_trial: bool = False
    """Whether every row is known to have one trial, which allows a short cut."""
    graph: Graph = Graph()


@lean_kernel
def _log_probit(data: Response, eta: Floats, floor: float) -> float:
    total = 0.0
    product = 1.0
    for i in range(len(eta)):
        y = data.y[i]
        margin = eta[i] if y > 0.0 else -eta[i]
        if data.trials[i] != 1.0:
            total += y * log_ndtr(eta[i]) + (data.trials[i] - y) * log_ndtr(-eta[i])
        elif not margin > 0.0:
            total += log_ndtr(margin)
        elif margin < SURE:
            product *= 1.0 - mills_ratio(margin) * math.exp(-0.5 * margin * margin - LOG_ROOT_2PI)
            if product < 1e-300:
                total += math.log(product)
                product = 1.0
        if total < floor:
            return -math.inf
    return total + math.log(product)


@vector_kernel
def _weighted_distance(weight: Floats, y: Floats, eta: Floats) -> float:
    total = 0.0
    for i in range(len(y)):
        total += weight[i] * (y[i] - eta[i]) ** 2
    return total


@vector_kernel
def _log_bernoulli(y: Floats, eta: Floats) -> float:
    """Under the logit link, for at most ``CHUNK`` rows. One logarithm serves them all."""
    total = 0.0
    product = 1.0
    for i in range(len(y)):
        total += (y[i] - (eta[i] > 0.0)) * eta[i]
        product *= 1.0 + decay(abs(eta[i]))
    return total - math.log(product)


@lean_kernel
def log_likelihood(data: Response, eta: Floats, spread: float) -> float:
    """The terms of the log likelihood that involve ``eta``."""
    return log_likelihood_above(data, eta, spread, -math.inf)


@lean_kernel
def log_likelihood_above(data: Response, eta: Floats, spread: float, floor: float) -> float:
    """The same, but a sum of log probabilities may give up, as -inf, once it is below ``floor``."""
    y = data.y
    trials = data.trials
    total = 0.0
    if data.family == GAUSSIAN:
        distance = squared_distance(y, eta) if data.one_trial else _weighted_distance(trials, y, eta)
        return -0.5 * distance / spread**2
    if data.family == GRAPH:
        return evaluate(data.graph, eta, data.graph.room)
    if data.family == PROBIT:
        return _log_probit(data, eta, floor)
    if data.family == POISSON:
        for i in range(len(y)):
            total += y[i] * eta[i] - math.exp(eta[i])
        return total
    if data.family == GAMMA:
        for i in range(len(y)):
            total -= eta[i] + y[i] * math.exp(-eta[i])
        return total / spread
    if data.family == BINOMIAL and data.one_trial:
        for first in range(0, len(y), CHUNK):
            total += _log_bernoulli(y[first : first + CHUNK], eta[first : first + CHUNK])
        return total
    # The negative binomial is a logistic likelihood with y successes and 1 / spread failures.
    binomial = data.family == BINOMIAL
    shift = math.log(spread)
    for i in range(len(y)):
        odds, count = (eta[i], trials[i]) if binomial else (eta[i] + shift, y[i] + 1.0 / spread)
        total += (y[i] - count if odds > 0.0 else y[i]) * odds - count * math.log1p(math.exp(-abs(odds)))
        if total < floor:
            return -math.inf
    return total


@lean_kernel
def log_normaliser(data: Response, spread: float) -> float:
    """The terms of the log likelihood that involve ``spread`` but not ``eta``."""
    n = len(data.y)
    size = 1.0 / spread
    total = 0.0
    if data.family == GAUSSIAN:
        return -(n + data.empty_rows) * math.log(spread)
    if data.family == GAMMA:
        for i in range(n):
            total += math.log(data.y[i])
        return size * total + n * (size * math.log(size) - math.lgamma(size))
    for i in range(n):
        total += math.lgamma(data.y[i] + size)
    return total - n * math.lgamma(size)


@lean_kernel
def derivatives(data: Response, eta: Floats, spread: float, score: Floats, weight: Floats) -> None:
    """Fill ``score`` with the log likelihood's slope in each eta, and ``weight`` with its curvature."""
    if data.family == GRAPH:
        evaluate(data.graph, eta, score)
        assign(weight, data.graph.weight)
        return
    for i in range(len(eta)):
        y = data.y[i]
        trials = data.trials[i]
        if data.family == GAUSSIAN:
            weight[i] = trials / spread**2
            score[i] = weight[i] * (y - eta[i])
        elif data.family == POISSON:
            weight[i] = math.exp(eta[i])
            score[i] = y - weight[i]
        elif data.family == GAMMA:
            weight[i] = y * math.exp(-eta[i]) / spread
            score[i] = weight[i] - 1.0 / spread
        elif data.family == PROBIT:
            density = -0.5 * eta[i] ** 2 - 0.5 * math.log(2.0 * math.pi)
            up, down = math.exp(density - log_ndtr(eta[i])), math.exp(density - log_ndtr(-eta[i]))
            score[i] = y * up - (trials - y) * down
            weight[i] = y * up * max(up + eta[i], 0.0) + (trials - y) * down * max(down - eta[i], 0.0)
        else:
            count = trials if data.family == BINOMIAL else y + 1.0 / spread
            success = math.exp(-softplus(-eta[i] - math.log(spread)))
            score[i] = y - count * success
            weight[i] = count * success * (1.0 - success)


@lean_kernel
def expand(data: Response, eta: Floats, spread: float, score: Floats, weight: Floats) -> float:
    """Both ``derivatives`` and ``log_likelihood``."""
    if data.family == GRAPH:
        assign(weight, data.graph.weight)
        return evaluate(data.graph, eta, score)
    derivatives(data, eta, spread, score, weight)
    return log_likelihood(data, eta, spread)


@lean_kernel
def typical_weights(data: Response, spread: float, weight: Floats) -> float:
    """Fill ``weight`` with a guess at the curvature near the fit, and return its mean.

    It does not look at the coefficients, so a proposal built on it is reversible.
    """
    if data.family == GRAPH:
        assign(weight, data.graph.weight)
        return data.graph.weight[-1]
    n = len(weight)
    mean_y = 0.0
    total = 0.0
    for i in range(n):
        mean_y += data.y[i] / n
    for i in range(n):
        if data.family == GAUSSIAN:
            weight[i] = data.trials[i] / spread**2
        elif data.family == GAMMA:
            weight[i] = 1.0 / spread
        elif data.family == BINOMIAL or data.family == PROBIT:
            rate = (data.y[i] + 0.5) / (data.trials[i] + 1.0)
            variance = rate * (1.0 - rate)
            weight[i] = data.trials[i] * (variance if data.family == BINOMIAL else 1.8 * variance**0.75)
        else:
            mean = (data.y[i] + 1.0) / (1.0 + 1.0 / max(mean_y, 1.0 / n)) if mean_y < 1.0 else data.y[i] + 0.5
            weight[i] = mean if data.family == POISSON else mean / (1.0 + spread * mean)
        total += weight[i]
    return total / n


@lean_kernel
def can_augment(data: Response, spread: float) -> bool:
    """Whether latent variables make the likelihood Gaussian at a fair cost. It does not look at eta."""
    if data.family == POISSON or data.family == GAMMA or data.family == GRAPH:
        return False
    count = 0.0
    for i in range(len(data.y)):
        count += data.y[i] + 1.0 / spread if data.family == NEGATIVE_BINOMIAL else data.trials[i]
    return count <= MOST_LATENTS * len(data.y)


@lean_kernel
def augment(
    rng: Generator, data: Response, eta: Floats, spread: float, score: Floats, weight: Floats
) -> None:
    """Draw the latent variables, and fill in the slope and curvature of the Gaussian they leave.

    Polya-Gamma for the logit and the negative binomial (Polson, Scott and Windle 2013), and truncated
    normals for the probit (Albert and Chib 1993).
    """
    if data.family == GAUSSIAN:
        derivatives(data, eta, spread, score, weight)
        return
    for i in range(len(eta)):
        y = data.y[i]
        trials = data.trials[i]
        if data.family == PROBIT:
            weight[i] = trials
            score[i] = -trials * eta[i]
            for trial in range(int(trials)):
                sign = 1.0 if trial < y else -1.0
                score[i] += sign * positive_normal(rng, sign * eta[i])
        else:
            count = trials if data.family == BINOMIAL else y + 1.0 / spread
            log_odds = eta[i] + math.log(spread)
            weight[i] = polya_gamma(rng, count, log_odds)
            score[i] = y - 0.5 * count - weight[i] * log_odds
