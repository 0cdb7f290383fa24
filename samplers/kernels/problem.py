"""One response and its unshrunk priors, as the kernels take them."""

import math
from typing import NamedTuple

from shrinkzoo.models.numerics.arrays import Floats
from shrinkzoo.models.numerics.compiled import inline_kernel
from shrinkzoo.samplers.kernels.likelihood import Response


class Problem(NamedTuple):
    """The data. ``columns`` is (features + unshrunk, n), and ``norms`` its rows' sums of squares."""

    response: Response
    columns: Floats
    norms: Floats
    unshrunk_mean: Floats
    unshrunk_log_variance: Floats
    learns_spread: bool
    log_spread_mean: float
    log_spread_sd: float


@inline_kernel
def log_spread_prior(problem: Problem, spread: float) -> float:
    """The prior density of log(spread), cut off where it is below exp(-200) of its peak."""
    z = (math.log(spread) - problem.log_spread_mean) / problem.log_spread_sd
    return -0.5 * z * z if abs(z) < 20.0 else -math.inf
