"""Scalar functions that stay finite far into their tails."""

import math

from shrinkzoo.models.numerics.compiled import kernel

LOG_ROOT_2PI = 0.5 * math.log(2.0 * math.pi)


@kernel
def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@kernel
def log_ndtr(x: float) -> float:
    """The log of the standard normal distribution function."""
    if x > 8.5:
        return 0.0
    if x > -35.0:
        return math.log(0.5 * math.erfc(-x / math.sqrt(2.0)))
    r = 1.0 / (x * x)
    series = math.log1p(r * (-1.0 + r * (3.0 - 15.0 * r)))
    return series - 0.5 * x * x - math.log(-x * math.sqrt(2.0 * math.pi))


@kernel
def laplace_evidence(z: float, rate: float) -> tuple[float, float]:
    """For z ~ Normal(mu, 1) with mu ~ Laplace(rate): the log Bayes factor against mu = 0, and log P(mu > 0).

    This is Appendix A of Pungpapong et al. (2013), in logs.
    """
    above = log_ndtr(z - rate) + 0.5 * (z - rate) ** 2
    below = log_ndtr(-z - rate) + 0.5 * (z + rate) ** 2
    log_positive = -softplus(below - above)
    return math.log(0.5 * rate) + LOG_ROOT_2PI + max(above, below) + softplus(
        -abs(above - below)
    ), log_positive
