"""The marginal likelihood of a conjugate regression with one or several responses.

``columns`` is (features, rows) and ``target`` is (responses, rows). Row j of the coefficients is
Normal(0, variance[j] Sigma), so with them integrated out the rows of the target have covariance
M = I + X V X'. Everything is computed from scratch, in the smaller dimension.
"""

import math
from typing import NamedTuple

import numpy as np

from shrinkzoo.models.numerics.arrays import Floats, Ints
from shrinkzoo.models.numerics.compiled import add_scaled, kernel, vector_kernel
from shrinkzoo.models.numerics.linalg import cholesky, factorise, half_log_det, solve_transposed
from shrinkzoo.models.numerics.packed import Matrix, column


class Noise(NamedTuple):
    """Sigma ~ InvWishart(q + 2, ``scale``) if it is ``learned``, and otherwise is ``scale``, a diagonal."""

    learned: bool
    scale: Floats
    n: int


@vector_kernel
def products(left: Floats, right: Floats) -> Floats:
    """left right'. For the few rows met here, loops beat a call to BLAS."""
    result = np.empty((len(left), len(right)))
    for b in range(len(right)):
        for a in range(len(left)):
            total = 0.0
            for i in range(left.shape[1]):
                total += left[a, i] * right[b, i]
            result[a, b] = total
    return result


@vector_kernel
def scaled_rows(columns: Matrix, features: Ints, variance: Floats) -> Floats:
    phi = np.empty((len(features), columns.shape[1]))
    for k in range(len(features)):
        j = features[k]
        sd = math.sqrt(variance[j])
        x = column(columns, j)
        for i in range(len(x)):
            phi[k, i] = sd * x[i]
    return phi


@kernel
def decompose(phi: Floats, target: Floats) -> tuple[Floats, float, Floats]:
    """``factorise(phi)``, half of log det M (NaN if it is singular), and the scatter target M^-1 target'."""
    upper, factorised = factorise(phi)
    if not factorised:
        return upper, math.nan, products(target, target)
    few = len(phi) <= phi.shape[1]
    whitened = products(target, phi) if few else target.copy()
    for c in range(len(target)):
        solve_transposed(upper, whitened[c])
    scatter = products(whitened, whitened)
    if few:
        total = products(target, target)
        for a in range(len(target)):
            for b in range(len(target)):
                scatter[a, b] = total[a, b] - scatter[a, b]
    return upper, half_log_det(upper), scatter


@kernel
def log_marginal(columns: Matrix, features: Ints, variance: Floats, target: Floats, noise: Noise) -> float:
    """log p(target | variances) up to a constant, with the coefficients and any Sigma integrated out."""
    _, log_volume, scatter = decompose(scaled_rows(columns, features, variance), target)
    q = len(target)
    total = -q * log_volume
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
