"""One coefficient with a normal prior, whose likelihood is exp(pull b - information b**2 / 2)."""

import math

from numpy.random import Generator

from shrinkzoo.models.numerics.compiled import lean_kernel


@lean_kernel
def log_evidence(variance: float, information: float, pull: float) -> float:
    """One coefficient's log marginal likelihood under Normal(0, variance), relative to b = 0."""
    return 0.5 * (pull * pull / (information + 1.0 / variance) - math.log1p(variance * information))


@lean_kernel
def conditional_draw(rng: Generator, variance: float, information: float, pull: float) -> float:
    """That coefficient from its posterior. A variance of zero gives zero."""
    precision = information + 1.0 / variance
    return pull / precision + rng.standard_normal() / math.sqrt(precision)
