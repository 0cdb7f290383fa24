"""The marginal likelihood of a conjugate regression with one or several responses.

``columns`` is (features, rows) and ``target`` is (responses, rows). Row j of the coefficients is
Normal(0, variance[j] Sigma), so with them integrated out the rows of the target have covariance
I + X V X', after each is multiplied by its ``root``.
"""

import math
from typing import NamedTuple

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.block import block_of, scatter_of
from shrinkzoo.models.numerics.compiled import add_scaled, kernel
from shrinkzoo.models.numerics.linalg import cholesky
from shrinkzoo.models.numerics.packed import Matrix


class Noise(NamedTuple):
    """Sigma ~ InvWishart(q + 2, ``scale``) if it is ``learned``, and otherwise is ``scale``, a diagonal."""

    learned: bool
    scale: Floats
    n: int


@kernel
def marginal_scatter(
    columns: Matrix, features: Ints, variance: Floats, root: Floats, target: Floats
) -> tuple[float, Floats]:
    """Half the log determinant of that covariance for all the responses, and their scatter under it."""
    stretch = np.ones(len(target))
    block = block_of(columns, features, variance, root, stretch, len(variance))
    return block.half_log_det, scatter_of(block, target)


@kernel
def log_marginal(
    columns: Matrix, features: Ints, variance: Floats, root: Floats, target: Floats, noise: Noise
) -> float:
    """log p(target | variances) up to a constant, with the coefficients and any Sigma integrated out."""
    log_volume, scatter = marginal_scatter(columns, features, variance, root, target)
    q = len(target)
    total = -log_volume
    if not noise.learned:
        for c in range(q):
            total -= 0.5 * scatter[c, c] / noise.scale[c, c]
        return total
    for c in range(q):
        add_scaled(scatter[c], 1.0, noise.scale[c])
    if not cholesky(scatter):
        return math.nan
    for c in range(q):
        total -= (noise.n + q + 2) * math.log(scatter[c, c])
    return total
